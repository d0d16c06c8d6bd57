"""Stretches of an experiment that have a trajectory of their own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.problem.task import Task


@dataclass(frozen=True)
class Piece:
    """Its grid points are numbered from `first`, after the points of the `past` that delays reach into.

    It accounts for the `rows` of the experiment `number`, which are numbered from `first_sample` in the Pyomo model.
    """

    number: int
    experiment: Experiment
    times: Array
    past: Array
    first: int
    rows: range
    first_sample: int

    @property
    def points(self) -> range:
        return range(self.first, self.first + len(self.times))

    @property
    def past_points(self) -> range:
        return range(self.first - len(self.past), self.first)

    @property
    def sample_times(self) -> Array:
        return self.experiment.times[self.rows.start : self.rows.stop]

    def point_at(self, time: float) -> int | None:
        nearest = int(np.abs(self.times - time).argmin())
        slack = 1e-6 * np.diff(self.times[max(nearest - 1, 0) : nearest + 2]).min() + 1e-14 * abs(time)
        return self.first + nearest if abs(self.times[nearest] - time) <= slack else None


def make_pieces(task: Task, grids: Sequence[Sequence[tuple[Array, Array]]]) -> list[Piece]:
    """Number the pieces from (past, times) for each piece of each experiment.

    A sample where two pieces meet belongs to the later.
    """
    pieces: list[Piece] = []
    first = first_sample = 0
    for number, (experiment, parts) in enumerate(zip(task.experiments, grids)):
        joins = [times[0] - 1e-6 * (times[1] - times[0]) for _, times in parts[1:]]
        cuts = [0, *np.searchsorted(experiment.times, joins).tolist(), len(experiment.times)]
        for (past, times), start, stop in zip(parts, cuts, cuts[1:]):
            first += len(past)
            pieces.append(Piece(number, experiment, times, past, first, range(start, stop), first_sample + start))
            first += len(times)
        first_sample += len(experiment.times)
    return pieces
