"""Fitting delays continuously, although one Pyomo model holds only for a short interval of each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.penalty.cost import penalty_frame
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.run import Run
from odeml.language.expressions import names_in
from odeml.options.fitting import CostSettings
from odeml.problem.start import Start
from odeml.problem.task import Task


def _limits(task: Task) -> tuple[Array, Array]:
    """Give the bounds of the unknowns. What sets the delay of a state stays at zero or above."""
    of_states = names_in("parameter", *(delay.lag for delay in task.model.delays if delay.symbol.kind == "state"))
    parameters = [unknown.parameter for unknown in task.unknowns]
    lower = [max(own.lower, 0.0) if own.name in of_states else own.lower for own in parameters]
    return np.array(lower), np.array([own.upper for own in parameters])


def settle_delays(
    task: Task, settings: CostSettings, start: Start, run: Run, solve: Callable[[PenaltyFit, Array], Array]
) -> PenaltyFit:
    """Fit with the delays free, in the intervals on both sides of the start and in any that the fit moves on to.

    Returns the best, with its solution stored in its Pyomo model.
    """
    waiting, tried = [start], dict[bytes, tuple[float, PenaltyFit]]()
    while waiting and len(tried) < 8 * task.is_delay.sum() + 12 and not (tried and run.monitor.stop_reason()):
        frame = penalty_frame(task, settings, start := waiting.pop())
        if (key := frame.lag_limits[0].round(12).tobytes()) in tried:
            continue
        fit = PenaltyFit(frame, run)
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
            moved = np.where(pressing, moved.clip(*_limits(task)), found.parameters)
            waiting.append(replace(found, parameters=moved))
    return min(tried.values(), key=lambda pair: pair[0])[1]
