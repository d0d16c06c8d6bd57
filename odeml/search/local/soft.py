"""The local solver `soft`: the penalty cost, on least squares, with ever harder equations."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from odeml.errors import NumericalError
from odeml.estimators.penalty.cost import alpha_of, automatic_settings
from odeml.estimators.resolution import switch_warnings
from odeml.estimators.run import Run
from odeml.inference.check import Check, amplifies_errors
from odeml.options.fitting import CostSettings
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.facts import is_continued, swings
from odeml.search.fits import LocalFit, Request
from odeml.search.local.continuation import Attempt, Goal, followed, resumed
from odeml.search.local.delay_scan import scan_delays
from odeml.search.local.stage import COMPARED, SOFTEST, StageFitter, first_element


@dataclass(frozen=True)
class Tuning:
    # Two fits are in one minimum if their scores or their parameters agree to this share.
    same_share: float = 0.01
    # Beside the parameters the states must agree, to this share of their sizes: on chaos many minima share the former.
    same_states: float = 0.3
    # A fit traces the data if its residuals are below this share of each signal.
    traced_within: float = 0.01
    # Delays are scanned by rough fits at these.
    scan_stiffnesses: tuple[float, ...] = (SOFTEST, 3.0)


TUNING = Tuning()


@dataclass(frozen=True, kw_only=True)
class SoftRequest(Request):
    """Continuation begins at `stiffness`, with elements of length `dt` if that is given.

    The weights follow the start's trajectory if it `has_sizes`. Unknown delays are scanned unless it `has_delays`.
    """

    start: Start
    stiffness: float
    dt: float | None = None
    has_sizes: bool = True
    has_delays: bool = False


class SoftFit(LocalFit):
    kind = "attempt"
    is_soft = True

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt

    @property
    def cost(self) -> float:
        return self.attempt.score

    @property
    def rank(self) -> tuple[bool, float]:
        # The cost of a fit that chatters is that of switches which its grid cannot place, and says nothing.
        return self.is_poor, 0.0 if self.chatters else self.cost

    @property
    def reading(self) -> Reading:
        return self.attempt.last.reading

    @property
    def start(self) -> Start:
        return self.attempt.last.start

    @property
    def is_poor(self) -> bool:
        return not self.attempt.passes

    @property
    def is_doubtful(self) -> bool:
        return self.attempt.is_doubtful or self._may_be_a_saddle

    @property
    def traces_data(self) -> bool:
        # At a low stiffness, or stuck far from the equations, any trajectory does.
        return (
            self.attempt.last.stiffness >= COMPARED and not self.attempt.is_stuck and self.misfit < TUNING.traced_within
        )

    @property
    def check(self) -> Check:
        return self.attempt.last.check

    @cached_property
    def is_chaotic(self) -> bool:
        """Say whether the equations amplify a small error until a single solution loses the data.

        Where the fit traces precise data, weaker growth than the check's will do that too.
        """
        return self.check.pieces > 1 or (self.traces_data and amplifies_errors(self.reading))

    @property
    def chatters(self) -> bool:
        """Say whether it follows the data with values at which a switch turns without end, as dry friction does when
        it sticks. The equations have no solution there, so those that exist elsewhere have biased values."""
        return self.attempt.is_stuck and self.check.has_endless_breaks

    @cached_property
    def misses_a_jump(self) -> bool:
        """Say whether the equations jump along it, which its smooth grid cannot follow."""
        task = self.reading.task
        return "moving switches" in task.features and bool(switch_warnings(task, self.start))

    @property
    def _may_be_a_saddle(self) -> bool:
        """Say whether two parameters that started equal have stayed so, as a symmetry would keep them."""
        task = self.reading.task
        starts = task.starts
        values = self.start.parameters
        shared = [k for k in np.unique(task.slots[0]).tolist() if task.is_searched[k]]
        twins = [(a, b) for a, b in combinations(shared, 2) if starts[a] == starts[b]]
        return any(abs(values[a] - values[b]) < TUNING.same_share / 10 * abs(values[a]) for a, b in twins)

    def is_as_good(self, best: LocalFit) -> bool:
        return self.is_same_minimum(best)

    def is_same_minimum(self, other: LocalFit) -> bool:
        if self.is_poor != other.is_poor:
            return False
        # The constant is for exact data, whose scores are zero but for rounding.
        if abs(self.cost - other.cost) < TUNING.same_share * (other.cost + 0.1):
            return True
        theirs = other.start
        if not (
            np.abs(self.start.parameters - theirs.parameters) < TUNING.same_share * np.abs(theirs.parameters)
        ).all():
            return False
        gaps = np.vstack([ours.at(path.times) - path.states for ours, path in zip(self.start.paths, theirs.paths)])
        return bool((np.sqrt(np.mean(gaps**2, axis=0)) < TUNING.same_states * self.attempt.last.scales.sizes).all())


class SoftSolver:
    """Keeps the weights and the bounds in `asked`, and chooses the rest of the cost's settings itself."""

    kind = SoftFit.kind

    def __init__(self, task: Task, run: Run, asked: CostSettings) -> None:
        self.task = task.as_squares
        self.run = run
        self.scales = scales_of(task)
        self.fitter = StageFitter(self.task, asked, run)
        self._first_dt = first_element(task, self.scales)
        self._goal = Goal(stops_if_suspect=swings(task))

    def solve_each(self, requests: Iterable[SoftRequest]) -> Iterator[tuple[Request, LocalFit | NumericalError]]:
        """Yield each fit with its request. A scan of the delays makes several starts of one request."""
        for request in requests:
            for start in self._with_delays_scanned(request):
                try:
                    fit: LocalFit | NumericalError = SoftFit(self.attempt(replace(request, start=start)))
                except NumericalError as error:
                    fit = error
                yield request, fit

    def attempt(self, request: SoftRequest) -> Attempt:
        scales = self.scales.with_usual_sizes_from(request.start) if request.has_sizes else self.scales
        return followed(self.fitter, request.start, scales, request.dt or self._first_dt, request.stiffness, self._goal)

    def completed(self, fit: SoftFit, however_poor: bool = False) -> Attempt:
        """Go on with an attempt that was stopped as suspect or, `however_poor`, as poor."""
        return resumed(self.fitter, fit.attempt, Goal(however_poor=however_poor))

    def _with_delays_scanned(self, request: SoftRequest) -> list[Start]:
        if request.has_delays or not self.task.is_delay.any() or is_continued(self.task):
            return [request.start]
        assert self._first_dt
        alphas = tuple(map(alpha_of, TUNING.scan_stiffnesses))
        scales = self.scales.with_sizes_from(request.start)
        settings = automatic_settings(self.task, self.fitter.asked, scales, 2 * self._first_dt, alphas)
        return scan_delays(self.task, settings, request.start, self._first_dt / 2, self.run)
