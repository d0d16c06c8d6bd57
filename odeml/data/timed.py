"""One table with its times, and the columns that a model asks of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.clock import SMALL_HOURS, are_elapsed, is_clock_only, read_times
from odeml.data.dataset import Signal
from odeml.data.dosing import Columns, DoseRows, Dosing, has_this_format, place_of
from odeml.data.reshaping import SERIES, widened, with_replicates_as_rows, with_series_as_groups, without_comment_rows
from odeml.data.tables import read_table
from odeml.data.time_column import time_column
from odeml.data.time_parts import part_names, with_one_time
from odeml.errors import DataError, OptionError
from odeml.options.tables import TableOptions


@dataclass(frozen=True)
class Wanted:
    """The columns that a model reads. `inputs` says of each whether it is held. With `partial`, any may be absent.

    The measured columns in `positive` and `counts` hold nothing else. Inputs in `by_row` may differ between replicates,
    and are needed only where the columns listed for them are measured. Those in `n_choices` count from 1 to that.
    `labels` gives, for each column that a parameter is `per`, the measured columns that need it.
    `dates` become inputs of their own, from seconds since 1970.
    """

    measured: Sequence[str]
    inputs: Mapping[str, bool]
    extras: Sequence[str] = ()
    positive: Sequence[str] = ()
    partial: bool = False
    counts: Sequence[str] = ()
    by_row: Mapping[str, Sequence[str]] = field(default_factory=dict)
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    dosing: Dosing = Dosing()
    n_choices: Mapping[str, int] = field(default_factory=dict)
    dates: Mapping[str, float] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*self.measured, *self.inputs, *self.extras, *self.labels]


class TimedTable:
    """A table with its times, and each group's rows in order of time."""

    def __init__(
        self,
        source: Any,
        role: str,
        wanted: Wanted,
        options: TableOptions,
        group: str | None,
        is_input: bool,
        usual_time: str | None = None,
    ) -> None:
        """The `usual_time` is taken if the options name none, and the table has it."""
        names = [*wanted.names, *wanted.dosing.columns]
        if is_input:
            options = replace(options, series=None, table=None)
        time = options.time or usual_time
        sought = [*names, *filter(None, (time, *part_names(time), group)), *(options.series or ())]
        table = without_comment_rows(read_table(source, role, sought, options))
        if options.series and group is not None:
            raise OptionError("the options 'series' and 'group' both say what the experiments are; give one")
        if not (options.series or is_input):
            table = with_replicates_as_rows(table, wanted.measured, ["AMT", *wanted.dosing.columns])
        if not options.series and group is None and has_this_format(table, wanted.dosing, wanted.names):
            subjects = place_of(table, "ID", wanted.names)
            is_needed = subjects is not None and (wanted.dosing.columns or len(set(table.labels(subjects))) > 1)
            group = table.header[subjects or 0] if is_needed else None
        # An input table need not name its time and group as the data does.
        if time and (is_input or not options.time) and table.find(time) is None:
            time = None if None in map(table.find, part_names(time)) else time
        if is_input:
            group = group if group and table.find(group) is not None else None
            table = replace(table, options=replace(options, long=None))
        self.is_time_given, titles = time is not None, table.header
        table, time = with_one_time(table, time, group)
        self._is_joined = table.header is not titles
        if options.series:
            table, group = with_series_as_groups(table, wanted.measured, time), SERIES
        asked = [*wanted.inputs, *wanted.dosing.columns] if is_input else wanted.measured or names
        self.table = table = widened(table, asked, time, group) if asked else table
        self.group = group
        self.time_column = time_column(table, time, group)
        self.times, self.dated = table.times(self.time_column)
        used = [column for name in names if (column := table.find(name)) is not None and column != self.time_column]
        for row in np.flatnonzero(np.isnan(self.times)).tolist():
            if any(not table.is_missing(table.cells[column][row]) for column in used):
                raise DataError(f"{table.place(row, self.time_column)}: the time is missing")
        order = np.argsort(self.times, kind="stable")[: (~np.isnan(self.times)).sum()]
        self.groups, self._by_row, self._n_choices = {"": order}, {} if is_input else wanted.by_row, wanted.n_choices
        if group is not None:
            self.groups = _rows_by_label(table.labels(table.require(group, "the group")), order)

    @property
    def has_dates(self) -> bool:
        return self.dated and not self.table.is_clock(self.time_column)

    @cached_property
    def are_elapsed(self) -> bool | None:
        """Say whether clock times keep their zero; None if that is unclear."""
        if self._is_joined and not self.has_dates:  # day 1 at 8:00 may count from midnight, or not
            return bool(np.nanmin(self.times) < SMALL_HOURS) or None
        return are_elapsed(self.table.header[self.time_column], self.table.cells[self.time_column], self.times)

    @property
    def origin(self) -> float | None:
        """Give the moment of time 0, in seconds; None for each experiment's first row."""
        table, given = self.table, self.table.options.origin
        if given is None or given == "first":
            return 0.0 if given is None and self.are_elapsed else None
        moment = "0:00" if given in ("0", "0.0", "zero") else given
        title = table.header[self.time_column]
        origin = float(read_times([moment], table.options.date_order, lambda _: "option 'origin'", title)[0])
        if np.isnan(origin) or is_clock_only(moment) == self.has_dates:
            raise OptionError(f"option 'origin': write it like the times in {table.name}, not as {given!r}")
        return origin

    def _is_idle(self, name: str, rows: Any) -> bool:
        """Say whether none of these rows measures a column that the input matters to."""
        table = self.table
        users = [column for user in self._by_row[name] if (column := table.find(user)) is not None]
        return all(table.is_missing(table.cells[column][row]) for column in users for row in rows.tolist())

    def signal(self, name: str, hold: bool, values: NDArray[Any], rows: Any) -> Signal:
        if name in self._by_row and np.isnan(values[rows]).all() and self._is_idle(name, rows):
            return Signal(np.zeros(1), np.append(values[~np.isnan(values)], 1.0)[:1], hold)
        times, rows = self.times, rows[~np.isnan(values[rows])]
        if name in self._n_choices and (wrong := ~np.isin(values[rows], 1 + np.arange(self._n_choices[name]))).any():
            raise DataError(
                f"{self.table.place(row := rows[wrong.argmax()])}: 'pick' goes by the input '{name}', so expected "
                f"a whole number from 1 to {self._n_choices[name]}, found {values[row]:g}"
            )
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
        return f"{self.table.name}, {'column' if self.table.is_turned else 'line'}", np.array(lines)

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


def _rows_by_label(labels: list[str], order: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Share the rows in `order` out among the labels, and keep that order within each."""
    numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    owners = np.fromiter(map(numbers.__getitem__, labels), int, len(labels))[order]
    ends = np.bincount(owners, minlength=len(numbers)).cumsum()
    return dict(zip(numbers, np.split(order[np.argsort(owners, kind="stable")], ends[:-1])))


def _strict_limits(values: NDArray[Any], signs: NDArray[Any]) -> NDArray[Any]:
    """Write each limit on a count as a whole number that is itself excluded: `<= 4` and `< 4.5` are `< 5`."""
    strict = {"<": np.ceil(values), "<=": np.floor(values) + 1, ">": np.floor(values), ">=": np.ceil(values) - 1}
    return np.select([signs == sign for sign in strict], list(strict.values()), values)
