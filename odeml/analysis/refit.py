"""Fitting again from a result, with some parameters held."""

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import OptionError, listing, suggestion
from odeml.estimators.penalty.cost import penalty_frame
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.phases import phased_penalty
from odeml.estimators.run import Run
from odeml.methods.dispatch import solve_task
from odeml.options.method_table import FILTERS
from odeml.options.names import elements
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.facts import has_breaks


def chosen_unknowns(task: Task, names: tuple[str, ...] | None) -> list[int]:
    if task.options.method in FILTERS or task.options.cuts.separate:
        raise OptionError("this needs one minimised cost: fit with the method 'penalty', 'constrained' or 'shooting'")
    free = {unknown.name: k for k, unknown in enumerate(task.unknowns) if task.is_searched[k]}
    if not free:
        raise OptionError("the fit has no free parameter")
    for name in names or ():
        if not elements(name, free):
            raise OptionError(f"'{name}' is not a free parameter; those are {listing(free)}{suggestion(name, free)}")
    return [free[full] for name in names or free for full in elements(name, free)]


class Refitter:
    """Minimises the cost over all but the unknowns `which`. A penalty cost is compiled once."""

    def __init__(self, task: Task, start: Start, which: list[int]) -> None:
        self.task, self.which = task, which
        self._held = np.isin(np.arange(len(task.unknowns)), which)
        self._fit = None
        if task.options.method == "penalty" and not task.is_delay.any() and not has_breaks(task):
            cost = task.options.cost
            fit = PenaltyFit(
                phased_penalty(task, cost, start, 1) if cost.mesh else penalty_frame(task, cost, start), Run()
            )
            self._fit = fit if fit.program.is_least_squares else None

    def at(self, values: Array, start: Start, from_afar: bool = False) -> tuple[float, Start]:
        """Minimise with the held unknowns at `values`; `from_afar` goes through the whole schedule of alpha."""
        parameters = start.parameters.copy()
        parameters[self.which] = values
        start, alphas = Start(parameters, start.paths), self.task.options.cost.alpha
        if (fit := self._fit) is None:
            task = self.task.holding(self._held, parameters).with_options(start=start, alpha=alphas and alphas[-1:])
            solution = solve_task(task, Run())
            return solution.cost, solution.as_start
        hold, x = np.isin(np.arange(fit.program.n), fit.parameter_positions[self.which]), fit.vector(start)
        fit.require_finite(x)
        for alpha in alphas if from_afar else alphas[-1:]:
            fit.set_alpha(alpha)
            fit.restart(1e-7 * alpha)
            x = (outcome := fit.lm(x, 1e-10 if alpha == alphas[-1] else 1e-3, 100, hold)).x
        return outcome.cost, fit.start(x)
