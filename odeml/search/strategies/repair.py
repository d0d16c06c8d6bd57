"""Repair of a soft fit that follows the data in one stretch and not elsewhere."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.inference.verdict import running_mean
from odeml.problem.rows import data_errors
from odeml.problem.start import Start
from odeml.search.local import continuation
from odeml.search.local.continuation import Attempt
from odeml.search.local.soft import SoftFit, SoftRequest
from odeml.search.local.stage import COMPARED, FIRM, Stage
from odeml.search.state import SearchState
from odeml.search.strategies import mending
from odeml.search.strategies.mending import Mender


@dataclass(frozen=True)
class Tuning:
    """Lengths are in time scales of the data."""

    # A repair is repeated at most so often, while it lowers the score to this share. It tries so many stretches.
    most_repairs: int = 3
    helpful_share: float = 0.95
    most_stretches: int = 2
    # Misfit is averaged over this length, and over at least so many values.
    window: float = 2.0
    fewest_values: int = 24
    # In a good stretch it exceeds the noise by no more than this share and so many sigmas.
    slack: float = 0.15
    sigmas: float = 3.0


TUNING = Tuning()


def propose(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    score_to_beat = np.inf
    for _ in range(TUNING.most_repairs):
        latest = search.latest
        if not isinstance(latest, SoftFit) or not latest.is_poor or latest.cost > score_to_beat:
            return
        if (start := _repaired(search, latest.attempt)) is None:
            return
        last = latest.attempt.last
        stiffness = max(last.stiffness / continuation.TUNING.stiffening, FIRM)
        yield SoftRequest(name="repair", n_starts=0, start=start, stiffness=stiffness, dt=last.dt)
        score_to_beat = TUNING.helpful_share * latest.cost


def _repaired(search: SearchState, attempt: Attempt) -> Start | None:
    """Grow a start from a good stretch, if there is one."""
    whole_length = np.ptp(search.task.dataset.times)
    # Softer than this, any trajectory follows the data; stiffer, a wrong stretch spoils the right ones.
    candidates = [
        (stage, first, last)
        for stage in attempt.stages
        if stage.stiffness >= FIRM
        for first, last in _good_stretches(stage)[: TUNING.most_stretches]
        if last - first < whole_length
    ]
    for stage, first, last in candidates[: TUNING.most_stretches]:
        mender = Mender(search, stage.scales, stage.dt, max(attempt.last.stiffness, COMPARED))
        if window := mender.fit_window(stage.start, first, last, held=False):
            return mender.extended(window.start, stage.start.paths[0], first, last)
    return None


def _good_stretches(stage: Stage) -> list[tuple[float, float]]:
    """List the stretches whose residuals are at the noise floor, the longest first, less a margin at inner ends."""
    times = stage.reading.task.dataset.times
    time_scale = stage.scales.time
    edges = np.diff(np.concatenate([[0], _misfit_over_time(stage) < 1, [0]]))
    stretches = []
    for first, last in zip(times[edges[:-1] == 1], times[edges[1:] == -1]):
        if first > times[0]:
            first += mending.TUNING.lock_on * time_scale
        if last < times[-1]:
            last -= time_scale
        if last - first > mending.TUNING.anchor * time_scale:
            stretches.append((first, last))
    return sorted(stretches, key=lambda stretch: stretch[0] - stretch[1])


def _misfit_over_time(stage: Stage) -> Array:
    """Measure how far the mean squared residual around each sample exceeds the noise; 1 is as far as chance goes."""
    task = stage.reading.task
    times = task.dataset.times
    errors = np.column_stack(list(data_errors(task, stage.reading.fitted).values())) / stage.scales.noise
    counts = (~np.isnan(errors)).sum(axis=1)
    rows_in_window = TUNING.window * stage.scales.time * len(times) / np.ptp(times)
    width = int(np.clip(max(rows_in_window, TUNING.fewest_values / counts.mean()), 1, len(times)))
    means = running_mean(np.nansum(errors**2, axis=1), width) / running_mean(counts, width).clip(1e-9)
    allowed = TUNING.slack + TUNING.sigmas * np.sqrt(2 / (width * counts.mean()))
    return np.pad((means - 1) / allowed, (width // 2, (width - 1) // 2), mode="edge")
