"""Finishing a solution that the search has found, so that the result is never worse than it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from odeml.errors import NumericalError
from odeml.estimators.penalty.cost import alpha_of, automatic_settings, penalty_frame
from odeml.estimators.phases import phased_penalty
from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import Shooting
from odeml.estimators.weights import weights_for
from odeml.formulation.frame import Frame
from odeml.language.rewriting import without_later_values
from odeml.options.names import EVERY, weights_by_name
from odeml.problem.scales import FEWEST_FOR_OWN_NOISE, scales_of
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.continuation import reweighted
from odeml.search.leading import Exact
from odeml.search.shots.driver import Shots

# A Pyomo model's optimum may be worse than the solution that it started from by this much -2 log posterior.
TOLERATED_LOSS = 0.002
# A shot meets a value that is known at a later time, or a state's bound, only nearly, so only a marked loss counts.
TOLERATED_IF_NEAR = 4.0
# It is given up for shooting if it would have more unknowns than this, times the parameters and states that they touch.
MOST_WORK = 4e6
# It has about so many points for each step of a rough integration.
POINTS_PER_STEP = 8
UNUSED_BY_SHOOTING = {"penalty": ("alpha", "dt", "grid", "bounds", "model_weight"), "constrained": ("dt",)}


def plain_weights(task: Task) -> dict[str, float]:
    return weights_by_name("data_weight", task.options.cost.data_weight, dict.fromkeys(task.model.columns, 1.0))


def floor_weights(task: Task) -> dict[str, float]:
    return weights_for(task, task.options.cost, scales_of(task))["data_weight"]


def penalty_frame_around(task: Task, exact: Exact, stiffness: float) -> Frame:
    """Write the penalty cost on the mesh that the integrator finds for a solution."""
    asked, start = task.options.cost, exact.start
    scales = scales_of(task).with_sizes_from(start)
    if not exact.is_poor:
        # A jump passes for noise in a column's floor, so even a few residuals tell more.
        scales = reweighted(task.as_squares, scales, exact.fitted, FEWEST_FOR_OWN_NOISE)
    settings = automatic_settings(task, asked, scales, None, (asked.alpha or (alpha_of(stiffness),))[-1:])
    if exact.shots and settings.data_weight != exact.shots.shooting.weights and len(task.model.observables) > 1:
        start = exact.shots.finish({str(column): weight for column, weight in settings.data_weight.items()})
    if "memory" in task.features:
        return penalty_frame(task, replace(settings, dt=scales.fast_time / 4), start)
    return phased_penalty(task, replace(settings, mesh="steps"), start, exact.nodes)


def by_shooting(task: Task, run: Run, exact: Exact) -> Solution:
    start, weights, reached = exact.start, task.options.cost.data_weight, None
    if shots := exact.shots:
        shots.record_way()
        start = shots.finished_start
        weights = dict(shots.shooting.weights.items()) if task.options.method == "penalty" else weights
        # A shot takes a limit for a square where no noise is stated.
        is_near = any(task.dataset.sides(o.column).any() and not o.states_noise for o in task.model.observables)
        reached = None if is_near else replace(shots.outcome, reason=run.monitor.stop_reason() or shots.outcome.reason)
    posed = task.with_options(nodes=exact.nodes, data_weight=weights)
    if not (shots and shots.shooting.later):
        solution = Shooting(posed, run, start).fit(True, reached)
    else:
        # The first states stand in for the later values, since meeting those exactly is what did worse.
        shooting = Shooting(
            replace(posed, model=without_later_values(task.model, task.span(task.experiments[0])[0])), run, start
        )
        shooting.always_held[[e * shooting.n_states + k for e, k, _ in shots.shooting.later]] = True
        solution = replace(shooting.fit(True, reached), task=posed)
        solution.details["nearly_met"] = list(
            dict.fromkeys(f"{task.model.state_names[k]}({t:g})" for _, k, t in shots.shooting.later)
        )
    if task.options.method != "shooting":
        solution.details["finished_by"] = "shooting"
        # A program that reads the settings of the method that it asked for still finds their keys.
        solution.settings = dict.fromkeys(UNUSED_BY_SHOOTING.get(task.options.method, ())) | solution.settings
    return solution


def _suits_pyomo(task: Task, run: Run, shots: Shots) -> bool:
    n = len(task.model.states)
    n_unknowns = n * len(task.experiments) * (POINTS_PER_STEP * shots.minima.best.most_steps + 5 * task.most_times)
    work = n_unknowns * (n + task.is_free.sum())
    return "memory" not in task.features and work < MOST_WORK * min(1.0, run.monitor.seconds_until(1.0) / 30)


def _is_as_good(solution: Solution, shots: Shots) -> bool:
    given = solution.settings["data_weight"]
    weights = weights_by_name(
        "data_weight", given if isinstance(given, dict) else {EVERY: given}, plain_weights(solution.task)
    )
    is_near = shots.shooting.later or shots.minima.best.first.is_pressed
    return not shots.is_better_than(solution.as_start, weights, TOLERATED_IF_NEAR if is_near else TOLERATED_LOSS)


def never_worse(task: Task, run: Run, exact: Exact, *solvers: Callable[[], Solution]) -> Solution:
    """Give what the first of the `solvers` makes of the solution that is no worse.

    Failing all, finish it by shooting.
    """
    if not exact.shots:
        return solvers[0]()
    for solve in solvers:
        if _suits_pyomo(task, run, exact.shots):
            exact.shots.record_way()
            with suppress(NumericalError):
                if not (solution := solve()).reason and _is_as_good(solution, exact.shots):
                    return solution
    return by_shooting(task, run, exact)
