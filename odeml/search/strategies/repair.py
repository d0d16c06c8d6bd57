"""Repair of an attempt that follows the data in one stretch and not elsewhere."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from odeml.basics.vectorized import Array
from odeml.inference.verdict import running_mean
from odeml.problem.rows import data_errors
from odeml.problem.scales import Scales
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.continuation import Attempt, Stage
from odeml.search.mending import Mender, can_mend
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import (
    COMPARED,
    FEWEST_MISFIT_VALUES,
    FIRM,
    HELPFUL_REPAIR,
    LOCK_ON,
    MISFIT_SIGMAS,
    MISFIT_SLACK,
    MISFIT_WINDOW,
    MOST_REPAIRS,
    MOST_STRETCHES,
    SHORTEST_STRETCH,
    STIFFENING,
)


def misfit_over_time(task: Task, scales: Scales, fitted: Array) -> Array:
    """Measure, at each sample, how far the mean squared residual around it exceeds the noise.

    1 is as far as chance goes.
    """
    errors = np.column_stack(list(data_errors(task, fitted).values())) / scales.noise
    times, counts = task.dataset.times, (~np.isnan(errors)).sum(axis=1)
    width = int(
        np.clip(
            max(MISFIT_WINDOW * scales.time * len(times) / np.ptp(times), FEWEST_MISFIT_VALUES / counts.mean()),
            1,
            len(times),
        )
    )
    means = running_mean(np.nansum(errors**2, axis=1), width) / running_mean(counts, width).clip(1e-9)
    excess = (means - 1) / (MISFIT_SLACK + MISFIT_SIGMAS * np.sqrt(2 / (width * counts.mean())))
    return np.pad(excess, (width // 2, (width - 1) // 2), mode="edge")


def good_stretches(task: Task, stage: Stage) -> list[tuple[float, float]]:
    """Return the stretches whose residuals are at the noise floor, the longest first, less a margin at inner ends."""
    times, margin = task.dataset.times, stage.scales.time
    edges = np.diff(np.concatenate([[0], misfit_over_time(task, stage.scales, stage.fitted) < 1, [0]]))
    firsts, lasts = times[edges[:-1] == 1], times[edges[1:] == -1]
    found = [(a + LOCK_ON * margin * (a > times[0]), b - margin * (b < times[-1])) for a, b in zip(firsts, lasts)]
    return sorted((pair for pair in found if pair[1] - pair[0] > SHORTEST_STRETCH * margin), key=lambda p: p[0] - p[1])


def _repaired(state: SearchState, attempt: Attempt) -> Start | None:
    """Grow a start from a good stretch, if there is one."""
    task = state.task
    if not can_mend(task):
        return None
    # Softer than this, any trajectory follows the data; stiffer, a wrong stretch spoils the right ones.
    stages = [stage for stage in attempt.stages if stage.stiffness >= FIRM]
    candidates = [(stage, *stretch) for stage in stages for stretch in good_stretches(task, stage)[:MOST_STRETCHES]]
    for stage, first, last in [c for c in candidates if c[2] - c[1] < np.ptp(task.dataset.times)][:MOST_STRETCHES]:
        mender = Mender(
            task, state.asked, stage.scales, state.run, state.rng, stage.dt, max(attempt.last.stiffness, COMPARED)
        )
        if window := mender.fit_window(stage.start, first, last, held=False):
            return mender.extended(window.start, stage.start.paths[0], first, last)
    return None


def propose(state: SearchState) -> Iterator[Proposal]:
    attempt = state.latest
    for _ in range(MOST_REPAIRS):
        if not attempt or attempt.passes or not state.run.may_search or not (start := _repaired(state, attempt)):
            return
        stiffness = max(attempt.last.stiffness / STIFFENING, FIRM)
        yield Proposal("repair", partial(replace, start), stiffness, attempt.last.dt, mends=True)
        if not state.latest or state.latest.score > HELPFUL_REPAIR * attempt.score:
            return
        attempt = state.latest
