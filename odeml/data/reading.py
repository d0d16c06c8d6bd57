"""Matches tables to the columns that a model asks for, and splits them into experiments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.dataset import Dataset, Experiment, Signal
from odeml.data.tables import Table, read_table
from odeml.errors import DataError, listing
from odeml.options import Options


@dataclass(frozen=True)
class Wanted:
    """The columns that a model reads. `inputs` says of each whether it is held."""

    measured: Sequence[str]
    inputs: Mapping[str, bool]
    extras: Sequence[str] = ()
    positive: Sequence[str] = ()


def _tables(sources: Any, role: str) -> list[Table]:
    if not isinstance(sources, list | tuple):
        return [read_table(sources, f"the {role}")]
    if not sources:
        raise DataError(f"the list of {role} tables is empty")
    return [read_table(source, f"{role} table {k + 1}") for k, source in enumerate(sources)]


def _time_column(table: Table, name: str | None) -> int:
    if name is not None:
        return table.require(name, "the time")
    return next((column for column in map(table.find, ("t", "time")) if column is not None), 0)


def _groups(table: Table, time_column: int, group: str | None) -> tuple[NDArray[Any], dict[str, NDArray[Any]]]:
    """The table's times, and each group's rows in order of time."""
    times = table.numbers(time_column)
    if (missing := np.flatnonzero(np.isnan(times))).size:
        raise DataError(f"{table.place(missing[0])}, column '{table.header[time_column]}': the time is missing")
    order = np.argsort(times, kind="stable")
    if group is None:
        return times, {"": order}
    labels = table.labels(table.require(group, "the group"))
    ordered = np.array(labels)[order]
    return times, {label: order[ordered == label] for label in dict.fromkeys(labels)}


def _signal(table: Table, name: str, hold: bool, times: NDArray[Any], values: NDArray[Any], rows: Any) -> Signal:
    rows = rows[~np.isnan(values[rows])]
    if not len(rows):
        raise DataError(f"{table.name}: the input '{name}' has no value for one of the experiments")
    repeated = np.diff(times[rows]) == 0
    if (clashes := np.flatnonzero(repeated & (np.diff(values[rows]) != 0))).size:
        row = rows[clashes[0] + 1]
        raise DataError(
            f"{table.place(row)}: the input '{name}' has two values at time {times[row]:g}; "
            f"for a jump declare `input {name} hold`, for several experiments use the option 'group'"
        )
    rows = rows[np.concatenate([[True], ~repeated])]
    return Signal(times[rows], values[rows], hold)


def _signals(table: Table, inputs: Mapping[str, bool], time: str | None, group: str | None) -> dict[str, Any]:
    """For each group, the table's inputs."""
    times, groups = _groups(table, _time_column(table, time), group)
    columns = {name: table.numbers(table.require(name, "the input")) for name in inputs}
    return {
        label: {name: _signal(table, name, inputs[name], times, values, rows) for name, values in columns.items()}
        for label, rows in groups.items()
    }


def read_inputs(source: Any, inputs: Mapping[str, bool], time: str | None = None) -> dict[str, Signal]:
    """The inputs of a single run, from a table of their own."""
    return _signals(read_table(source, "the input table"), inputs, time, None)[""]


def _separate_inputs(table: Table, wanted: Wanted, time: str | None, group: str | None) -> dict[str, Any]:
    """From an input table, which need not hold every input, nor name its time and group as the data does."""
    present = {name: hold for name, hold in wanted.inputs.items() if table.find(name) is not None}
    if not wanted.inputs:
        raise DataError(f"{table.name} is given as an input table, but the model declares no input")
    if not present:
        table.require(next(iter(wanted.inputs)), "the input")
    time, group = (name if name is not None and table.find(name) is not None else None for name in (time, group))
    return _signals(table, present, time, group)


def _table_names(tables: list[Table]) -> list[str]:
    stems = [str(k + 1) if table.lines is None else Path(table.name).stem for k, table in enumerate(tables)]
    return stems if len(set(stems)) == len(stems) else [str(k + 1) for k in range(len(stems))]


def _measurements(table: Table, wanted: Wanted, elsewhere: set[str], time_column: int) -> dict[str, NDArray[Any]]:
    columns = {}
    for name in wanted.measured:
        if table.find(name) is None and name in elsewhere:
            columns[name] = np.full(len(table.cells[0]), np.nan)
            continue
        column = table.require(name, "the observable")
        if column == time_column:
            raise DataError(
                f"{table.name}: the column '{name}' is observed, so it cannot be the time; "
                "name a column 't' or 'time', or use the option 'time'"
            )
        columns[name] = values = table.numbers(column)
        if name in wanted.positive and (wrong := np.flatnonzero(values <= 0)).size:
            raise DataError(
                f"{table.place(wrong[0])}, column '{name}': found {values[wrong[0]]:g}, "
                "but lognormal noise needs positive values; leave the cell empty or use normal noise"
            )
    return columns


def read_dataset(sources: Any, wanted: Wanted, options: Options, group: str | None = None) -> Dataset:
    tables = _tables(sources, "data")
    input_tables = [] if options.input is None else _tables(options.input, "input")
    if len(input_tables) not in (0, 1, len(tables)):
        raise DataError(f"found {len(input_tables)} input tables, expected one, or one for each data table")
    # Experiments may measure different things, as long as each observable is measured somewhere.
    somewhere = {name for name in wanted.measured if any(table.find(name) is not None for table in tables)}
    experiments: list[Experiment] = []
    ignored: dict[str, None] = {}
    for k, (table, table_name) in enumerate(zip(tables, _table_names(tables))):
        time_column = _time_column(table, options.time)
        measured = _measurements(table, wanted, somewhere, time_column)
        times, groups = _groups(table, time_column, group)
        extras = {name: table.numbers(table.require(name, "the guess's column")) for name in wanted.extras}
        apart = (
            _separate_inputs(input_tables[k % len(input_tables)], wanted, options.time, group) if input_tables else {}
        )
        given_apart: dict[str, Signal] = next(iter(apart.values()), {})
        remaining = {name: hold for name, hold in wanted.inputs.items() if name not in given_apart}
        own = _signals(table, remaining, options.time, group) if remaining else {}
        for label, rows in groups.items():
            if apart and label not in apart and "" not in apart:
                raise DataError(f"the input table has no rows for {group} {label}; it has {listing(apart)}")
            name = f"{table_name}:{label}" if label and len(tables) > 1 else label or table_name
            inputs = {**own.get(label, {}), **apart.get(label, apart.get("", {}))}
            experiments.append(Experiment(name, times, measured, inputs, extras).rows(rows))
            if experiments[-1].n_times == 0:
                raise DataError(f"{table.name}: {f'{group} {label}' if label else 'the table'} has no measured value")
        used = {time_column, *(table.find(name) for name in (*measured, *extras, *remaining, group or ""))}
        ignored.update(dict.fromkeys(title for column, title in enumerate(table.header) if column not in used))
    dataset = Dataset(tuple(experiments), tables[0].header[_time_column(tables[0], options.time)], tuple(ignored))
    for name in wanted.measured:
        if np.isnan(dataset.column(name)).all():
            raise DataError(f"{tables[0].name}: the column '{name}' is empty; leave it out with the option 'observe'")
    return dataset
