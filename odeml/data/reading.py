"""Matches tables to the columns that a model asks for, and splits them into experiments."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.clock import moment_text, suitable_unit
from odeml.data.dataset import Dataset, Experiment, Signal, with_time_of_rest
from odeml.data.dosing import DoseRows, has_durations, with_repeats
from odeml.data.doubts import doubts_of
from odeml.data.names import TIME_NAMES, split_unit
from odeml.data.tables import Table
from odeml.data.timed import TimedTable, Wanted
from odeml.errors import DataError, OptionError, listing
from odeml.options.tables import SECONDS_IN, TableOptions


def _with_row_inputs_completed(experiment: Experiment) -> Experiment:
    """Fill the gaps of each from its signal, and keep only those that the signal does not give anyway."""
    found = {}
    for name, values in experiment.row_inputs.items():
        smooth = experiment.inputs[name].at(experiment.times)
        if ((filled := np.where(np.isnan(values), smooth, values)) != smooth).any():
            found[name] = filled
    return replace(experiment, row_inputs=found)


def _tables(
    sources: Any, role: str, wanted: Wanted, options: TableOptions, group: str | None, usual_time: str | None = None
) -> list[TimedTable]:
    several = isinstance(sources, list | tuple)
    if several and not sources:
        raise DataError(f"the list of {role} tables is empty")
    return [
        TimedTable(
            source,
            f"{role} table {k}" if several else f"the {role}",
            wanted,
            options,
            group,
            role == "input",
            usual_time,
        )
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


def _unit_of(experiments: Sequence[Experiment]) -> str:
    """Choose the unit that dates are counted in."""
    if any(has_durations(experiment.doses) for experiment in experiments):
        raise DataError("the times are dates, so the unit of II and RATE is not known; give it with --time-unit")
    return suitable_unit(experiments[0].times)


def read_conditions(source: Any, wanted: Wanted, options: TableOptions) -> Experiment:
    """Return the inputs and the doses of a single run, from a table of their own."""
    timed, *others = _tables(source, "input", wanted, options, None)
    if others:
        raise DataError(f"found {1 + len(others)} input tables, but a simulation is of one experiment; run it for each")
    if len(timed.groups) > 1:
        raise DataError(f"{timed.table.name} has {len(timed.groups)} IDs, but a simulation is of one")
    dose_rows = DoseRows(timed.table, wanted.dosing, wanted.names, bool(wanted.dosing.columns))
    inputs, rows = next(iter(timed.signals(wanted.inputs, required=True).values())), next(iter(timed.groups.values()))
    experiment, unit = Experiment("", timed.times[rows], {}, inputs, doses=dose_rows.doses(timed.times, rows)), None
    if timed.dated:
        unit = options.time_unit or _unit_of([experiment])
        experiment = _counted_from(experiment, np.nanmin(timed.times) if timed.origin is None else timed.origin, unit)
    return _completed(experiment, wanted, unit, None)


def _table_names(tables: list[Table]) -> list[str]:
    stems = [str(k + 1) if table.lines is None else Path(table.name).stem for k, table in enumerate(tables)]
    return stems if len(set(stems)) == len(stems) else [str(k + 1) for k in range(len(stems))]


def _require_one_unit(tables: list[TimedTable], names: Sequence[str]) -> None:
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


@dataclass
class _Found:
    """`sample_rows` has, for each experiment whose doses stand among its samples, the table's row of each sample."""

    experiments: list[Experiment] = field(default_factory=list)
    sample_rows: list[NDArray[Any] | None] = field(default_factory=list)
    ignored: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    n_unused_doses: int = 0
    units: dict[str, str] = field(default_factory=dict)


def _add_table(
    found: _Found,
    timed: TimedTable,
    other: TimedTable | None,
    wanted: Wanted,
    optional: set[str],
    table_name: str,
    is_alone: bool,
) -> None:
    """Add the experiments of one table. The `other` holds their inputs or doses."""
    table, group = timed.table, timed.group
    giver = other if other and other.has_doses(wanted.dosing) else timed
    has_doses = bool(wanted.dosing.columns) and (giver.has_doses(wanted.dosing) or not wanted.partial)
    own_rows = DoseRows(table, wanted.dosing, wanted.names, has_doses and giver is timed)
    dose_rows = own_rows if giver is timed else DoseRows(giver.table, wanted.dosing, wanted.names, True)
    found.n_unused_doses += own_rows.n_unused
    measured, censored = timed.measurements(wanted, optional, own_rows)
    labels = timed.labels(wanted, measured)
    extras = {name: table.numbers(table.require(name, "the guess's column")) for name in wanted.extras}
    if other and not group and len(other.groups) == 1:
        other.groups = {"": next(iter(other.groups.values()))}
    apart = other.signals(wanted.inputs, required=False) if other else {}
    if other and not (given_apart := next(iter(apart.values()))) and giver is timed:
        other.table.require([*wanted.inputs, *wanted.dosing.columns][0], "the input")
    remaining = {name: hold for name, hold in wanted.inputs.items() if not apart or name not in given_apart}
    own = timed.signals(remaining, required=not wanted.partial)
    by_row = {n: table.numbers(j) for n in remaining if n in wanted.by_row and (j := table.find(n)) is not None}
    whole = Experiment("", timed.times, measured, {}, extras, None, censored, by_row, labels, source=timed.source)
    for label, rows in timed.groups.items():
        if apart and label not in apart and "" not in apart:
            which = f"no rows for {group} {label}" if group else "several IDs, but the data has no such column"
            raise DataError(f"the input table has {which}; it has {listing(apart)}")
        name = f"{table_name}:{label}" if label and not is_alone else label or table_name
        inputs = {**own[label], **apart.get(label, apart.get("", {}))}
        doses = dose_rows.doses(giver.times, giver.groups.get(label, giver.groups.get("", rows)))
        samples = rows if own_rows.unmeasured[rows].all() else rows[~own_rows.unmeasured[rows]]
        if own_rows.unmeasured.all() and own_rows.give.all() and not wanted.partial:
            raise DataError(
                f"{table.name}: every row has an amount, so all are doses; leave it blank in the samples' rows"
            )
        if own_rows.unmeasured[rows].all() and not own_rows.unmeasured.all() and not wanted.partial:
            found.notes[f"{group} {label} has no samples, and is left out"] = None
            continue
        found.sample_rows.append(samples if giver is timed else None)
        found.experiments.append(replace(whole.rows(samples), name=name, inputs=inputs, doses=doses))
        if found.experiments[-1].n_times == 0 and not (wanted.partial and (inputs or doses)):
            table.require(wanted.measured[0], "the observable")
            raise DataError(f"{table.name}: {f'{group} {label}' if label else 'the table'} has no measured value")
    used = {
        name: column
        for name in (*measured, *extras, *remaining, *labels, *filter(None, [group]))
        if (column := table.find(name)) is not None
    }
    found.notes.update(
        {
            f"'{table.header[column]}' is read as {name}": None
            for name, column in used.items()
            if table.header[column] != name
        }
    )
    for name in (name for name in measured if name in used and table.header[used[name]] != name):
        found.units |= {name: unit} if (unit := table.unit(used[name])) else {}
    if n_left_out := int((own_rows.unmeasured).sum()):
        found.notes[f"rows of {table.name} that are doses, or marked as no measurement: {n_left_out}"] = None
    if skipped := [name for name in table.names_of_rows if name not in (table.header[k] for k in used.values())]:
        found.notes[f"rows named {listing(map(repr, skipped), 6)} are not used"] = None
    read = {timed.time_column, *used.values(), *own_rows.used}
    found.ignored.update({title: None for j, title in enumerate(table.header) if title and j not in read})
    found.notes.update(dict.fromkeys(table.notes))
    found.doubts += doubts_of(timed, read)


def read_dataset(
    sources: Any, wanted: Wanted, options: TableOptions, group: str | None = None, like: Dataset | None = None
) -> Dataset:
    """Read the experiments. Dates count from each one's first, or as they do in the dataset `like`."""
    usual_time = like.time_name if like and like.time_name.casefold() not in TIME_NAMES else None
    tables = _tables(sources, "data", wanted, options, group, usual_time)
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
    found = _Found()
    for k, (timed, name) in enumerate(zip(tables, _table_names([timed.table for timed in tables]))):
        other = input_tables[k % len(input_tables)] if input_tables else None
        _add_table(found, timed, other, wanted, optional, name, is_alone=len(tables) == 1)
    experiments, notes = found.experiments, found.notes
    time_name, unit = split_unit(tables[0].table.header[tables[0].time_column])
    assumed = None
    if tables[0].dated:
        unit = (like and like.time_unit) or options.time_unit or _unit_of(experiments)
        origins = (
            {e.name if len(experiments) > 1 else experiments[0].name: e.origin for e in like.experiments}
            if like
            else {}
        )
        if like and (None in origins.values() or unit not in SECONDS_IN):
            raise DataError(f"{tables[0].table.name} has dates or clock times, but the fit had plain numbers as times")
        zero = tables[0].origin
        starts = [origins.get(e.name, e.first_time if zero is None else zero) for e in experiments]
        experiments = [_counted_from(e, start or 0.0, unit) for e, start in zip(experiments, starts)]
        is_shared = len(experiments) == 1 or zero is not None
        since = moment_text(starts[0] or 0, tables[0].has_dates) if is_shared else "each experiment's first sample"
        if options.origin is None and tables[0].are_elapsed is None:
            assumed = next((moment_text(start, False) for start in starts if start), None)
        notes[f"time is in {unit} since {since}; --time-unit changes the unit"] = None
    elif options.origin is not None:
        raise OptionError(f"option 'origin' is for dates and clock times, but {tables[0].table.name} has plain numbers")
    experiments = [_completed(e, wanted, unit, rows) for e, rows in zip(experiments, found.sample_rows)]
    dataset = Dataset(
        tuple(experiments),
        time_name or "t",
        tuple(found.ignored),
        tuple(notes),
        unit,
        found.n_unused_doses,
        found.units,
        tuple(found.doubts),
        assumed,
    )
    for name in () if wanted.partial else wanted.measured:
        if np.isnan(dataset.column(name)).all():
            raise DataError(
                f"{tables[0].table.name}: the column '{name}' is empty; leave it out with the option 'observe'"
            )
    return dataset
