"""The method `constrained`: collocation, from the start or from the best fits of the search."""

from odeml.errors import OptionError
from odeml.estimators.collocation import MeshRefiner
from odeml.estimators.phases import phased_constraints
from odeml.estimators.run import Run
from odeml.formulation.frame import Frame
from odeml.methods.helpers.exact_starts import best_solution
from odeml.methods.helpers.phases import shot_start
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.solvers.banded import blas_threads


class ConstrainedProblem:
    """Construction runs the whole fit, since only a solution can show which mesh it needs."""

    def __init__(self, task: Task, run: Run) -> None:
        if task.options.solving.solver == "lm":
            raise OptionError("the method 'constrained' needs IPOPT; for a fit without it, use the method 'shooting'")
        self._refiner = MeshRefiner(task, run)
        with blas_threads(0):
            if shot := shot_start(task, run):
                self.frame: Frame = phased_constraints(
                    task, self._refiner.settings, shot.as_start, shot.task.options.cuts.nodes
                )
                self.first = self.solve()
            else:
                self.first = best_solution(task, run, self._refiner.solve)
                self.frame = self._refiner.frame_of(self.first)

    def solve(self) -> Solution:
        return self._refiner.solve_again(self.frame)


def formulate(task: Task, run: Run) -> ConstrainedProblem:
    return ConstrainedProblem(task, run)


def solve(task: Task, run: Run) -> Solution:
    return formulate(task, run).first
