"""Unknown delays, in the two steps of the 2013 paper: a scan over whole steps, then a continuous fit."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from odeml.formulation.task import Task
from odeml.methods.continuation import Continuation
from odeml.methods.frames import penalty_frame
from odeml.methods.run import Run
from odeml.methods.scales import scales_of
from odeml.methods.starts import Start
from odeml.parallel import completed
from odeml.vectorized import Array

MOST_FIRST_TRIES, MINIMA_FOLLOWED = 200, 2
# Starting other processes takes about this long, in seconds.
WORTH_PARALLEL = 4.0

Steps = tuple[int, ...]


def _rough_fit(task: Task, start: Start, parameters: Array) -> tuple[float, Start, float]:
    """A few iterations at each alpha, with the delays held. Gives the cost, the fit and the effort."""
    start, task = replace(start, parameters=parameters), task.holding(task.is_delay, parameters)
    fit = Continuation(penalty_frame(task, start), Run())
    if not fit.is_finite(x := fit.vector()):
        return np.inf, start, 0.0
    fit.restart(1e-4)
    for alpha in task.options.alpha:
        fit.set_alpha(alpha)
        x = fit.descend(x, 2e-2, 10).x
    return fit.program.cost(x), fit.start(x), fit.run.effort


class _Scan:
    def __init__(self, task: Task, start: Start, step: float, run: Run) -> None:
        self.task, self.start, self.run = task, start, run
        self.which, self.units, self.ranges = [], [], []
        self.found: dict[Steps, tuple[float, Start, float]] = {}
        self._seconds = 0.0
        span = min(np.ptp(task.span(experiment)) for experiment in task.experiments)
        for k in np.flatnonzero(task.is_delay):
            unknown, nudged = task.unknowns[k], start.parameters.copy()
            nudged[k] += (h := 1e-3 * (abs(nudged[k]) or 1.0))
            # How much of the parameter makes one step of delay; for the usual `x(t - tau)`, the step itself.
            unit = step / (np.abs(task.lags(nudged) - task.lags(start.parameters)).max() / h).round(9).clip(1e-300)
            lower, upper = unknown.parameter.lower, unknown.parameter.upper
            if upper == np.inf and unknown.start_given:
                continue
            upper = min(upper, max(lower, 0) + unit * span / step / (3 if upper == np.inf else 1))
            if steps := range(int(np.ceil(max(lower, 0) / unit - 1e-7)), int(upper / unit + 1e-7) + 1):
                self.which.append(k)
                self.units.append(unit)
                self.ranges.append(steps)

    def parameters(self, steps: Steps) -> Array:
        parameters = self.start.parameters.copy()
        for k, n, unit in zip(self.which, steps, self.units):
            parameters[k] = np.clip(
                n * unit, self.task.unknowns[k].parameter.lower, self.task.unknowns[k].parameter.upper
            )
        return parameters

    def evaluate(self, candidates: list[Steps]) -> None:
        new = [
            c for c in dict.fromkeys(candidates) if c not in self.found and all(map(range.__contains__, self.ranges, c))
        ]
        fit = partial(_rough_fit, self.task.with_options(start="data", jobs=1), self.start)
        for batch in new[:2], new[2:]:
            jobs, began = self.task.options.jobs if self._seconds * len(batch) > WORTH_PARALLEL else 1, time.monotonic()
            for position, result in completed(fit, map(self.parameters, batch), jobs):
                self.found[batch[position]] = (np.inf, self.start, 0.0) if isinstance(result, Exception) else result
                self.run.effort += self.found[batch[position]][2]
                self.run.monitor.title = "scanning delays"
                if self.run.monitor.report(len(self.found), self.found[self.ranked()[0]][0]) or not self.run.may_search:
                    return
            self._seconds = (time.monotonic() - began) / len(batch) if batch and jobs == 1 else self._seconds

    def ranked(self) -> list[Steps]:
        return sorted(self.found, key=lambda steps: (self.found[steps][0], steps))

    def search(self, stride: int) -> None:
        """First at a stride that cannot step over a minimum, then ever finer around the best minima."""
        n = len(self.ranges)
        stride = max(stride, max(map(len, self.ranges)) // int(MOST_FIRST_TRIES ** (1 / min(n, 2))), 1)
        coarse = [steps[min(stride, len(steps)) // 2 :: stride] for steps in self.ranges]
        if n <= 2:
            self.evaluate(list(product(*coarse)))
        for axis in [*range(n)] * (2 if n > 2 else 0):
            best = self.ranked()[0] if self.found else tuple(steps[len(steps) // 2] for steps in coarse)
            self.evaluate([(*best[:axis], value, *best[axis + 1 :]) for value in coarse[axis]])
        minima: list[Steps] = []
        for steps in self.ranked():
            if len(minima) < MINIMA_FOLLOWED and all(np.abs(np.subtract(steps, m)).max() > 2 * stride for m in minima):
                minima.append(steps)
        for centre in minima:
            width = stride
            while width > 1 and self.run.may_search:
                width = (width + 1) // 2
                around = [
                    (*centre[:a], centre[a] + side * width, *centre[a + 1 :]) for a in range(n) for side in (-1, 1)
                ]
                self.evaluate(around)
                centre = min((c for c in [centre, *around] if c in self.found), key=lambda c: self.found[c][0])


def scan_delays(task: Task, start: Start, step: float, run: Run) -> list[Start]:
    """Rough fits at whole steps of the delays, the best of each minimum first. The task's settings are complete."""
    scan = _Scan(task, start, step, run)
    if not scan.which:
        return [start]
    stride = max(int(scales_of(task).time / 2 / step + 0.5), 1)
    scan.search(stride)
    names, ordered = [task.unknowns[k].name for k in scan.which], sorted(scan.found)
    costs = [scan.found[c][0] for c in ordered]
    if min(costs) <= min(run.details.get("delay_scan", {"cost": costs})["cost"]):
        delays = {name: [float(scan.parameters(c)[k]) for c in ordered] for name, k in zip(names, scan.which)}
        run.details["delay_scan"] = {"delays": delays, "cost": costs}
    best: list[Steps] = []
    for steps in scan.ranked():
        if all(np.abs(np.subtract(steps, other)).max() > 2 * stride for other in best):
            best.append(steps)
    return [scan.found[steps][1] for steps in best[:3]]


def settle_delays(task: Task, start: Start, run: Run, solve: Callable[[Continuation, Array], Array]) -> Continuation:
    """Fit with the delays free, in the intervals on both sides of the start and in any that the fit moves on to.

    Returns the best, with its solution stored in its Pyomo model.
    """
    waiting, tried = [start], dict[bytes, tuple[float, Continuation]]()
    while waiting and len(tried) < 8 * task.is_delay.sum() + 12 and not (tried and run.monitor.stop_reason()):
        frame = penalty_frame(task, start := waiting.pop())
        if (key := frame.lag_limits[0].round(12).tobytes()) in tried:
            continue
        fit = Continuation(frame, run)
        fit.require_finite(x := fit.vector())
        fit.store(x := solve(fit, x))
        tried[key] = fit.program.cost(x), fit
        found, positions = fit.start(x), fit.parameter_positions
        low, high = (fit.variables.to_natural(limit)[positions] for limit in (fit.program.lower, fit.program.upper))
        with np.errstate(invalid="ignore"):
            slack = np.where(task.is_delay, 1e-6 * (high - low), 0.0)
        pressing = task.is_delay * (1.0 * (found.parameters >= high - slack) - (found.parameters <= low + slack))
        if pressing.any():
            moved = found.parameters + 1e4 * slack * pressing
            limits = np.array(
                [
                    [max(u.parameter.lower, 0) if d else -np.inf, u.parameter.upper]
                    for u, d in zip(task.unknowns, task.is_delay)
                ]
            )
            waiting.append(replace(found, parameters=np.where(pressing, moved.clip(*limits.T), found.parameters)))
    return min(tried.values(), key=lambda pair: pair[0])[1]
