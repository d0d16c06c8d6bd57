"""The stretches of time that are each integrated from a state of their own, at their node."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from odeml.data.dataset import Experiment
from odeml.errors import OptionError
from odeml.problem.scales import scales_of
from odeml.problem.task import Task


def segment_spans(task: Task, experiment: Experiment, n_segments: int | None = None) -> list[tuple[float, float]]:
    """Return the span of the fit, cut at samples into segments with equally many."""
    n_segments, samples = n_segments or task.options.cuts.segments, np.unique(experiment.times)
    if n_segments > max(len(samples) // 2, 1):
        raise OptionError(
            f"option 'segments': {n_segments} segments need {2 * n_segments} sample times, "
            f"but '{experiment.name}' has {len(samples)}"
        )
    start, end = task.span(experiment)
    return list(pairwise([start, *samples[np.arange(1, n_segments) * len(samples) // n_segments].tolist(), end]))


@dataclass(frozen=True)
class Interval:
    """From one node to the next, in the experiment `number`. It accounts for the samples `rows` of the dataset, and
    must end on the next node if it is `joined`. A node holds the states before any event at its time.

    One that `prepares` has no length: it leads from the stated values to the steady state, or solves the algebraic
    equations.
    """

    number: int
    start: float
    end: float
    rows: range
    joined: bool
    prepares: bool = False


def intervals_of(task: Task) -> list[Interval]:
    intervals, first_row = [], 0
    known = [] if task.model.steady else task.model.stated_times
    for number, experiment in enumerate(task.experiments):
        spans = segment_spans(task, experiment)
        for start, end in spans:
            if "algebraic equations" in task.features or (task.model.steady and start == spans[0][0]):
                intervals.append(Interval(number, start, start, range(0), joined=True, prepares=True))
            samples = np.unique(
                np.append(experiment.times[(experiment.times > start) & (experiment.times < end)], start)
            )
            n_nodes = task.options.cuts.nodes or int(
                np.clip((end - start) / scales_of(task).time, 1, (len(samples) + 1) // 2)
            )
            if n_nodes > len(samples):
                raise OptionError(f"option 'nodes': {n_nodes} are more than the {len(samples)} times to put them at")
            nodes = np.union1d(
                samples[np.arange(n_nodes) * len(samples) // n_nodes], [t for t in known if start <= t <= end]
            )
            for a, b in pairwise([*nodes.tolist(), end]):
                is_last = a == nodes[-1]
                stop = np.searchsorted(experiment.times, b, side="right" if is_last and end == spans[-1][1] else "left")
                rows = range(first_row + int(np.searchsorted(experiment.times, a)), first_row + int(stop))
                intervals.append(Interval(number, a, b, rows, not is_last))
        first_row += len(experiment.times)
    return intervals
