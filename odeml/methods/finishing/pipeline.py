"""How every method finishes a solution that the search has found: weigh, formulate, solve, check, and fall back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import Shooting
from odeml.inference.check import checked
from odeml.language.rewriting import without_later_values
from odeml.methods.finishing.optimum import Optimum, posed_for_shooting, weighed_optimum
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.local.nodes import with_best_noise
from odeml.search.local.shots import ShotFit
from odeml.search.loop import Search


@dataclass(frozen=True)
class Tuning:
    # A Pyomo model's optimum may be worse than the search's by this much -2 log posterior.
    tolerated_loss: float = 0.002
    # A shot meets a value that is known at a later time, or a state's bound, only nearly, so there it may lose this.
    tolerated_if_near: float = 4.0
    # A Pyomo model is too large if its unknowns, times the parameters and states that they touch, exceed this. Under a
    # time limit, that much takes so many seconds.
    most_work: float = 4e6
    seconds_for_most_work: float = 30.0
    # It has about so many points for each step of a rough integration, and for each sample.
    points_per_step: int = 8
    points_per_sample: int = 5


TUNING = Tuning()

# A program that reads the settings of the method that it asked for still finds these keys after a fall back.
_UNUSED_BY_SHOOTING = {"penalty": ("alpha", "dt", "grid", "bounds", "model_weight"), "constrained": ("dt",)}

# Writes the fit down as a Pyomo model around the optimum, and solves it.
PyomoSolve = Callable[[Optimum], Solution]


def finished(search: Search, solves: Sequence[PyomoSolve] = ()) -> Solution:
    """Try each of the `solves`, and return the first result that is no worse than the search's optimum.

    If there is none, shooting finishes the fit, and the result says so and why. That does not happen if the user has
    asked for IPOPT by name, or if shooting cannot take the model: then the first result is returned, as not converged.
    """
    task = search.task
    run = search.run
    optimum = weighed_optimum(search)
    if not solves:
        return _by_shooting(optimum, run)
    needs_pyomo = not task.features.isdisjoint(("drift", "maps"))
    needs_pyomo |= task.options.solving.solver == "ipopt" and not run.monitor.interrupted
    objection = None if needs_pyomo else _objection_to_pyomo(optimum, run)
    if objection is None:
        solution, objection = _first_no_worse(optimum, run, solves)
        if solution and objection is None and (needs_pyomo or not _is_lost_in_rounding(solution)):
            return solution
        objection = objection or "rounding spoils the Pyomo model's error bars"
        if solution and needs_pyomo:
            return replace(solution, reason=f"{objection}{_advice(task)}")
        if needs_pyomo:
            raise NumericalError(f"{objection}{_advice(task)}")
    solution = _by_shooting(optimum, run)
    solution.details |= {"finished_by": "shooting", "fell_back_because": objection}
    solution.settings = dict.fromkeys(_UNUSED_BY_SHOOTING[task.options.method]) | solution.settings
    return solution


def _is_lost_in_rounding(solution: Solution) -> bool:
    return solution.uncertainty is not None and solution.uncertainty.is_lost_in_rounding


def _advice(task: Task) -> str:
    return "; without --solver ipopt, shooting can finish the fit" if task.options.solving.solver == "ipopt" else ""


def _objection_to_pyomo(optimum: Optimum, run: Run) -> str | None:
    """Say why no Pyomo model is tried, if there is a reason."""
    if reason := run.monitor.stop_reason():
        return reason
    task = optimum.task
    if _delays_a_corner(task):
        return "the Pyomo model's grid cannot move the corner or jump that an estimated delay shifts"
    n_states = len(task.model.states)
    n_steps = optimum.fit.shot.most_steps if isinstance(optimum.fit, ShotFit) else 0
    n_points = len(task.experiments) * (TUNING.points_per_step * n_steps + TUNING.points_per_sample * task.most_times)
    work = n_points * n_states * (n_states + task.is_free.sum())
    if work > TUNING.most_work:
        return "the Pyomo model would be too large"
    if work > TUNING.most_work * run.monitor.seconds_until(1.0) / TUNING.seconds_for_most_work:
        return "the Pyomo model would take longer than the time that was left"
    return None


def _delays_a_corner(task: Task) -> bool:
    """Say whether an estimated delay shifts an input, or a state that jumps from its history to its first value."""
    if not task.is_delay.any():
        return False
    jumping = {state.name for state in task.model.states if state.known and state.known.value != state.history}
    symbols = [delay.symbol for delay in task.model.delays_in_equations]
    return any(symbol.kind == "input" or symbol.name in jumping for symbol in symbols)


def _first_no_worse(optimum: Optimum, run: Run, solves: Sequence[PyomoSolve]) -> tuple[Solution | None, str | None]:
    """Give the first result to which there is no objection, or else the last result and the objection to it."""
    solution = objection = None
    for solve in solves:
        optimum.record_way(run)
        try:
            solution = solve(optimum)
            objection = _objection_to(solution, optimum)
        except NumericalError as error:
            objection = f"the Pyomo model could not be solved, since {error}"
        if objection is None or run.monitor.stop_reason():
            break
    return solution, objection


def _objection_to(solution: Solution, optimum: Optimum) -> str | None:
    """Say why a Pyomo model's result cannot stand, judged by an integration from its values."""
    if solution.reason:
        return f"the solver of the Pyomo model stopped, since {solution.reason}"
    check = checked(solution)
    if check.solution is None:
        return "the Pyomo model's result cannot be integrated"
    if check.pieces > 1 and optimum.nodes != 1:
        return None  # on chaos, two sets of pieces have no likelihoods that could be compared
    is_pressed = any(isinstance(fit, ShotFit) and fit.shot.is_pressed for fit in (optimum.fit, optimum.first))
    tolerated = TUNING.tolerated_if_near if is_pressed or optimum.shooting.later else TUNING.tolerated_loss
    if not (loss := optimum.loss_of(check.solution)) <= tolerated:
        return f"the Pyomo model ended {loss / 2:.3g} in log likelihood below the search's best"
    return None if check.agrees else "the Pyomo model's states are no solution of the equations"


def _by_shooting(optimum: Optimum, run: Run) -> Solution:
    """Read the result off the optimum by multiple shooting, which gives the error bars."""
    if optimum.solution:
        return optimum.solution
    task = posed_for_shooting(optimum)
    optimum.record_way(run)
    # Where no noise is stated, a shot has taken a limit of detection for a square, so the optimum is still to be found.
    is_near = any(task.dataset.sides(o.column).any() and not o.states_noise for o in task.model.observables)
    reached = None if is_near and not run.monitor.stop_reason() else optimum.outcome(run)
    start = optimum.start
    if reached and not reached.converged and not run.monitor.stop_reason():
        start = replace(start, parameters=with_best_noise(optimum.fit.reading).parameters)
    later = optimum.shooting.later
    if not later:
        return Shooting(task, run, start).fit(True, reached)
    # The first states stand in for the values that are known at later times, since meeting those exactly did worse.
    freed = replace(task, model=without_later_values(task.model, task.span(task.experiments[0])[0]))
    shooting = Shooting(freed, run, start)
    shooting.always_held[[experiment * shooting.n_states + state for experiment, state, _ in later]] = True
    solution = replace(shooting.fit(True, reached), task=task)
    names = [f"{task.model.state_names[state]}({time:g})" for _, state, time in later]
    solution.details["nearly_met"] = list(dict.fromkeys(names))
    return solution
