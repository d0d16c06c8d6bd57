"""The search's best solution at full accuracy, with each column weighed by the noise that its residuals show."""

from dataclasses import dataclass, replace

from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import Shooting
from odeml.estimators.shooting.single import SingleShooting
from odeml.estimators.weights import STALE_NOISE, column_weights, reweighted
from odeml.problem.rows import Reading
from odeml.problem.scales import FEWEST_FOR_OWN_NOISE, Scales
from odeml.problem.solution import Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.fits import LocalFit
from odeml.search.local.nodes import NodesFit
from odeml.search.local.shots import ShotFit
from odeml.search.loop import Search
from odeml.solvers.monitor import Outcome


@dataclass(frozen=True)
class Tuning:
    # The weights and the fit are updated in turn, at most so often.
    most_rounds: int = 20
    # The estimates of a poor fit depend much on the weights, so there they follow the residuals to this logarithm, and
    # as soon as each column has so many more values than there are unknowns that could fit it exactly.
    stale_if_poor: float = 0.003
    spare_values: int = 4
    # A shot has not converged if it was cut short in a leg that gained more than this much -2 log posterior.
    still_falling: float = 0.02


TUNING = Tuning()


@dataclass(frozen=True)
class Optimum:
    """`fit` is the optimum with the `weights`, which follow from `scales` and which `shooting` has now.

    A shot has the `first` shot that found its minimum. A fit by nodes has multiple shooting's own `solution`.
    """

    task: Task
    fit: LocalFit
    scales: Scales
    weights: dict[str, float]
    shooting: SingleShooting
    first: LocalFit
    solution: Solution | None = None

    @property
    def start(self) -> Start:
        return self.fit.start

    @property
    def nodes(self) -> int | None:
        return self.fit.nodes if isinstance(self.fit, NodesFit) else 1

    def loss_of(self, reading: Reading) -> float:
        """Give how much -2 log posterior another trajectory has above this one's."""
        return self.shooting.cost_of(reading) - self.shooting.cost_of(self.fit.reading)

    def outcome(self, run: Run) -> Outcome:
        """Say how the last shot ended."""
        assert isinstance(self.fit, ShotFit)
        shot = self.fit.shot
        reason = run.monitor.stop_reason()
        if reason is None and shot.last_gain > TUNING.still_falling:
            reason = f"the cost still fell after {shot.iterations} iterations"
            if limit := run.monitor.time_limit:
                reason += f", within the time limit of {limit:g} s"
        return Outcome(shot.values, shot.cost, shot.iterations, reason)

    def record_way(self, run: Run) -> None:
        """Begin the run's stages with the shot that first found this minimum."""
        run.stages = []
        if not isinstance(self.fit, ShotFit):
            return
        first = self.first if isinstance(self.first, ShotFit) else self.fit
        values, cost = first.shot.origin
        run.record("start", None, 0, cost, 0.0)
        run.note_parameters(self.task, self.shooting.unknowns(values))
        n_iterations = first.shot.iterations + (0 if first is self.fit else self.fit.shot.iterations)
        if not (first.has_moved or self.fit.has_moved):
            n_iterations = 0
        run.record("trust-region", None, n_iterations, min(self.fit.cost, first.cost), first.effort)
        run.note_parameters(self.task, self.shooting.unknowns(self.fit.shot.values))


def weighed_optimum(search: Search) -> Optimum:
    """Fit again with the weights that the residuals call for, until those agree with the fit.

    The search weighs a column by its noise floor, for which a jump or a sharp peak passes as noise.
    """
    task = search.task
    best = search.best
    optimum = Optimum(task, best.fit, search.scales, column_weights(task), search.shooting, best.first)
    fewest = FEWEST_FOR_OWN_NOISE
    stale = STALE_NOISE
    if best.fit.is_poor:
        fewest = min(fewest, search.shooting.n + TUNING.spare_values)
        stale = TUNING.stale_if_poor
    for n_rounds in range(TUNING.most_rounds):
        scales = reweighted(task.as_squares, optimum.scales, optimum.fit.reading.fitted, fewest, stale)
        weights = column_weights(task, scales)
        if n_rounds and (weights == optimum.weights or search.run.monitor.stop_reason()):
            break
        search.shooting.weights = weights
        optimum = _refitted(search, replace(optimum, scales=scales, weights=weights))
    return optimum


def _refitted(search: Search, optimum: Optimum) -> Optimum:
    if isinstance(optimum.fit, ShotFit):
        is_late = search.run.monitor.stop_reason()
        return optimum if is_late else replace(optimum, fit=search.shots.polished(optimum.fit))
    solution = Shooting(posed_for_shooting(optimum), search.run, optimum.start).fit(warm=True)
    fit = NodesFit(search.cost_of(solution.reading), solution.reading, solution.as_start, optimum.nodes)
    return replace(optimum, fit=fit, solution=solution)


def posed_for_shooting(optimum: Optimum) -> Task:
    """Pose the task for multiple shooting, which by itself weighs all columns alike."""
    task = optimum.task
    weights = optimum.weights if task.options.method == "penalty" else task.options.cost.data_weight
    return task.with_options(nodes=optimum.nodes, data_weight=weights)
