"""Growing a trajectory that is right in one stretch to the whole series, as repairs and analogues both do.

The parameters come from the good stretch. Forwards, a filter that starts on it stays on it. Backwards no filter runs,
since dissipative equations blow up, so the stretch grows by short fits that each reach a little further.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from odeml.errors import NumericalError
from odeml.problem.scales import Scales
from odeml.problem.start import Path, Start, from_data
from odeml.search.filtering import filter_start
from odeml.search.local.continuation import Goal, followed
from odeml.search.local.stage import COMPARED, FIRM, SOFT, Stage, StageFitter
from odeml.search.state import SearchState


@dataclass(frozen=True)
class Tuning:
    """Lengths are in time scales of the data."""

    # The shortest stretch that counts as a fit. A short fit holds on to as much of the good stretch.
    anchor: float = 10.0
    fewest_times: int = 8
    # A fit takes this long to lock on after a bad stretch, and so does a filter.
    lock_on: float = 3.0
    # Growing backwards reaches this far at first, and stays within this range. Each success lengthens the reach by
    # this factor, and so many failures in a row end it.
    first_reach: float = 3.0
    reach_range: tuple[float, float] = (0.5, 8.0)
    reach_growth: float = 1.5
    most_failures: int = 8
    # No earlier data checks the very beginning, so there the best of so many guesses is taken.
    guesses_at_the_beginning: int = 6
    # Forwards, the filter starts within this share of the states' sizes, with this multiple of its process noise.
    onward_trust: float = 0.05
    onward_noise: float = 0.5


TUNING = Tuning()


class Mender:
    """Its short fits have elements of length `dt`, and must pass the verdict at the given `stiffness`."""

    def __init__(self, search: SearchState, scales: Scales, dt: float | None, stiffness: float = COMPARED) -> None:
        self._search = search
        self._task = search.soft.task
        self._scales = scales
        self._dt = dt
        self._stiffness = stiffness

    def fit_window(self, start: Start, first: float, last: float, held: bool) -> Stage | None:
        """Fit the samples from `first` to `last`, with the parameters `held` or free. Give None unless it passes."""
        task = self._task.holding(self._task.is_searched & held, start.parameters)
        window = task.window(0, first, last)
        if len(np.unique(window.dataset.times)) < TUNING.fewest_times:
            return None
        # The noise floor of the whole series is the better known.
        window.dataset.memo.update(task.dataset.memo)
        fitter = StageFitter(window, self._search.asked, self._search.run)
        goal = Goal(until=self._stiffness if held else COMPARED, adapts=False)
        try:
            attempt = followed(fitter, start, self._scales, self._dt, SOFT if held else FIRM, goal)
        except NumericalError:
            return None
        return attempt.last if attempt.passes else None

    def extended(self, window: Start, around: Path, first: float, last: float) -> Start:
        """Make a whole trajectory of one that is right from `first` to `last`. Where it cannot grow, `around` stays."""
        search = self._search
        start = Start(window.parameters, [around.joined(window.paths[0], first).joined(around, last)])
        end = self._task.experiments[0].times[-1]
        if last < end:
            handover = max(last - TUNING.lock_on * self._scales.time, first)
            rest = self._task.window(0, handover, end)
            with suppress(NumericalError):
                onward = filter_start(
                    rest, self._scales, start, search.run, search.rng, TUNING.onward_noise, TUNING.onward_trust
                )
                start.paths[0] = start.paths[0].joined(onward.paths[0], (handover + last) / 2)
        return self.grown_backwards(start, first)

    def grown_backwards(self, start: Start, edge: float) -> Start:
        """Replace the trajectory before `edge`, as far back as short fits can follow the data."""
        beginning = self._task.span(self._task.experiments[0])[0]
        time_scale = self._scales.time
        shortest, longest = np.multiply(TUNING.reach_range, time_scale)
        path = start.paths[0]
        reach = TUNING.first_reach * time_scale
        n_failures = 0
        while edge > beginning and n_failures < TUNING.most_failures and self._search.run.may_search:
            is_last = edge - TUNING.reach_growth * reach <= beginning
            first = beginning if is_last else edge - reach
            if is_last and not n_failures:
                guesses = [False] + [True] * (TUNING.guesses_at_the_beginning - 1)
            else:
                guesses = [n_failures % 2 == 1]
            fits = [self._reach_back(Start(start.parameters, [path]), first, edge, at_random) for at_random in guesses]
            if best := min(filter(None, fits), key=lambda stage: stage.cost, default=None):
                grown = best.start.paths[0]
                path = grown.joined(path, min(edge + TUNING.anchor * time_scale / 2, grown.times[-1]))
                edge = first
                reach = min(TUNING.reach_growth * reach, longest)
                n_failures = 0
            else:
                reach = max(reach / 2, shortest)
                n_failures += 1
        if edge > beginning:
            path = start.paths[0].joined(path, edge)
        return Start(start.parameters, [path])

    def _reach_back(self, start: Start, first: float, edge: float, at_random: bool) -> Stage | None:
        """Fit back to `first`, guessing that hidden states rest before `edge` or, `at_random`, do as they do later."""
        path = start.paths[0]
        times = np.linspace(first, edge, 50)
        shift = self._search.rng.uniform(edge - first, max(path.times[-1] - edge, edge - first))
        guess = path.at(times + shift if at_random else np.full(len(times), edge))
        measured = from_data(self._task, [times], start.parameters).paths[0].states
        trial = Path(times, np.where(np.ptp(measured, axis=0) > 0, measured, guess)).joined(path, edge)
        last = edge + TUNING.anchor * self._scales.time
        return self.fit_window(Start(start.parameters, [trial]), first, last, held=True)
