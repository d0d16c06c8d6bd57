"""The method `constrained`: collocation, from the start or from the best fits of the search."""

from odeml.errors import OptionError
from odeml.estimators.collocation import MeshRefiner
from odeml.estimators.phases import phased_constraints
from odeml.estimators.run import Run
from odeml.formulation.frame import Frame
from odeml.methods.helpers.exact_fits import never_worse, plain_weights
from odeml.methods.helpers.exact_starts import best_solution
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.leading import Lead
from odeml.search.nodes import has_breaks
from odeml.solvers.threads import one_blas_thread


class ConstrainedProblem:
    """Construction runs the whole fit, since only a solution can show which mesh it needs."""

    def __init__(self, task: Task, run: Run, lead: Lead) -> None:
        self._refiner, exact = MeshRefiner(task, run), lead.exact
        with one_blas_thread():
            is_smooth = "memory" in task.features or (task.options.cost.dt and not has_breaks(task))
            if exact and not is_smooth:
                self.frame: Frame = phased_constraints(task, self._refiner.settings, exact.start, exact.nodes)
                self.first = self.solve()
            else:
                solve = self._refiner.solve
                self.first = solve(exact.start, True) if exact else best_solution(task, run, solve, lead)
                self.frame = self._refiner.frame_of(self.first)

    def solve(self) -> Solution:
        return self._refiner.solve_again(self.frame)


def _lead(task: Task, run: Run) -> Lead:
    if task.options.solving.solver == "lm":
        raise OptionError("the method 'constrained' needs IPOPT; for a fit without it, use the method 'shooting'")
    return Lead(task, run, plain_weights(task))


def formulate(task: Task, run: Run) -> ConstrainedProblem:
    return ConstrainedProblem(task, run, _lead(task, run))


def solve(task: Task, run: Run) -> Solution:
    if exact := (lead := _lead(task, run)).exact:
        return never_worse(task, run, exact, lambda: ConstrainedProblem(task, run, lead).first)
    return ConstrainedProblem(task, run, lead).first
