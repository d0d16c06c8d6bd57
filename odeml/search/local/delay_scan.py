"""Finding unknown delays by a scan over whole steps (Schumann-Bischoff, Luther and Parlitz, 2013)."""

import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.penalty.cost import penalty_frame
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.run import Run
from odeml.options.fitting import CostSettings
from odeml.problem.scales import scales_of
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.runtime.parallel import completed


@dataclass(frozen=True)
class Tuning:
    # The first scan tries at most so many delays. They are so many time scales apart, and cannot step over a minimum.
    most_first_tries: int = 200
    stride: float = 0.5
    # So many of its minima are scanned more finely, and so many become starts.
    minima_followed: int = 2
    minima_kept: int = 3
    # Each try is a rough fit: from this damping, to this tolerance, in at most so many iterations at each alpha.
    damping: float = 1e-4
    tolerance: float = 2e-2
    most_iterations: int = 10
    # A delay with no upper bound is scanned up to this share of the series.
    longest_share: float = 1 / 3
    # Starting other processes takes about so many seconds.
    worth_parallel: float = 4.0


TUNING = Tuning()

# The length of each scanned delay, in steps.
Steps = tuple[int, ...]


@dataclass(frozen=True)
class _Axis:
    """The unknown at `place` is scanned over these multiples of the `unit` that makes one step of delay."""

    place: int
    unit: float
    steps: range


@dataclass(frozen=True)
class _RoughFit:
    cost: float
    start: Start
    effort: float = 0.0


def scan_delays(task: Task, settings: CostSettings, start: Start, step: float, run: Run) -> list[Start]:
    """Make rough fits at whole steps of the delays, and give those of the best minima, the best first."""
    places = np.flatnonzero(task.is_delay).tolist()
    axes = [axis for place in places if (axis := _axis(task, start, place, step))]
    if not axes:
        return [start]
    scan = _Scan(task, settings, start, axes, run)
    stride = max(int(TUNING.stride * scales_of(task).time / step + 0.5), 1)
    scan.search(stride)
    scan.record()
    return [scan.fits[steps].start for steps in scan.minima(stride)[: TUNING.minima_kept]]


def _axis(task: Task, start: Start, place: int, step: float) -> _Axis | None:
    """Give None for a delay that is not to be scanned: one with a start and no upper bound, or with no step in them."""
    unknown = task.unknowns[place]
    lower = unknown.parameter.lower
    upper = unknown.parameter.upper
    if upper == np.inf and unknown.start_given:
        return None
    nudge = 1e-3 * (abs(start.parameters[place]) or 1.0)
    nudged = start.parameters.copy()
    nudged[place] += nudge
    # For the usual `x(t - tau)` this slope is 1.
    slope = (np.abs(task.lags(nudged) - task.lags(start.parameters)).max() / nudge).round(9).clip(1e-300)
    unit = step / slope
    span = min(np.ptp(task.span(experiment)) for experiment in task.experiments) / slope
    lowest = max(lower, -span) if np.isfinite(lower) else 0.0
    highest = min(upper, max(lowest, 0) + span * (TUNING.longest_share if upper == np.inf else 1))
    steps = range(int(np.ceil(lowest / unit - 1e-7)), int(np.floor(highest / unit + 1e-7)) + 1)
    return _Axis(place, unit, steps) if steps else None


def _rough_fit(task: Task, settings: CostSettings, start: Start, parameters: Array) -> _RoughFit:
    """Take a few iterations at each alpha, with the delays held."""
    start = replace(start, parameters=parameters)
    fit = PenaltyFit(penalty_frame(task.holding(task.is_delay, parameters), settings, start), Run())
    x = fit.vector()
    if not fit.is_finite(x):
        return _RoughFit(np.inf, start)
    fit.restart(TUNING.damping)
    for alpha in settings.alpha:
        fit.set_alpha(alpha)
        x = fit.descend(x, TUNING.tolerance, TUNING.most_iterations).x
    return _RoughFit(fit.program.cost(x), fit.start(x), fit.run.effort)


class _Scan:
    def __init__(self, task: Task, settings: CostSettings, start: Start, axes: list[_Axis], run: Run) -> None:
        self.fits: dict[Steps, _RoughFit] = {}
        self._task = task
        self._start = start
        self._axes = axes
        self._run = run
        self._fit_at = partial(_rough_fit, task.with_options(start="data", jobs=1), settings, start)
        self._seconds_per_fit = 0.0

    def search(self, stride: int) -> None:
        """Scan at a stride that cannot step over a minimum, and then ever more finely around the best minima."""
        n_axes = len(self._axes)
        most_tries = int(TUNING.most_first_tries ** (1 / min(n_axes, 2)))
        stride = max(stride, max(len(axis.steps) for axis in self._axes) // most_tries)
        coarse = [axis.steps[min(stride, len(axis.steps)) // 2 :: stride] for axis in self._axes]
        if n_axes <= 2:
            self._evaluate(list(product(*coarse)))
        else:
            # A full grid would be too large, so each delay in turn is scanned with the others at their best, twice.
            best = tuple(steps[len(steps) // 2] for steps in coarse)
            for k in [*range(n_axes), *range(n_axes)]:
                self._evaluate([_with_entry(best, k, value) for value in coarse[k]])
                best = self._ranked()[0]
        for centre in self.minima(stride)[: TUNING.minima_followed]:
            self._narrow_down(centre, stride)

    def minima(self, stride: int) -> list[Steps]:
        """List the best try of each minimum, the best first."""
        minima: list[Steps] = []
        for steps in self._ranked():
            if all(np.abs(np.subtract(steps, other)).max() > 2 * stride for other in minima):
                minima.append(steps)
        return minima

    def record(self) -> None:
        """Keep the scan for the result's figure, unless an earlier one has reached a lower cost."""
        tried = sorted(self.fits)
        costs = [self.fits[steps].cost for steps in tried]
        earlier = self._run.details.get("delay_scan")
        if earlier is None or min(costs) <= min(earlier["cost"]):
            delays = {
                self._task.unknowns[axis.place].name: [float(self._parameters(steps)[axis.place]) for steps in tried]
                for axis in self._axes
            }
            self._run.details["delay_scan"] = {"delays": delays, "cost": costs}

    def _narrow_down(self, centre: Steps, width: int) -> None:
        while width > 1 and self._run.may_search:
            width = (width + 1) // 2
            around = [_with_entry(centre, k, centre[k] + side) for k in range(len(centre)) for side in (-width, width)]
            self._evaluate(around)
            tried = [steps for steps in [centre, *around] if steps in self.fits]
            centre = min(tried, key=lambda steps: self.fits[steps].cost)

    def _ranked(self) -> list[Steps]:
        return sorted(self.fits, key=lambda steps: (self.fits[steps].cost, steps))

    def _parameters(self, steps: Steps) -> Array:
        parameters = self._start.parameters.copy()
        for axis, n_steps in zip(self._axes, steps):
            bounds = self._task.unknowns[axis.place].parameter
            parameters[axis.place] = np.clip(n_steps * axis.unit, bounds.lower, bounds.upper)
        return parameters

    def _evaluate(self, candidates: list[Steps]) -> None:
        new = [
            steps
            for steps in dict.fromkeys(candidates)
            if steps not in self.fits and all(n_steps in axis.steps for n_steps, axis in zip(steps, self._axes))
        ]
        # The first two show how long a fit takes, and so whether other processes are worth starting.
        for batch in new[:2], new[2:]:
            is_worth_it = self._seconds_per_fit * len(batch) > TUNING.worth_parallel
            jobs = self._task.options.execution.jobs if is_worth_it else 1
            began = time.monotonic()
            for position, fit in completed(self._fit_at, map(self._parameters, batch), jobs):
                if not self._enter(batch[position], fit):
                    return
            if batch and jobs == 1:
                self._seconds_per_fit = (time.monotonic() - began) / len(batch)

    def _enter(self, steps: Steps, fit: _RoughFit | Exception) -> bool:
        """Keep a fit, and say whether to go on."""
        run = self._run
        self.fits[steps] = _RoughFit(np.inf, self._start) if isinstance(fit, Exception) else fit
        run.effort += self.fits[steps].effort
        run.monitor.title = "scanning delays"
        run.monitor.report(len(self.fits), self.fits[self._ranked()[0]].cost)
        return run.may_search


def _with_entry(steps: Steps, k: int, value: int) -> Steps:
    return (*steps[:k], value, *steps[k + 1 :])
