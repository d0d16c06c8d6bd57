"""Measurements and inputs, as the methods use them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Signal:
    """A known input: linear between its samples or held, and constant beyond its ends."""

    times: NDArray[Any]
    values: NDArray[Any]
    hold: bool = False

    def at(self, times: Any, from_left: bool = False) -> Any:
        """Interpolate. At a jump, give the value after it or, `from_left`, the value before."""
        if self.level is not None and isinstance(times, float):
            return self.level
        if not self.hold:
            return np.interp(times, self.times, self.values)
        # A grid time that should equal a sample's may miss it in the last digits.
        slack = 1e-11 * np.abs(self.times[[0, -1]]).max()
        latest = np.searchsorted(self.times, times - slack if from_left else times + slack, side="right") - 1
        return self.values[np.maximum(latest, 0)]

    @cached_property
    def level(self) -> Any:
        """Give its value if it has only one, and else None."""
        return self.values[0] if (self.values == self.values[0]).all() else None

    @cached_property
    def corners(self) -> NDArray[Any]:
        """Return the times at which it jumps or bends."""
        changes = np.diff(self.values)
        if self.hold:
            return self.times[1:][changes != 0]
        slopes = np.concatenate([[0], changes / np.diff(self.times), [0]])
        return self.times[np.abs(np.diff(slopes)) > 1e-9 * np.abs(slopes).max()]

    @cached_property
    def sharp_corners(self) -> NDArray[Any]:
        """Return the corners that a polynomial through several samples would miss by more than 2% of the range."""
        if self.hold or len(self.times) < 2:
            return self.corners
        gaps = np.diff(self.times)
        bends = np.abs(np.diff(np.concatenate([[0], np.diff(self.values) / gaps, [0]])))
        return self.times[bends * np.maximum(np.append(gaps, 0), np.append(0, gaps)) > 0.02 * np.ptp(self.values)]


@dataclass(frozen=True)
class Doses:
    """The rows that give a dose, repeats included, in the order in which they act. A missing cell is 0."""

    times: NDArray[Any]
    columns: Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Experiment:
    """One run of the system. `times` are sorted and may repeat; a measurement is NaN where it is missing.

    `censored` has, for the columns that need it, -1 where a value lies below the one given and 1 where above.
    `row_inputs` are inputs that differ between replicates, and `labels` the columns that parameters are `per`.
    Rows whose time was `inf` stand at `rest_time`, after all others: at that time the states are their steady state.
    """

    name: str
    times: NDArray[Any]
    measured: Mapping[str, NDArray[Any]]
    inputs: Mapping[str, Signal] = field(default_factory=dict)
    extras: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # other columns that the model reads
    origin: float | None = None  # for dates and clock times, the moment of time 0, in seconds since 1970
    censored: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    row_inputs: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    doses: Doses | None = None
    rest_time: float | None = None
    source: tuple[str, NDArray[Any]] | None = None  # as in ("a.csv, line", the number of each row's)

    def place(self, row: int) -> str:
        return f"{self.source[0]} {self.source[1][row]}" if self.source else f"experiment {self.name}, row {row + 1}"

    @property
    def first_time(self) -> float:
        """Give the time of the first sample or dose."""
        return float(min([self.times[0], *(self.doses.times[:1] if self.doses else ())]))

    def as_written(self, times: NDArray[Any]) -> NDArray[Any]:
        return times if self.rest_time is None else np.where(times >= self.rest_time, np.inf, times)

    def sides(self, column: str) -> NDArray[Any]:
        return self.censored.get(column, np.zeros(len(self.times), int))

    def input_by_row(self, name: str) -> NDArray[Any]:
        return self.row_inputs[name] if name in self.row_inputs else self.inputs[name].at(self.times)

    @cached_property
    def n_times(self) -> int:
        """Return the number of distinct times with a measurement."""
        present = np.any([~np.isnan(values) for values in self.measured.values()], axis=0)
        return len(distinct_values(self.times[present]))

    def samples(self, column: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the times and values of a column, without the missing ones."""
        values = self.measured[column] if column in self.measured else self.extras[column]
        present = ~np.isnan(values)
        return self.times[present], values[present]

    def signal(self, column: str) -> Signal | None:
        """Return a column as a function of time, with replicates averaged."""
        times, values = self.samples(column)
        if (times[1:] > times[:-1]).all():
            return Signal(times, values) if len(times) else None
        distinct, which = np.unique(times, return_inverse=True)
        return Signal(distinct, np.bincount(which, values) / np.bincount(which))

    def rows(self, chosen: Any) -> "Experiment":
        """Return the same experiment, with all of its inputs but only some of its rows."""
        parts: dict[str, Any] = {
            part: {name: values[chosen] for name, values in getattr(self, part).items()}
            for part in ("measured", "extras", "censored", "row_inputs", "labels")
        }
        source = self.source and (self.source[0], self.source[1][chosen])
        return replace(self, times=self.times[chosen], source=source, **parts)


@dataclass(frozen=True)
class Dataset:
    """`ignored` are the columns that the model does not read, and `notes` say how the tables were understood."""

    experiments: tuple[Experiment, ...]
    time_name: str = "t"
    ignored: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    time_unit: str | None = None
    n_unused_doses: int = 0  # the dose rows of a table whose model has no `dose`
    units: Mapping[str, str] = field(default_factory=dict)  # of the measured columns, as their titles give them
    doubts: tuple[str, ...] = ()  # signs that the tables mean something else
    assumed_origin: str | None = None  # the clock time that was taken for time 0, where it may be an elapsed time
    places: Mapping[tuple[int, str], str] = field(default_factory=dict)  # of values that came from other tables
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)  # for statistics of the data alone
    _columns: dict[tuple[str, str], NDArray[Any]] = field(default_factory=dict, init=False, repr=False)

    @property
    def time_label(self) -> str:
        return f"{self.time_name} ({self.time_unit})" if self.time_unit else self.time_name

    def label(self, column: str) -> str:
        return f"{column} ({self.units[column]})" if column in self.units else column

    @property
    def times(self) -> NDArray[Any]:
        return np.concatenate([experiment.times for experiment in self.experiments])

    def _joined(self, key: tuple[str, str], parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
        if key not in self._columns:
            self._columns[key] = np.concatenate(list(parts))
            self._columns[key].flags.writeable = False
        return self._columns[key]

    def column(self, name: str) -> NDArray[Any]:
        """Return a measured column over the rows of all experiments."""
        return self._joined(("column", name), (experiment.measured[name] for experiment in self.experiments))

    def sides(self, name: str) -> NDArray[Any]:
        return self._joined(("sides", name), (experiment.sides(name) for experiment in self.experiments))

    @property
    def is_censored(self) -> bool:
        return any(sides.any() for experiment in self.experiments for sides in experiment.censored.values())

    def place(self, row: int, column: str) -> str:
        """Say where a column's value in one of the rows of all experiments stands in its table."""
        if (row, column) in self.places:
            return self.places[row, column]
        for experiment in self.experiments:
            if row < len(experiment.times):
                break
            row -= len(experiment.times)
        return experiment.place(row)

    @cached_property
    def parts(self) -> list[slice]:
        """Give each experiment's place among the rows of all."""
        ends = np.cumsum([len(experiment.times) for experiment in self.experiments]).tolist()
        return list(map(slice, [0, *ends], ends))

    def by_experiment(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Split what has an entry for each row of all experiments."""
        return [values[part] for part in self.parts]

    @cached_property
    def n_values(self) -> int:
        return sum(int((~np.isnan(values)).sum()) for e in self.experiments for values in e.measured.values())


def distinct_values(values: NDArray[Any]) -> NDArray[Any]:
    """Give what `np.unique` does, in far less time where the values are already in order."""
    ordered = np.sort(values, kind="stable")
    is_new = np.ones(len(ordered), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]


def with_time_of_rest(experiment: Experiment) -> Experiment:
    """Let a time a little after all others stand for `inf`."""
    if (is_finite := np.isfinite(experiment.times)).all():
        return experiment
    known = [experiment.times[is_finite], *(signal.corners for signal in experiment.inputs.values())]
    times = np.concatenate([*known, experiment.doses.times if experiment.doses else []])
    rest = float(times.max() + (np.ptp(times) / 10 or 1.0)) if len(times) else 1.0
    return replace(experiment, times=np.where(is_finite, experiment.times, rest), rest_time=rest)
