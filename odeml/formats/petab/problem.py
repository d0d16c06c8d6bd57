"""A PEtab problem of either version in one form: experiments of periods, and measurements with their formulas."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from odeml.errors import suggestion
from odeml.formats.formula import TIME, Formula, Refusal, ids_in
from odeml.formats.network import Quantity
from odeml.formats.petab.formulas import ID
from odeml.formats.petab.tables import Row, read_files, rows_by_id
from odeml.formats.sbml.reading import read_sbml

# By the distribution and the transformation: our noise, and the factor for its size.
_NOISES = {
    ("normal", "lin"): ("normal", 1.0),
    ("normal", "log"): ("lognormal", 1.0),
    ("normal", "log10"): ("log10normal", 1.0),
    ("laplace", "lin"): ("laplace", 1.0),
    ("laplace", "log"): ("loglaplace", 1.0),
    ("laplace", "log10"): ("loglaplace", math.log(10)),
}
_CONDITIONS = ("preequilibrationConditionId", "simulationConditionId")
_PARTS = ("observable", "noise")


@dataclass
class Period:
    """It begins at `time` with these `changes`. One that begins at -inf runs to a steady state."""

    time: float
    changes: dict[str, Formula] = field(default_factory=dict)


@dataclass(eq=False)
class Observable:
    """`placeholders` lists those of the formula, then those of the noise. Its `size` is to be taken times `factor`."""

    id: str
    row: Row
    placeholders: list[list[str]]
    noise: str
    factor: float
    formula: Formula = 0.0
    size: Formula = 0.0


@dataclass(eq=False)
class Measurement:
    """`overrides` has a value for each of the observable's placeholders."""

    row: Row
    observable: Observable
    experiment: str
    time: float
    value: float
    overrides: dict[str, Formula]


def _placeholders(row: Row, name: str, part: str) -> list[str]:
    if listed := row.get(f"{part}Placeholders"):
        if not all(map(ID.fullmatch, names := [own.strip() for own in listed.split(";")])):
            raise row.error(f"'{part}Placeholders' must list ids, parted by ';'")
        return names
    pattern, text = (
        rf"\b{part}Parameter([1-9][0-9]?)_{name}\b",
        f"{row.get('observableFormula')} {row.get('noiseFormula')}",
    )
    return [f"{part}Parameter{k}_{name}" for k in range(1, 1 + max(map(int, re.findall(pattern, text)), default=0))]


class Problem:
    """The parameter table's ids are given quantities of the `network`. `experiments` are those with measurements."""

    def __init__(self, path: Path) -> None:
        files = read_files(path)
        self.version, self.rows = files.version, files.rows
        self.network = read_sbml(files.sbml, [row.get("parameterId") for row in self.rows["parameter"]])
        mapped = rows_by_id(self.rows["mapping"], "petabEntityId")
        self._aliases = {name: row.get("modelEntityId") for name, row in mapped.items() if row.get("modelEntityId")}
        for name, entity in self._aliases.items():
            if entity not in self.network.quantities and entity != name:
                raise mapped[name].error(
                    f"the model has no '{entity[:60]}'{suggestion(entity, self.network.quantities)}"
                )
        self.parameters = {
            self._aliases.get(n, n): r for n, r in rows_by_id(self.rows["parameter"], "parameterId").items()
        }
        for name, row in self.parameters.items():
            self._declare(name, row)
        self._conditions = self._read_conditions()
        self._described = rows_by_id(self.rows["observable"], "observableId")
        self.observables: dict[str, Observable] = {}
        self._periods = self._read_periods()
        self.experiments: dict[str, list[Period]] = {}
        self._n_ways = Counter(
            name for _, name in {tuple(map(row.get, _CONDITIONS)) for row in self.rows["measurement"]}
        )
        self._names: dict[tuple[str, ...], str] = {}
        self.measurements = [self._measurement(row) for row in self.rows["measurement"]]
        self.unmeasured = [name for name in self._described if all(m.observable.id != name for m in self.measurements)]

    def _declare(self, name: str, row: Row) -> None:
        network, label = self.network, row.get("parameterName")
        if (known := network.quantities.get(name)) is None:
            known = network.add(Quantity(name, label, row.place, "parameter"))
        elif known.rule is not None or known.id in network.states() or known.kind == "species":
            raise row.error(f"'{name}' changes in the model, so it cannot stand in the table of parameters")
        known.given, known.origin, known.label = True, row.place, label or known.label

    def _meaning(self, name: str) -> Formula:
        if (name := self._aliases.get(name, name)) in self.network.quantities:
            return name
        usual: dict[str, Formula] = {"time": TIME, "t": TIME, "pi": math.pi} if self.version == 1 else {"time": TIME}
        if name not in usual:
            raise Refusal(f"the id '{name}' is unknown{suggestion(name, self.network.quantities)}")
        return usual[name]

    def _target(self, name: str, row: Row) -> str:
        """Give what a condition sets. One that the model lacks is a parameter of the observables."""
        if (target := self.network.quantities.get(name := self._aliases.get(name, name))) is None:
            texts = (own.get(f"{part}Formula") for own in self.rows["observable"] for part in _PARTS)
            overrides = (own.get(f"{part}Parameters") for own in self.rows["measurement"] for part in _PARTS)
            if not any(name in ID.findall(text) for source in (texts, overrides) for text in source):
                raise row.error(f"the id '{name[:60]}' is unknown{suggestion(name, self.network.quantities)}")
            target = self.network.add(Quantity(name, "", row.place, "parameter"))
        if target.rule is not None or target.given:
            why = "stands in the table of parameters" if target.given else "follows a rule of the model"
            raise row.error(f"'{name}' {why}, so a condition cannot set it")
        return name

    def _read_conditions(self) -> dict[str, dict[str, Formula]]:
        cells: list[tuple[Row, str, str]] = []
        if self.version == 1:
            for row in rows_by_id(self.rows["condition"], "conditionId").values():
                columns = [column for column in row.cells if column not in ("conditionId", "conditionName")]
                cells += [(row, self._target(column, row), column) for column in columns]
        else:
            cells = [(row, self._target(row.id("targetId"), row), "targetValue") for row in self.rows["condition"]]
        found: dict[str, dict[str, Formula]] = {row.id("conditionId"): {} for row in self.rows["condition"]}
        for row, target, column in (cell for cell in cells if self.version > 1 or cell[0].get(cell[2])):
            if target in (changes := found[row.id("conditionId")]):
                raise row.error(f"this condition sets '{target}' twice")
            changes[target] = row.formula(column, self._meaning)
        return found

    def _changes(self, row: Row, column: str) -> dict[str, Formula]:
        if (name := row.need(column)) not in self._conditions:
            raise row.error(f"the condition '{name[:60]}' is unknown{suggestion(name, self._conditions)}")
        return self._conditions[name]

    def _read_periods(self) -> dict[str, list[Period]]:
        periods: dict[str, dict[float, Period]] = defaultdict(dict)
        for row in self.rows["experiment"]:
            if (time := row.number("time")) == math.inf:
                raise row.error("a period cannot begin at the time inf")
            period = periods[row.id("experimentId")].setdefault(time, Period(time))
            changes = self._changes(row, "conditionId") if row.get("conditionId") else {}
            if twice := sorted(changes.keys() & period.changes.keys()):
                raise row.error(f"another condition sets '{twice[0]}' at the same time")
            period.changes |= changes
        ordered = {name: [own[time] for time in sorted(own)] for name, own in periods.items()}
        return {name: own if own[-1].time > -math.inf else [*own, Period(0.0)] for name, own in ordered.items()}

    def _experiment(self, row: Row) -> str:
        """Name the experiment of a measurement, and note its periods."""
        columns = _CONDITIONS if self.version == 1 else ("experimentId",)
        if (key := tuple(map(row.get, columns))) in self._names:
            return self._names[key]
        if self.version == 1:
            periods = [Period(-math.inf, self._changes(row, columns[0]))] if key[0] else []
            periods.append(Period(0.0, self._changes(row, columns[-1])))
        elif self._periods and "experimentId" not in row.cells:
            raise row.error("the problem has experiments, but this table has no column 'experimentId'")
        elif key[0] and key[0] not in self._periods:
            raise row.error(f"the experiment '{key[0][:60]}' is unknown{suggestion(key[0], self._periods)}")
        else:
            periods = self._periods.get(key[0], [Period(0.0)])
        name = f"{key[-1]}_after_{key[0]}" if key[0] and self._n_ways[key[-1]] > 1 else key[-1] or "model"
        while name in self.experiments:
            name += "_"
        self.experiments[name], self._names[key] = periods, name
        return name

    def _meaning_in(self, observable: Observable, within: tuple[str, ...]) -> Callable[[str], Formula]:
        def meaning(name: str) -> Formula:
            if any(name in names for names in observable.placeholders):
                return f"({name})"  # apart from every id, until it has its values
            if name in self._described and name not in self.network.quantities:
                if name in within:
                    raise Refusal(f"the observable '{name}' is defined in terms of itself")
                return self._described[name].formula("observableFormula", self._meaning_in(observable, (*within, name)))
            return self._meaning(name)

        return meaning

    def _observable(self, name: str) -> Observable:
        if name not in self.observables:
            row = self._described[name]
            law = row.one_of("noiseDistribution", ("normal", "laplace", "log-normal", "log-laplace"), "normal")
            scale = row.one_of("observableTransformation", ("lin", "log", "log10"), "lin")
            noise = _NOISES[law.removeprefix("log-"), "log" if law.startswith("log-") else scale]
            self.observables[name] = own = Observable(name, row, [_placeholders(row, name, p) for p in _PARTS], *noise)
            own.formula = row.formula("observableFormula", self._meaning_in(own, (name,)))
            own.size = row.formula("noiseFormula", self._meaning_in(own, ()))
        return self.observables[name]

    def _measurement(self, row: Row) -> Measurement:
        if (name := row.need("observableId")) not in self._described:
            raise row.error(f"the observable '{name[:60]}' is unknown{suggestion(name, self._described)}")
        observable, experiment, overrides = self._observable(name), self._experiment(row), dict[str, Formula]()
        time, value = row.number("time"), row.number("measurement")
        if time < (start := next(p.time for p in self.experiments[experiment] if p.time > -math.inf)):
            raise row.error(f"the time {time:g} is before its experiment starts, at {start:g}")
        if not math.isfinite(value) or (value <= 0 and observable.noise.startswith("log")):
            raise row.error(f"the measurement {value:g} is impossible under {observable.noise} noise")
        for part, names in zip(_PARTS, observable.placeholders):
            cell = row.get(column := f"{part}Parameters")
            texts = [text.strip() for text in cell.split(";") if cell]
            if len(texts) != len(names):
                raise row.error(f"'{column}' has {len(texts)} values, but '{name}' has {len(names)} placeholders there")
            overrides |= {f"({own})": row.formula(column, self._meaning, text) for own, text in zip(names, texts)}
        used = set(ids_in(observable.formula, observable.size)) if overrides else set()
        return Measurement(row, observable, experiment, time, value, {n: v for n, v in overrides.items() if n in used})
