"""The method `constrained`: collocation, from the start that the user names or from the search's best fit."""

from odeml.errors import OptionError
from odeml.estimators.collocation import MeshRefiner
from odeml.estimators.phases import phased_constraints
from odeml.estimators.run import Run
from odeml.formulation.frame import Frame
from odeml.inference.verdict import verdict_on
from odeml.methods.finishing.from_soft_fits import Candidate, best_of, from_soft_fits
from odeml.methods.finishing.optimum import Optimum, weighed_optimum
from odeml.methods.finishing.pipeline import finished
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.entry import searched
from odeml.search.facts import can_shoot, has_breaks, has_many_samples, is_automatic, is_continued, swings
from odeml.search.starts import requested_start, start_grids
from odeml.solvers.threads import one_blas_thread


class ConstrainedProblem:
    """Construction runs the whole fit, since only a solution can show which mesh it needs.

    `first` is that fit, and `frame` its Pyomo model. Unless it `needs_frame`, shooting may finish the fit instead.
    """

    def __init__(self, task: Task, run: Run, needs_frame: bool) -> None:
        if task.options.solving.solver == "lm":
            raise OptionError("the method 'constrained' needs IPOPT; for a fit without it, use the method 'shooting'")
        self._task = task
        self._run = run
        self._refiner = MeshRefiner(task, run)
        with one_blas_thread():
            self.first = self._fit(needs_frame)

    @property
    def frame(self) -> Frame:
        return self._refiner.frame_of(self.first)

    def solve(self) -> Solution:
        return self._refiner.solve_again(self.frame)

    def _fit(self, needs_frame: bool) -> Solution:
        run = self._run
        candidates = []
        if direct := self._straight_from_start():
            is_improved = is_continued(self._task) and not direct.reason
            if is_improved or _is_trustworthy(direct) or not run.may_search:
                return direct
            candidates.append(Candidate(direct, run.stages))
        search = searched(self._task, run)
        if search.best.fit.is_soft:
            solution = from_soft_fits(search, lambda start: self._refiner.solve(start, warm=True))
        elif needs_frame:
            solution = self._around(weighed_optimum(search))
        else:
            solution = finished(search, [self._around])
        return best_of([*candidates, Candidate(solution, run.stages)], run) if candidates else solution

    def _straight_from_start(self) -> Solution | None:
        """Solve from a start that the user names, where collocation is likely to get there by itself."""
        task = self._task
        if is_automatic(task) or has_breaks(task):
            return None
        is_warm = is_continued(task)
        if is_warm and can_shoot(task) and not (swings(task) and has_many_samples(task)):
            return None  # a shot gets there for less, and finds the mesh
        if not is_warm and (has_many_samples(task) or not task.is_plain or task.is_delay.any()):
            return None
        return self._refiner.solve(requested_start(task, start_grids(task), self._run), is_warm)

    def _around(self, optimum: Optimum) -> Solution:
        """Solve on the mesh of the integrator's steps or, for a delay or a chosen `dt`, on one that is refined."""
        task = self._task
        if "memory" in task.features or (task.options.cost.dt and not has_breaks(task)):
            return self._refiner.solve(optimum.start, warm=True)
        frame = phased_constraints(task, self._refiner.settings, optimum.start, optimum.nodes)
        return self._refiner.solve_again(frame)


def _is_trustworthy(solution: Solution) -> bool:
    verdict = verdict_on(solution)
    is_flat = solution.uncertainty is None or solution.uncertainty.undetermined.any()
    return not (solution.reason or verdict.poor or verdict.doubtful or solution.on_bound.any() or is_flat)


def formulate(task: Task, run: Run) -> ConstrainedProblem:
    return ConstrainedProblem(task, run, needs_frame=True)


def solve(task: Task, run: Run) -> Solution:
    return ConstrainedProblem(task, run, needs_frame=False).first
