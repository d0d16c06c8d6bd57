"""Finding unknown delays by a scan over whole steps (Schumann-Bischoff, Luther and Parlitz, 2013)."""

import time
from dataclasses import replace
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
from odeml.search.tuning import (
    DELAY_STRIDE,
    DELAYS_KEPT,
    MINIMA_FOLLOWED,
    MOST_FIRST_TRIES,
    SCAN_DAMPING,
    SCAN_ITERATIONS,
    SCAN_TOLERANCE,
    SPANS_PER_DELAY,
    WORTH_PARALLEL,
)

Steps = tuple[int, ...]


def _rough_fit(task: Task, settings: CostSettings, start: Start, parameters: Array) -> tuple[float, Start, float]:
    """Take a few iterations at each alpha, with the delays held, and give the cost, the fit and the effort."""
    start, task = replace(start, parameters=parameters), task.holding(task.is_delay, parameters)
    fit = PenaltyFit(penalty_frame(task, settings, start), Run())
    if not fit.is_finite(x := fit.vector()):
        return np.inf, start, 0.0
    fit.restart(SCAN_DAMPING)
    for alpha in settings.alpha:
        fit.set_alpha(alpha)
        x = fit.descend(x, SCAN_TOLERANCE, SCAN_ITERATIONS).x
    return fit.program.cost(x), fit.start(x), fit.run.effort


class _Scan:
    def __init__(self, task: Task, settings: CostSettings, start: Start, step: float, run: Run) -> None:
        self.task, self.settings, self.start, self.run = task, settings, start, run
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
            upper = min(upper, max(lower, 0) + unit * span / step / (SPANS_PER_DELAY if upper == np.inf else 1))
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
        fit = partial(_rough_fit, self.task.with_options(start="data", jobs=1), self.settings, self.start)
        for batch in new[:2], new[2:]:
            jobs, began = (
                self.task.options.execution.jobs if self._seconds * len(batch) > WORTH_PARALLEL else 1,
                time.monotonic(),
            )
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
        """Scan first at a stride that cannot step over a minimum, then ever finer around the best minima."""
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


def scan_delays(task: Task, settings: CostSettings, start: Start, step: float, run: Run) -> list[Start]:
    """Make rough fits at whole steps of the delays, the best of each minimum first."""
    scan = _Scan(task, settings, start, step, run)
    if not scan.which:
        return [start]
    stride = max(int(DELAY_STRIDE * scales_of(task).time / step + 0.5), 1)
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
    return [scan.found[steps][1] for steps in best[:DELAYS_KEPT]]
