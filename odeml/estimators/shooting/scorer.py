"""Evaluating the terms of measurements and priors in native code, on the samples of an integration."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.shooting.formulas import TermFormula, measurement_formula, prior_formula
from odeml.estimators.shooting.point import Point
from odeml.estimators.shooting.samples import Samples
from odeml.estimators.shooting.terms import Terms
from odeml.language.model import Observable
from odeml.native.library import native
from odeml.native.records import CHUNK
from odeml.native.scoring.records import NO_GROUP, PartRecord, Scoring
from odeml.problem.task import Task

# The curvature is kept sparse from so many values on, if a term depends on less than this share of them.
LEAST_SPARSE, SPARSE_SHARE = 100, 1 / 8
# What priors are scored on.
NO_SAMPLES = Samples(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0), np.int64), {}, [])


class Part:
    """Terms of one formula, at these `rows` of the data. Each reads its row of the `unknowns`, and of what is `given`.

    `places` has the column of each of the task's unknowns. The `record` has the part's weight and its group.
    """

    def __init__(self, formula: TermFormula, rows: Array, unknowns: Array, given: Array, places: Array) -> None:
        self.formula = formula
        self._rows = rows
        self._given = np.ascontiguousarray(given, float)
        self._values = np.empty(len(rows))
        self._own_columns = np.ascontiguousarray(places[unknowns], np.int64)
        self.record = PartRecord(
            formula=formula.formula.address,
            n_rows=len(rows),
            n_states=len(formula.sampled),
            n_parameters=len(formula.parameters),
            n_given=given.shape[1],
            n_kinds=formula.n_kinds,
            is_square=formula.is_square,
            group=NO_GROUP,
            weight=1.0,
        )
        self.record.share(
            rows=np.ascontiguousarray(rows, np.int64),
            states=np.array(formula.sampled, np.int64),
            parameters=np.ascontiguousarray(unknowns, np.int64),
            own_columns=self._own_columns,
            given=self._given,
            values=self._values,
        )

    def set_noise(self, variance: float, for_errors: bool) -> None:
        """Set the variance of a column that states no noise, and whether the curvature is for error bars."""
        self._given[:, -2:] = variance, for_errors

    def n_columns(self, width: int) -> int:
        """Count a term's columns, if the samples have slopes by `width` of them."""
        return (width if self.formula.sampled else 0) + len(self.formula.parameters)

    def new_slopes(self, width: int) -> Array:
        """Give the array that the next scoring writes the slopes to."""
        slopes = np.empty((len(self._rows), self.formula.n_kinds, self.n_columns(width)))
        self.record.share(slopes=slopes)
        return slopes

    def terms(self, slopes: Array | None, sample_columns: Array) -> Terms:
        """Give the terms of the last scoring."""
        is_square = self.formula.is_square
        values = self._values.copy()
        if slopes is None:
            return Terms(is_square, values, np.empty((len(values), 1, 0)), self._own_columns[:, :0])
        if not self.formula.sampled:
            return Terms(is_square, values, slopes, self._own_columns)
        return Terms(is_square, values, slopes, np.hstack([sample_columns[self._rows], self._own_columns]))


def rows_by_side(task: Task, observable: Observable, chosen: Array) -> dict[int, Array]:
    """Sort the rows that are `chosen` by the side of its value that a measurement lies on."""
    sides = task.dataset.sides(observable.column)
    return {side: np.flatnonzero(chosen & (sides == side)) for side in np.unique(sides[chosen]).tolist()}


def measurement_part(
    task: Task, observable: Observable, side: int, rows: Array, places: Array, for_shots: bool
) -> Part:
    """Make the part of some `rows` of one column, which lie on one `side` of their values."""
    formula = measurement_formula(task, observable, side, for_shots)
    names = [task.model.inputs[k].name for k in formula.inputs]
    inputs = [np.concatenate([experiment.input_by_row(name) for experiment in task.experiments]) for name in names]
    known = [*inputs, task.dataset.times, task.dataset.column(observable.column)]
    given = np.column_stack([*(column[rows] for column in known), np.zeros((len(rows), 2))])
    return Part(formula, rows, task.row_slots[np.ix_(rows, np.array(formula.parameters, int))], given, places)


def prior_parts(task: Task, places: Array) -> list[Part]:
    """Make a part for each distinct prior."""
    owners = defaultdict(list)
    for k, prior in task.priors.items():
        owners[prior].append([k])
    return [
        Part(prior_formula(prior), np.zeros(len(own), int), np.array(own), np.zeros((len(own), 4)), places)
        for prior, own in owners.items()
    ]


class Scorer:
    """Scores all the `parts` in one native call. It holds work space, so it belongs to one fit."""

    def __init__(self, parts: Sequence[Part], n_unknowns: int) -> None:
        self.parts = parts
        self._score = native("scoring")
        self._unknowns = np.zeros(n_unknowns)
        self._record = Scoring(n_parts=len(parts), n_groups=1 + max((p.record.group for p in parts), default=NO_GROUP))
        n_slots = max((part.formula.formula.n_slots for part in parts), default=0)
        addresses = np.array([part.record.address for part in parts], np.int64)
        self._record.share(parts=addresses, slots=np.zeros((n_slots, CHUNK)), unknowns=self._unknowns)
        self._samples: Samples | None = None
        self._columns = np.empty((0, 0), np.int64)
        self._most_columns = 0
        self._sums = np.empty((0, 0))
        self._sums_address = 0

    def _take(self, samples: Samples) -> None:
        """Point the record at the arrays of other samples."""
        self._samples = samples
        states, slopes, self._columns = samples.with_delayed_states()
        record = self._record
        record.n_sampled = states.shape[1]
        record.width = slopes.shape[2]
        self._most_columns = max((part.n_columns(record.width) for part in self.parts), default=0)
        most_kinds = max((part.formula.n_kinds for part in self.parts), default=0)
        record.share(states=states, slopes=slopes, columns=self._columns)
        record.share(chained=np.empty(most_kinds * self._most_columns), places=np.empty(self._most_columns, np.int64))

    def _run(self, unknowns: Array, with_slopes: bool, gradient: int = 0) -> bool:
        assert self._samples and (self._samples.columns is not None or not with_slopes)
        self._unknowns[:] = unknowns
        self._record.with_slopes = with_slopes
        self._record.gradient = gradient
        return bool(self._score(self._record))

    def terms(self, samples: Samples, unknowns: Array, with_slopes: bool) -> list[Terms]:
        """Give the terms of each part."""
        if samples is not self._samples:
            self._take(samples)
        slopes = [part.new_slopes(self._record.width) if with_slopes else None for part in self.parts]
        self._run(unknowns, with_slopes)
        return [part.terms(own, self._columns) for part, own in zip(self.parts, slopes)]

    def point(self, samples: Samples, unknowns: Array, n: int, with_slopes: bool) -> Point | None:
        """Add the parts up by their weights, with slopes by n values. Give None unless all is finite."""
        record = self._record
        if samples is not self._samples:
            self._take(samples)
        if not with_slopes:
            return Point(record.cost, np.zeros(n)) if self._run(unknowns, with_slopes) else None
        if n >= LEAST_SPARSE and self._most_columns < SPARSE_SHARE * n:
            terms = self.terms(samples, unknowns, with_slopes)
            weighted = [(part.record.factor, own) for part, own in zip(self.parts, terms)]
            point = Point.from_terms(record.cost, weighted, n)
            return point if point.is_finite else None
        if record.size != n + 1:
            self._make_sums(n + 1)
        if not self._run(unknowns, with_slopes, self._sums_address):
            return None
        return Point(record.cost, self._sums[0, :n].copy(), self._sums[1:-1, :n].copy())

    def _make_sums(self, size: int) -> None:
        """Make room for the gradient, and below it the curvature. The last column is for what is not free."""
        self._sums = np.empty((1 + size, size))
        self._record.size = size
        self._record.share(gradient=self._sums, matrix=self._sums[1:])
        self._sums_address = self._record.gradient
