"""A PEtab problem as model text and one plain table."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from odeml.formats.formula import TIME, call, number_text, substituted
from odeml.formats.network import Element, standing_at
from odeml.formats.petab.choices import Choices
from odeml.formats.petab.conditions import Conditions
from odeml.formats.petab.parameters import has_prior, write_parameter
from odeml.formats.petab.problem import Measurement, Problem
from odeml.formats.writing import Writer
from odeml.language import Model
from odeml.language.checker import RESERVED
from odeml.language.source import KEYWORDS

# The samples that the `simulation` block asks for.
N_SIMULATED = 100


@dataclass(frozen=True)
class Translation:
    """`table` has the experiments one after the other, each in order of time. `rows` has each measurement's row in it.

    `names` has the name of each parameter of the problem, by its id.
    """

    problem: Problem
    model: Model
    table: dict[str, Any]
    rows: dict[Measurement, int]
    names: dict[str, str]


def _lay_out(
    problem: Problem, starts: dict[Any, float], marks_starts: bool
) -> tuple[list[Any], dict[Measurement, int]]:
    """Give a row, as (experiment, time, replicate), to the measurements that can share one."""
    seen, keys = Counter[Any](), {}
    for own in problem.measurements:
        keys[own] = own.experiment, own.time, seen[own.experiment, own.time, own.observable]
        seen[own.experiment, own.time, own.observable] += 1
    rows = set(keys.values()) | {(name, start, 0) for name, start in starts.items() if marks_starts}
    lasting = {name for name, time, _ in rows if time > starts[name]}
    # A fit needs some time to pass in each experiment, so one that is measured only at its start gets an empty row.
    soon = min((time - starts[name] for name, time, _ in rows if starts[name] < time < math.inf), default=1.0)
    rows |= {(name, start + soon, 0) for name, start in starts.items() if name not in lasting}
    order = {name: k for k, name in enumerate(starts)}
    places = {row: k for k, row in enumerate(sorted(rows, key=lambda row: (order[row[0]], *row[1:])))}
    return list(places), {own: places[key] for own, key in keys.items()}


def _write_steady_start(writer: Writer, problem: Problem, conditions: Conditions, choices: Choices) -> None:
    network = problem.network
    rates = [q.rule if q.kind == "reaction" else q.rate for q in network.quantities.values()]
    needs_clock = TIME in network.reads(*rates, *(z for _, z in network.zeros)) or any(
        not e.is_change for e in network.events
    )
    changes = ["t = 0"] * needs_clock + [
        f"{writer.text(name)} = {writer.text(v)}" for name, v in choices.changes.items()
    ]
    provided = "" if conditions.is_steady == 1 else f" if {writer.text(conditions.is_steady)} == 1"
    writer.document.add("First values", f"start steady{provided}" + f" with {', '.join(changes)}" * bool(changes))


def _write_block(writer: Writer, title: str, lines: list[str]) -> None:
    for line in [f"{title} {{", *(f"  {line}" for line in lines), "}"] if lines else ():
        writer.document.add("Settings", line)


def translate(path: Path) -> Translation:
    problem = Problem(path)
    network, measured = problem.network, {name: list[Measurement]() for name in problem.observables}
    for measurement in problem.measurements:
        measured[measurement.observable.id].append(measurement)
    choices = Choices(network, problem.observables)
    conditions = Conditions(problem, choices)
    beginning, by_experiment = conditions.beginning(), set(choices.columns)
    observables = [problem.observables[name] for name, own in measured.items() if own]
    for observable in observables:
        own = measured[observable.id]
        values = {
            name: choices.among(name.strip("()"), {m: m.overrides[name] for m in own}) for name in own[0].overrides
        }
        with standing_at(observable.row.place):
            observable.formula, observable.size = (
                substituted(f, values) for f in (observable.formula, observable.size)
            )

    writer = Writer(network, str(path), beginning, list(choices.columns))
    document, has_priors = writer.document, any(has_prior(row, problem.version) for row in problem.parameters.values())
    nominal = [
        setting
        for name, row in problem.parameters.items()
        if (setting := write_parameter(writer, network.quantities[name], row, problem.version, has_priors))
    ]
    for observable in observables:
        about = Element(observable.id, observable.row.get("observableName"), observable.row.place)
        title = f'"{observable.id}"' if observable.id in {*RESERVED, *KEYWORDS} else observable.id
        with standing_at(about.origin):
            noise = f"{observable.noise}({writer.text(call('*', observable.size, observable.factor))})"
            document.add("Measurements", f"observe {title} = {writer.text(observable.formula)} ~ {noise}", about)
    for name in problem.unmeasured:
        document.add("Measurements", "", remark=f"{name} has no measurement")
    writer.write(estimates=False)
    if beginning.steady:
        _write_steady_start(writer, problem, conditions, choices)
    columns = {name: own for name, own in choices.columns.items() if name in writer.used}
    for name in columns:
        section = "Conditions" if name in by_experiment else "Measurements"
        document.add(section, f"input {document.name(name)} hold", network.quantities[name])

    keys, rows = _lay_out(problem, conditions.starts, marks_starts=not isinstance(beginning.time, float))
    network.taken |= measured.keys()
    group, time = network.fresh("experiment"), network.fresh("time")
    table: dict[str, Any] = {group: np.array([key[0] for key in keys], object)} if len(conditions.starts) > 1 else {}
    _write_block(writer, "settings", [f"time = {time}", *[f"group = {group}"] * bool(table), *nominal])
    table[time] = np.array([key[1] for key in keys])
    first, start = next(iter(conditions.starts.items()))
    until = max((key[1] for key in keys if key[0] == first and key[1] < math.inf), default=start)
    span = [f"until = {number_text(until)}", f"dt = {(until - start) / N_SIMULATED:.12g}"] * (until > start)
    _write_block(writer, "simulation", span + nominal)
    cells: dict[str, Mapping[Any, float]] = {o.id: {m: m.value for m in measured[o.id]} for o in observables}
    cells |= {document.name(name): own for name, own in columns.items()}
    for name, column in cells.items():
        if isinstance(next(iter(column)), Measurement):
            table[name] = np.full(len(keys), np.nan)
            table[name][[rows[m] for m in column]] = list(column.values())
        else:
            table[name] = np.array([column[key[0]] for key in keys])
    names = {row.id("parameterId"): document.name(name) for name, row in problem.parameters.items()}
    return Translation(problem, document.model(path.name), table, rows, names)
