"""Growing a trajectory that is right in one stretch to the whole series; repair and analogues both do.

The parameters come from the good stretch. Forwards, a filter that starts on it stays on it. Backwards no filter runs,
since dissipative equations blow up, so the stretch grows by short fits that each reach a little further.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.options.fitting import CostSettings
from odeml.problem.scales import Scales
from odeml.problem.start import Path, Start, from_data
from odeml.problem.task import Task
from odeml.search.continuation import Continuation, Stage
from odeml.search.filtering import filter_start
from odeml.search.tuning import (
    ANCHOR,
    COMPARED,
    FEWEST_WINDOW_TIMES,
    FIRM,
    FIRST_REACH,
    GUESSES_AT_THE_BEGINNING,
    LOCK_ON,
    MOST_FAILURES,
    ONWARD_NOISE,
    ONWARD_TRUST,
    REACH_GROWTH,
    REACH_RANGE,
    SOFT,
)


def can_mend(task: Task) -> bool:
    """Say whether the task is one trajectory without delays."""
    return len(task.experiments) == 1 and not task.model.delays and task.options.cuts.segments == 1


@dataclass
class Mender:
    """Its fits have elements of length `dt`, and must pass at the given `stiffness`."""

    task: Task
    asked: CostSettings
    scales: Scales
    run: Run
    rng: np.random.Generator
    dt: float | None
    stiffness: float = COMPARED

    def fit_window(self, start: Start, first: float, last: float, held: bool) -> Stage | None:
        task = self.task.holding(self.task.is_searched & held, start.parameters)
        window = task.window(0, first, last)
        if len(np.unique(window.dataset.times)) < FEWEST_WINDOW_TIMES:
            return None
        # The noise floor of the whole series is the better known.
        window.dataset.memo.update(task.dataset.memo)
        continuation = Continuation(window, self.asked, self.scales, self.run, fixed_dt=self.dt)
        attempt = continuation.follow(start, SOFT if held else FIRM, until=self.stiffness if held else COMPARED)
        return attempt.last if attempt and attempt.passes else None

    def _reach_back(self, start: Start, first: float, edge: float, at_random: bool) -> Stage | None:
        """Fit back to `first`, guessing that hidden states rest before `edge`, or do what they do elsewhere."""
        path, times = start.paths[0], np.linspace(first, edge, 50)
        shift = self.rng.uniform(edge - first, max(path.times[-1] - edge, edge - first))
        guess = path.at(times + shift if at_random else np.full(len(times), edge))
        measured = from_data(self.task, [times], start.parameters).paths[0].states
        trial = Path(times, np.where(np.ptp(measured, axis=0) > 0, measured, guess)).joined(path, edge)
        return self.fit_window(Start(start.parameters, [trial]), first, edge + ANCHOR * self.scales.time, held=True)

    def grown_backwards(self, start: Start, edge: float) -> Start:
        begin, time = self.task.span(self.task.experiments[0])[0], self.scales.time
        path, reach, n_failures = start.paths[0], FIRST_REACH * time, 0
        while edge > begin and n_failures < MOST_FAILURES and self.run.may_search:
            first = edge - reach if edge - REACH_GROWTH * reach > begin else begin
            turns = range(GUESSES_AT_THE_BEGINNING) if first == begin and not n_failures else [n_failures % 2]
            fits = [self._reach_back(Start(start.parameters, [path]), first, edge, turn > 0) for turn in turns]
            if best := min(filter(None, fits), key=lambda stage: stage.cost, default=None):
                grown = best.start.paths[0]
                path = grown.joined(path, min(edge + ANCHOR * time / 2, grown.times[-1]))
                edge, reach, n_failures = first, min(REACH_GROWTH * reach, REACH_RANGE[1] * time), 0
            else:
                reach, n_failures = max(reach / 2, REACH_RANGE[0] * time), n_failures + 1
        return Start(start.parameters, [path if edge <= begin else start.paths[0].joined(path, edge)])

    def extended(self, window: Start, around: Path, first: float, last: float) -> Start:
        """Return a whole trajectory from one that is right from `first` to `last`.

        `around` stays where it cannot grow.
        """
        start = Start(window.parameters, [around.joined(window.paths[0], first).joined(around, last)])
        if last < (end := self.task.experiments[0].times[-1]):
            handover = max(last - LOCK_ON * self.scales.time, first)
            with suppress(NumericalError):
                rest = self.task.window(0, handover, end)
                onward = filter_start(
                    rest, self.scales, start, self.run, self.rng, n_passes=1, trust=ONWARD_TRUST, noise=ONWARD_NOISE
                )
                start.paths[0] = start.paths[0].joined(onward.paths[0], (handover + last) / 2)
        return self.grown_backwards(start, first)
