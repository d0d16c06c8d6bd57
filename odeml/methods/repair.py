"""Mending a trajectory that follows the data in one stretch and not elsewhere.

The parameters come from the good stretch. Forwards, a filter that starts on it stays on it. Backwards no filter runs,
since dissipative equations blow up, so the stretch grows by short fits that each reach a little further.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from odeml.errors import NumericalError
from odeml.formulation.task import Task
from odeml.methods.filters.start import filter_start
from odeml.methods.ladder import COMPARED, Climb, Ladder, Rung
from odeml.methods.noise import data_errors
from odeml.methods.run import Run
from odeml.methods.scales import Scales
from odeml.methods.starts import Path, Start, from_data
from odeml.methods.verdict import running_mean
from odeml.vectorized import Array

# In time scales: the shortest stretch that counts as a fit, and how much of it a short fit holds on to.
SHORTEST_STRETCH, ANCHOR = 10.0, 10.0
MOST_FAILURES = 8
# No earlier data checks the very beginning, so there the best of several guesses is taken.
GUESSES_AT_THE_BEGINNING = 6


def misfit_over_time(task: Task, scales: Scales, fitted: Array) -> Array:
    """At each sample, how far the mean squared residual around it exceeds the noise; 1 is as far as chance goes."""
    errors = np.column_stack(list(data_errors(task, fitted).values())) / scales.noise
    times, counts = task.dataset.times, (~np.isnan(errors)).sum(axis=1)
    width = int(np.clip(max(2 * scales.time * len(times) / np.ptp(times), 24 / counts.mean()), 1, len(times)))
    means = running_mean(np.nansum(errors**2, axis=1), width) / running_mean(counts, width).clip(1e-9)
    excess = (means - 1) / (0.15 + 3 * np.sqrt(2 / (width * counts.mean())))
    return np.pad(excess, (width // 2, (width - 1) // 2), mode="edge")


def good_stretches(task: Task, rung: Rung) -> list[tuple[float, float]]:
    """The stretches whose residuals are at the noise floor, the longest first, less a margin at inner ends."""
    times, margin = task.dataset.times, rung.scales.time
    edges = np.diff(np.concatenate([[0], misfit_over_time(task, rung.scales, rung.fitted) < 1, [0]]))
    firsts, lasts = times[edges[:-1] == 1], times[edges[1:] == -1]
    found = [(a + 3 * margin * (a > times[0]), b - margin * (b < times[-1])) for a, b in zip(firsts, lasts)]
    return sorted((pair for pair in found if pair[1] - pair[0] > SHORTEST_STRETCH * margin), key=lambda p: p[0] - p[1])


@dataclass
class Mender:
    """Its fits have elements of length `dt`, and must pass at the given `stiffness`."""

    task: Task
    scales: Scales
    run: Run
    rng: np.random.Generator
    dt: float | None
    stiffness: float = COMPARED

    def fit_window(self, start: Start, first: float, last: float, held: bool) -> Rung | None:
        task = self.task.holding(self.task.is_searched & held, start.parameters)
        window = task.window(0, first, last)
        if len(np.unique(window.dataset.times)) < 8:
            return None
        # The noise floor of the whole series is the better known.
        window.dataset.memo.update(task.dataset.memo)
        ladder = Ladder(window, self.scales, self.run, fixed_dt=self.dt)
        climb = ladder.climb(start, 1.0 if held else 10.0, until=self.stiffness if held else COMPARED)
        return climb.top if climb and climb.passes else None

    def _reach_back(self, start: Start, first: float, edge: float, at_random: bool) -> Rung | None:
        """Before `edge`, hidden states are guessed to rest, or to do what they do elsewhere on the trajectory."""
        path, times = start.paths[0], np.linspace(first, edge, 50)
        shift = self.rng.uniform(edge - first, max(path.times[-1] - edge, edge - first))
        guess = path.at(times + shift if at_random else np.full(len(times), edge))
        measured = from_data(self.task, [times], start.parameters).paths[0].states
        trial = Path(times, np.where(np.ptp(measured, axis=0) > 0, measured, guess)).joined(path, edge)
        return self.fit_window(Start(start.parameters, [trial]), first, edge + ANCHOR * self.scales.time, held=True)

    def _grow_backwards(self, start: Start, edge: float) -> Start:
        begin, time = self.task.span(self.task.experiments[0])[0], self.scales.time
        path, reach, n_failures = start.paths[0], 3 * time, 0
        while edge > begin and n_failures < MOST_FAILURES and self.run.may_search:
            first = edge - reach if edge - 1.5 * reach > begin else begin
            turns = range(GUESSES_AT_THE_BEGINNING) if first == begin and not n_failures else [n_failures % 2]
            fits = [self._reach_back(Start(start.parameters, [path]), first, edge, turn > 0) for turn in turns]
            if best := min(filter(None, fits), key=lambda rung: rung.cost, default=None):
                grown = best.start.paths[0]
                path = grown.joined(path, min(edge + ANCHOR * time / 2, grown.times[-1]))
                edge, reach, n_failures = first, min(1.5 * reach, 8 * time), 0
            else:
                reach, n_failures = max(reach / 2, time / 2), n_failures + 1
        return Start(start.parameters, [path if edge <= begin else start.paths[0].joined(path, edge)])

    def extended(self, window: Start, around: Path, first: float, last: float) -> Start:
        """A whole trajectory from one that is right from `first` to `last`; `around` stays where it cannot grow."""
        start = Start(window.parameters, [around.joined(window.paths[0], first).joined(around, last)])
        if last < (end := self.task.experiments[0].times[-1]):
            handover = max(last - 3 * self.scales.time, first)
            with suppress(NumericalError):
                rest = self.task.window(0, handover, end)
                onward = filter_start(rest, self.scales, start, self.run, self.rng, n_passes=1, trust=0.05, noise=0.5)
                start.paths[0] = start.paths[0].joined(onward.paths[0], (handover + last) / 2)
        return self._grow_backwards(start, first)


def repaired(task: Task, climb: Climb, run: Run, rng: np.random.Generator) -> Start | None:
    """None if no stretch is good enough to grow from, or the task is not one trajectory without delays."""
    if len(task.experiments) > 1 or task.model.delays or task.options.segments > 1:
        return None
    # Softer than this, any trajectory follows the data; stiffer, a wrong stretch spoils the right ones.
    rungs = [rung for rung in climb.rungs if rung.stiffness >= 10]
    candidates = [(rung, *stretch) for rung in rungs for stretch in good_stretches(task, rung)[:2]]
    for rung, first, last in [c for c in candidates if c[2] - c[1] < np.ptp(task.dataset.times)][:2]:
        mender = Mender(task, rung.scales, run, rng, rung.dt, max(climb.top.stiffness, COMPARED))
        if window := mender.fit_window(rung.start, first, last, held=False):
            return mender.extended(window.start, rung.start.paths[0], first, last)
    return None
