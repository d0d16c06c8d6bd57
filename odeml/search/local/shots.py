"""The local solver `shot`: single shooting from many starts, side by side on several cores when that pays."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.estimators.shooting.descent import Limits
from odeml.estimators.shooting.single import SingleShooting
from odeml.problem.rows import Reading
from odeml.problem.start import Start
from odeml.runtime.parallel import Helpers
from odeml.search.fits import LocalFit, Request
from odeml.search.local.shot import EXACT, FINE, Shooter, Shot, ShotOrder
from odeml.search.starts import start_grids


@dataclass(frozen=True)
class Tuning:
    """Effort is in rough seconds, as a Run counts them."""

    # An integration is given up after so many steps, so many more for each sample, and so many times the best shot's.
    fewest_steps: int = 1500
    steps_per_sample: int = 20
    steps_over_best: int = 6
    # A start that was not drawn at random gets so many in place of the first.
    generous_steps: int = 100_000
    # Without a time limit, one shot may spend this much effort.
    most_effort: float = 30.0
    # With one, shots end at this share of it.
    time_share: float = 0.8
    # A start is proposed before the results of so many earlier ones are known. They can then run side by side, and
    # the answer is the same on any number of cores.
    lookahead: int = 8
    # Other processes are started once this much effort has been spent.
    worth_parallel: float = 2.0
    # Two shots are in one place if their values agree to this share, and in two if they are so many errors apart.
    same_place: float = 1e-3
    distinct_errors: float = 3.0


TUNING = Tuning()


@dataclass(frozen=True, kw_only=True)
class ShotRequest(Request):
    """The shot starts from the first of `starts` that can be integrated. A `generous` one may take many more steps."""

    starts: list[Array]
    is_generous: bool = False
    grows_horizon: bool = False
    most_effort: float | None = None


class ShotFit(LocalFit):
    kind = "shot"

    def __init__(self, shooting: SingleShooting, shot: Shot, effort: float) -> None:
        self.shooting = shooting
        self.shot = shot
        self.effort = effort

    @property
    def cost(self) -> float:
        return self.shot.cost

    @property
    def has_moved(self) -> bool:
        """Say whether the shot has left its start. A new noise alone does not count, unless nothing else is free."""
        is_moved = self.shot.values != self.shot.origin[0]
        return bool(is_moved.any() if self._is_noise.all() else is_moved[~self._is_noise].any())

    @property
    def _is_noise(self) -> Array:
        shooting = self.shooting
        return np.append(shooting.task.is_noise[shooting.free], np.zeros(len(shooting.firsts), bool))

    @cached_property
    def reading(self) -> Reading:
        shooting = self.shooting
        if self.shot.fitted is not None:
            return Reading(shooting.task, shooting.unknowns(self.shot.values), self.shot.fitted, self.shot.paths)
        shooting.evaluate(self.shot.values, EXACT)
        return shooting.reading(self.shot.values)

    @cached_property
    def start(self) -> Start:
        return self.shooting.as_start(self.shot.values, start_grids(self.shooting.task), EXACT)

    def is_same_minimum(self, other: LocalFit) -> bool:
        """Shots along one flat valley are in one minimum.

        So are those that differ only in their noise, since the noise of exact data shrinks without end.
        """
        if not isinstance(other, ShotFit):
            return super().is_same_minimum(other)
        is_near = np.abs(self.shot.values - other.shot.values) <= TUNING.same_place * np.abs(self.shot.values)
        if (is_near | self._is_noise).all():
            return True
        # Only among the good ones does it matter whether equal costs are in different places.
        is_good = self.shot.fitted is not None
        return super().is_same_minimum(other) and not (is_good and self.differs_from(other).any())

    @np.errstate(all="ignore")
    def differs_from(self, other: "ShotFit") -> Array:
        """Mark the values that are several standard errors apart, on the log scale where they have one sign."""
        ours = self.shot.values
        theirs = other.shot.values
        plain = np.abs(ours - theirs) / np.maximum(self._errors, other._errors)
        relative_errors = np.maximum(self._errors / np.abs(ours), other._errors / np.abs(theirs))
        on_log_scale = np.abs(np.log(ours / theirs)) / relative_errors
        return np.where(ours * theirs > 0, on_log_scale, plain) > TUNING.distinct_errors

    @cached_property
    def _errors(self) -> Array:
        """Give the standard errors, which are huge along a flat direction."""
        curvature = self.shot.curvature
        with np.errstate(all="ignore"):
            units = np.sqrt(curvature.diagonal()) + 1e-150
            scaled = curvature / np.outer(units, units) + 1e-10 * np.eye(len(units))
            return np.sqrt(np.abs(np.linalg.inv(scaled).diagonal())) / units


class ShotSolver:
    """`best` is the shot of least cost so far, which later ones must come near to be worth going on with."""

    kind = ShotFit.kind

    def __init__(self, shooting: SingleShooting, limits: Limits, run: Run) -> None:
        self.shooting = shooting
        self.limits = limits
        self.run = run
        self.best: Shot | None = None
        self._effort = 0.0
        self._shooter = Shooter(shooting.task, shooting.weights, limits, shooting)

    @property
    def has_time(self) -> bool:
        monitor = self.run.monitor
        return not monitor.interrupted and monitor.used_share <= TUNING.time_share

    def solve_each(self, requests: Iterable[ShotRequest]) -> Iterator[tuple[Request, LocalFit | NumericalError]]:
        """Yield each fit with its request, in the order of the requests."""
        requests = iter(requests)
        waiting: deque[tuple[ShotRequest, ShotOrder]] = deque()
        running: deque[Callable[[], Any]] = deque()
        with Helpers(
            self._shooter, self.shooting.task.options.execution.jobs, TUNING.lookahead, self._is_interrupted
        ) as helpers:
            while True:
                for request in islice(requests, TUNING.lookahead - len(waiting)):
                    waiting.append((request, self._order(request)))
                if not waiting:
                    return
                if self._effort > TUNING.worth_parallel and len(waiting) == TUNING.lookahead:
                    helpers.call_up()
                for _, order in islice(waiting, len(running), None):
                    running.append(helpers.submit(order, self._is_interrupted))
                request, _ = waiting.popleft()
                if (answer := running.popleft()()) is None:
                    return
                fit = self._fit(*answer)
                if isinstance(fit, ShotFit) and not fit.has_moved and self._is_interrupted() and self.run.has_moved:
                    return  # a start is no fit, and must not outrank one
                self.run.has_moved |= isinstance(fit, ShotFit) and fit.has_moved
                yield request, fit

    def polished(self, fit: ShotFit) -> ShotFit:
        """Go on from a fit to full accuracy, with the weights that `shooting` has now."""
        monitor = self.run.monitor
        order = self._order(ShotRequest(name="polish", starts=[fit.shot.values], is_generous=True))
        # A third of the time that shots leave, since the Pyomo model and the error bars are still to come.
        deadline = time.time() + monitor.seconds_until((1 + 2 * TUNING.time_share) / 3)
        shot, effort = self._shooter(
            replace(order, precision=FINE, deadline=deadline, least_cost=np.inf), self._is_interrupted
        )
        return fit if isinstance(shot, NumericalError) else ShotFit(self.shooting, shot, effort)

    def _order(self, request: ShotRequest) -> ShotOrder:
        monitor = self.run.monitor
        most_steps = TUNING.generous_steps if request.is_generous else TUNING.fewest_steps
        most_steps += TUNING.steps_per_sample * self.shooting.task.most_times
        if self.best:
            most_steps = max(most_steps, TUNING.steps_over_best * self.best.most_steps)
        return ShotOrder(
            starts=[values.clip(self.limits.lower, self.limits.upper) for values in request.starts],
            least_cost=self.best.cost if self.best else np.inf,
            most_steps=most_steps,
            most_effort=request.most_effort or (np.inf if monitor.time_limit else TUNING.most_effort),
            deadline=time.time() + monitor.seconds_until(TUNING.time_share),
            grows_horizon=request.grows_horizon,
        )

    def _fit(self, shot: Shot | NumericalError, effort: float) -> ShotFit | NumericalError:
        self._effort += effort
        self.run.effort += effort
        if isinstance(shot, NumericalError):
            return shot
        if self.best is None or shot.cost < self.best.cost:
            self.best = shot
        return ShotFit(self.shooting, shot, effort)

    def _is_interrupted(self) -> bool:
        return self.run.monitor.interrupted
