"""Matches tables to the columns that a model asks for, and splits them into experiments."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.clock import moment_text, suitable_unit
from odeml.data.dataset import Dataset, Experiment, Signal, with_time_of_rest
from odeml.data.dosing import DoseRows, Dosing, place_of, with_repeats
from odeml.data.names import split_unit
from odeml.data.tables import Table, read_table
from odeml.errors import DataError, listing
from odeml.options.tables import SECONDS_IN, TableOptions

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Wanted:
    """The columns that a model reads. `inputs` says of each whether it is held. With `partial`, any may be absent.

    The measured columns in `positive` and `counts` hold nothing else. Inputs in `by_row` may differ between replicates.
    `labels` gives, for each column that a parameter is `per`, the measured columns that need it.
    `dates` become inputs of their own, from seconds since 1970.
    """

    measured: Sequence[str]
    inputs: Mapping[str, bool]
    extras: Sequence[str] = ()
    positive: Sequence[str] = ()
    partial: bool = False
    counts: Sequence[str] = ()
    by_row: Collection[str] = ()
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    dosing: Dosing = Dosing()
    dates: Mapping[str, float] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*self.measured, *self.inputs, *self.extras, *self.labels]


class _Timed:
    """A table with its times, and each group's rows in order of time."""

    def __init__(
        self, source: Any, role: str, wanted: Wanted, options: TableOptions, group: str | None, is_input: bool
    ) -> None:
        names = [*wanted.names, *wanted.dosing.columns]
        table, time = read_table(source, role, [*names, *filter(None, (options.time, group))], options), options.time
        if group is None and any(place_of(table, name, wanted.names) is not None for name in ("AMT", "EVID")):
            subjects = place_of(table, "ID", wanted.names)
            group = table.header[subjects] if subjects is not None and len(set(table.labels(subjects))) > 1 else None
        if is_input:
            # An input table need not name its time and group as the data does.
            time, group = (name if name and table.find(name) is not None else None for name in (time, group))
            table = replace(table, options=replace(options, long=None))
        asked = [*wanted.inputs, *wanted.dosing.columns] if is_input else wanted.measured or names
        self.table = table = table.widened(asked, time, group) if asked else table
        self.group = group
        self.time_column = table.time_column(time, group)
        self.times, self.dated = table.times(self.time_column)
        used = [column for name in names if (column := table.find(name)) is not None and column != self.time_column]
        for row in np.flatnonzero(np.isnan(self.times)).tolist():
            if any(not table.is_missing(table.cells[column][row]) for column in used):
                raise DataError(f"{table.place(row, self.time_column)}: the time is missing")
        order = np.argsort(self.times, kind="stable")[: (~np.isnan(self.times)).sum()]
        self.groups, self._by_row = {"": order}, () if is_input else wanted.by_row
        if group is not None:
            labels = table.labels(table.require(group, "the group"))
            ordered = np.array(labels)[order]
            self.groups = {label: order[ordered == label] for label in dict.fromkeys(labels)}

    def signal(self, name: str, hold: bool, values: NDArray[Any], rows: Any) -> Signal:
        times, rows = self.times, rows[~np.isnan(values[rows])]
        if np.isfinite(times[rows]).any():
            rows = rows[np.isfinite(times[rows])]
        else:
            times = np.zeros(len(times))
        if not len(rows):
            raise DataError(f"{self.table.name}: the input '{name}' has no value for one of the experiments")
        repeated = np.diff(times[rows]) == 0
        if (clashes := np.flatnonzero(repeated & (np.diff(values[rows]) != 0))).size:
            if name in self._by_row:
                distinct, which = np.unique(times[rows], return_inverse=True)
                return Signal(distinct, np.bincount(which, values[rows]) / np.bincount(which), hold)
            raise DataError(
                f"{self.table.place(rows[clashes[0] + 1])}: the input '{name}' has two values at one time; "
                f"for a jump declare `input {name} hold`, for several experiments use the option 'group'"
            )
        rows = rows[np.concatenate([[True], ~repeated])]
        return Signal(times[rows], values[rows], hold)

    def signals(self, inputs: Mapping[str, bool], required: bool) -> dict[str, dict[str, Signal]]:
        """Give for each group the table's inputs."""
        table = self.table
        columns = {
            name: table.numbers(table.require(name, "the input"))
            for name in inputs
            if required or table.find(name) is not None
        }
        return {
            label: {name: self.signal(name, inputs[name], values, rows) for name, values in columns.items()}
            for label, rows in self.groups.items()
        }

    def has_doses(self, dosing: Dosing) -> bool:
        return any(self.table.find(name) is not None for name in dosing.columns)

    @property
    def source(self) -> tuple[str, NDArray[Any]]:
        if (lines := self.table.lines) is None:
            return f"{self.table.name}, row", 1 + np.arange(len(self.times))
        return f"{self.table.name}, line", np.array(lines)

    def measurements(self, wanted: Wanted, optional: set[str], dose_rows: DoseRows) -> tuple[Columns, Columns]:
        """Return the measured columns, and the sides of those that hold limits."""
        table, columns, censored = self.table, {}, {}
        for name in wanted.measured:
            if table.find(name) is None and name in optional:
                columns[name] = np.full(len(self.times), np.nan)
                continue
            if (column := table.require(name, "the observable")) == self.time_column:
                raise DataError(
                    f"{table.name}: the column '{name}' is observed, so it cannot be the time; "
                    "name a column 't' or 'time', or use the option 'time'"
                )
            values, signs = table.limits(column)
            values, signs = np.where(dose_rows.unmeasured, np.nan, values), np.where(dose_rows.unmeasured, "", signs)
            dose_rows.require_one_compartment(values, name)
            if (signs != "").any():
                censored[name] = np.isin(signs, (">", ">=")).astype(int) - np.isin(signs, ("<", "<="))
            wrong, needs = np.zeros(len(values), bool), ""
            if name in wanted.positive:
                wrong, needs = (
                    values <= 0,
                    "lognormal noise needs positive values; leave the cell empty or use normal noise",
                )
            if name in wanted.counts:
                values = _strict_limits(values, signs)
                wrong, needs = (
                    (values < (censored.get(name, 0) < 0)) | (values % 1 > 0),
                    "a count is whole and not negative",
                )
            if wrong.any():
                row = int(wrong.argmax())
                raise DataError(
                    f"{table.place(row, column)}: found {str(table.cells[column][row]).strip()}, but {needs}"
                )
            columns[name] = values
        return columns, censored

    def labels(self, wanted: Wanted, measured: Columns) -> Columns:
        table, found = self.table, {}
        for name, users in wanted.labels.items():
            needed = np.any([~np.isnan(measured[column]) for column in users], axis=0)
            if table.find(name) is not None:
                found[name] = np.array(table.labels(table.require(name, "the label"), needed))
            elif not needed.any():
                found[name] = np.full(len(needed), "")
            elif not wanted.partial:
                table.require(name, "the parameter that is per")
        return found


def _strict_limits(values: NDArray[Any], signs: NDArray[Any]) -> NDArray[Any]:
    """Write each limit on a count as a whole number that is itself excluded: `<= 4` and `< 4.5` are `< 5`."""
    strict = {"<": np.ceil(values), "<=": np.floor(values) + 1, ">": np.floor(values), ">=": np.ceil(values) - 1}
    return np.select([signs == sign for sign in strict], list(strict.values()), values)


def _with_row_inputs_completed(experiment: Experiment) -> Experiment:
    """Fill the gaps of each from its signal, and keep only those that the signal does not give anyway."""
    found = {}
    for name, values in experiment.row_inputs.items():
        smooth = experiment.inputs[name].at(experiment.times)
        if ((filled := np.where(np.isnan(values), smooth, values)) != smooth).any():
            found[name] = filled
    return replace(experiment, row_inputs=found)


def _tables(sources: Any, role: str, wanted: Wanted, options: TableOptions, group: str | None) -> list[_Timed]:
    several = isinstance(sources, list | tuple)
    if several and not sources:
        raise DataError(f"the list of {role} tables is empty")
    return [
        _Timed(source, f"{role} table {k}" if several else f"the {role}", wanted, options, group, role == "input")
        for k, source in enumerate(sources if several else [sources], 1)
    ]


def _counted_from(experiment: Experiment, origin: float, unit: str) -> Experiment:
    def counted(seconds: NDArray[Any]) -> NDArray[Any]:
        return (seconds - origin).round(6) / SECONDS_IN[unit]

    inputs = {name: replace(signal, times=counted(signal.times)) for name, signal in experiment.inputs.items()}
    doses = experiment.doses and replace(experiment.doses, times=counted(experiment.doses.times))
    return replace(experiment, times=counted(experiment.times), inputs=inputs, doses=doses, origin=origin)


def _completed(
    experiment: Experiment, wanted: Wanted, unit: str | None, sample_rows: NDArray[Any] | None
) -> Experiment:
    """Put the model's dates, the repeats of the doses and the time `inf` on the experiment's clock."""
    if wanted.dates and (experiment.origin is None or unit is None):
        raise DataError(f"the model has the date {listing(wanted.dates)}, so it needs a table whose times are dates")
    dates = {
        name: Signal(np.zeros(1), np.array([(date - experiment.origin) / SECONDS_IN[unit]]), True)  # type: ignore[index, operator]
        for name, date in wanted.dates.items()
    }
    experiment = with_repeats(replace(experiment, inputs={**experiment.inputs, **dates}), sample_rows)
    return _with_row_inputs_completed(with_time_of_rest(experiment))


def read_conditions(source: Any, wanted: Wanted, options: TableOptions) -> Experiment:
    """Return the inputs and the doses of a single run, from a table of their own."""
    timed = _tables(source, "input", wanted, options, None)[0]
    if len(timed.groups) > 1:
        raise DataError(f"{timed.table.name} has {len(timed.groups)} IDs, but a simulation is of one")
    dose_rows = DoseRows(timed.table, wanted.dosing, wanted.names, bool(wanted.dosing.columns))
    inputs, rows = timed.signals(wanted.inputs, required=True)[""], timed.groups[""]
    experiment, unit = Experiment("", timed.times[rows], {}, inputs, doses=dose_rows.doses(timed.times, rows)), None
    if timed.dated:
        unit = options.time_unit or suitable_unit(timed.times)
        experiment = _counted_from(experiment, np.nanmin(timed.times), unit)
    return _completed(experiment, wanted, unit, None)


def _table_names(tables: list[Table]) -> list[str]:
    stems = [str(k + 1) if table.lines is None else Path(table.name).stem for k, table in enumerate(tables)]
    return stems if len(set(stems)) == len(stems) else [str(k + 1) for k in range(len(stems))]


def _require_one_unit(tables: list[_Timed], names: Sequence[str]) -> None:
    if len({timed.dated for timed in tables}) > 1:
        raise DataError(
            f"{listing(timed.table.name for timed in tables)}: some have dates or clock times, and some plain numbers"
        )
    for name in (None, *names):
        columns = [(timed.table, timed.table.find(name) if name else timed.time_column) for timed in tables]
        units = {unit: table.name for table, k in columns if k is not None and (unit := table.unit(k))}
        if len(units) > 1:
            found = listing(f"{unit} in {table}" for unit, table in units.items())
            raise DataError(
                f"{f'the column {name!r}' if name else 'the time'} has different units: {found}; convert them to one"
            )


def read_dataset(
    sources: Any, wanted: Wanted, options: TableOptions, group: str | None = None, like: Dataset | None = None
) -> Dataset:
    """Read the experiments. Dates count from each one's first, or as they do in the dataset `like`."""
    tables = _tables(sources, "data", wanted, options, group)
    if options.input is not None and not (wanted.inputs or wanted.dosing.columns):
        raise DataError("an input table is given, but the model declares no input")
    input_tables = [] if options.input is None else _tables(options.input, "input", wanted, options, group)
    if len(input_tables) not in (0, 1, len(tables)):
        raise DataError(f"found {len(input_tables)} input tables, expected one, or one for each data table")
    _require_one_unit(tables + input_tables, [*wanted.measured, *wanted.inputs])
    # Experiments may measure different things, as long as each observable is measured somewhere.
    optional = {
        name for name in wanted.measured if wanted.partial or any(t.table.find(name) is not None for t in tables)
    }
    experiments: list[Experiment] = []
    ignored: dict[str, None] = {}
    notes: dict[str, None] = {}
    sample_rows: list[NDArray[Any] | None] = []
    n_unused_doses = 0
    for k, (timed, table_name) in enumerate(zip(tables, _table_names([timed.table for timed in tables]))):
        table, group = timed.table, timed.group
        other = input_tables[k % len(input_tables)] if input_tables else None
        giver = other if other and other.has_doses(wanted.dosing) else timed
        has_doses = bool(wanted.dosing.columns) and (giver.has_doses(wanted.dosing) or not wanted.partial)
        own_rows = DoseRows(table, wanted.dosing, wanted.names, has_doses and giver is timed)
        dose_rows = own_rows if giver is timed else DoseRows(giver.table, wanted.dosing, wanted.names, True)
        n_unused_doses += own_rows.n_unused
        measured, censored = timed.measurements(wanted, optional, own_rows)
        labels = timed.labels(wanted, measured)
        extras = {name: table.numbers(table.require(name, "the guess's column")) for name in wanted.extras}
        apart = other.signals(wanted.inputs, required=False) if other else {}
        if other and not (given_apart := next(iter(apart.values()))) and giver is timed:
            other.table.require([*wanted.inputs, *wanted.dosing.columns][0], "the input")
        remaining = {name: hold for name, hold in wanted.inputs.items() if not apart or name not in given_apart}
        own = timed.signals(remaining, required=not wanted.partial)
        by_row = {n: table.numbers(j) for n in remaining if n in wanted.by_row and (j := table.find(n)) is not None}
        whole = Experiment("", timed.times, measured, {}, extras, None, censored, by_row, labels, source=timed.source)
        for label, rows in timed.groups.items():
            if apart and label not in apart and "" not in apart:
                raise DataError(f"the input table has no rows for {group} {label}; it has {listing(apart)}")
            name = f"{table_name}:{label}" if label and len(tables) > 1 else label or table_name
            inputs = {**own[label], **apart.get(label, apart.get("", {}))}
            doses = dose_rows.doses(giver.times, giver.groups.get(label, giver.groups.get("", rows)))
            samples = rows if own_rows.unmeasured[rows].all() else rows[~own_rows.unmeasured[rows]]
            sample_rows.append(samples if giver is timed else None)
            experiments.append(replace(whole.rows(samples), name=name, inputs=inputs, doses=doses))
            if experiments[-1].n_times == 0 and not (wanted.partial and (inputs or doses)):
                table.require(wanted.measured[0], "the observable")
                raise DataError(f"{table.name}: {f'{group} {label}' if label else 'the table'} has no measured value")
        used = {
            name: column
            for name in (*measured, *extras, *remaining, *labels, *filter(None, [group]))
            if (column := table.find(name)) is not None
        }
        notes.update(
            {
                f"'{table.header[column]}' is read as {name}": None
                for name, column in used.items()
                if table.header[column] != name
            }
        )
        if n_left_out := int((own_rows.unmeasured).sum()):
            notes[f"{n_left_out} rows of {table.name} are doses or marked as no measurement"] = None
        if skipped := [name for name in table.names_of_rows if name not in (table.header[k] for k in used.values())]:
            notes[f"rows named {listing(map(repr, skipped), 6)} are not used"] = None
        ignored.update(
            {
                title: None
                for j, title in enumerate(table.header)
                if title and j not in (timed.time_column, *used.values(), *own_rows.used)
            }
        )
    time_name, unit = split_unit(tables[0].table.header[tables[0].time_column])
    if tables[0].dated:
        unit = (like and like.time_unit) or options.time_unit or suitable_unit(experiments[0].times)
        origins = (
            {e.name if len(experiments) > 1 else experiments[0].name: e.origin for e in like.experiments}
            if like
            else {}
        )
        if like and (None in origins.values() or unit not in SECONDS_IN):
            raise DataError(f"{tables[0].table.name} has dates or clock times, but the fit had plain numbers as times")
        experiments = [_counted_from(e, origins.get(e.name, e.first_time), unit) for e in experiments]  # type: ignore[arg-type]
        since = moment_text(experiments[0].origin or 0) if len(experiments) == 1 else "each experiment's first sample"
        notes[f"time is in {unit} since {since}; --time-unit changes the unit"] = None
    experiments = [_completed(e, wanted, unit, rows) for e, rows in zip(experiments, sample_rows)]
    dataset = Dataset(tuple(experiments), time_name or "t", tuple(ignored), tuple(notes), unit, n_unused_doses)
    for name in () if wanted.partial else wanted.measured:
        if np.isnan(dataset.column(name)).all():
            raise DataError(
                f"{tables[0].table.name}: the column '{name}' is empty; leave it out with the option 'observe'"
            )
    return dataset
