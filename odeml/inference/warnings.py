"""The warnings that every method shares."""

import numpy as np

from odeml.errors import listing
from odeml.inference.check import checked
from odeml.inference.identifiability import identifiability_warnings
from odeml.inference.outliers import outlier_warnings
from odeml.inference.verdict import verdict_on
from odeml.problem.rows import sum_of_squares
from odeml.problem.solution import FitWarning, Solution
from odeml.problem.unknowns import MOST_SHAPE

# The gravest first.
CODES = (
    *("misread", "not_converged", "search_unsure", "not_a_solution", "poor_fit", "outlier", "other_optimum"),
    *("overfit", "grid_too_coarse", "rounding", "unidentifiable", "on_bound", "unused"),
)
# With one of these, the fit may not be the one that the data would have to determine.
_FAILURES = {"not_converged", "search_unsure", "not_a_solution", "poor_fit"}


def _states_on_bounds(solution: Solution) -> list[FitWarning]:
    """Warn of states on a bound, but not at zero, since amounts do run out, nor where the model gives a value."""
    found = []
    for k, state in enumerate(solution.task.model.states):
        for bound in (b for b in (state.lower, state.upper) if np.isfinite(b) and b and not state.known):
            for track in solution.tracks:
                beyond = (track.states[:, k] - bound) * (1 if bound == state.upper else -1) > -1e-9 * abs(bound)
                if beyond.any():
                    found.append(f"{state.name} reaches its bound {bound:g} at t = {track.times[beyond.argmax()]:.6g}")
                    break
    return [FitWarning("on_bound", f"{listing(found, 4)}; widen a bound that is a guess")] if found else []


def _shared_warnings(solution: Solution) -> list[FitWarning]:
    task, found = solution.task, [FitWarning("misread", doubt) for doubt in solution.task.reading_doubts]
    if solution.reason:
        found.append(FitWarning("not_converged", f"the fit did not converge: {solution.reason}"))
    for unknown, value, on_bound in zip(task.unknowns, solution.parameters, solution.on_bound):
        if on_bound:
            is_limit = unknown.parameter.name in task.model.noise_parameters and value > MOST_SHAPE / 2
            advice = "the noise is as good as normal or Poisson" if is_limit else "widen a bound that is a guess"
            message = f"{unknown.name} = {value:.6g} has reached its bound, so it has no error bar; {advice}"
            found.append(FitWarning("on_bound", message))
    found += _states_on_bounds(solution)
    if solution.uncertainty and solution.uncertainty.is_lost_in_rounding:
        message = "with equations so hard on so fine a grid, rounding spoils the error bars, above all the states'"
        found.append(FitWarning("rounding", f"{message}; raise alpha, or use the method 'constrained' or 'shooting'"))
    if task.model.unused:
        found.append(FitWarning("unused", f"nothing in the model depends on {listing(task.model.unused)}"))
    if n := task.dataset.n_unused_doses:
        message = f"the data has {n} dose row{'s' * (n > 1)}, but the model has no 'dose', so such rows are left out"
        found.append(FitWarning("unused", f"{message}; add a line such as 'dose {task.model.state_names[0]} += AMT'"))
    given = {warning.code for warning in solution.warnings}
    checks = verdict_on(solution).warnings + outlier_warnings(solution) + identifiability_warnings(solution)
    return found + [
        warning
        for warning in checks
        if warning.code not in given and (warning.code, "poor_fit" in given) != ("overfit", True)
    ]


def _check_warnings(solution: Solution) -> list[FitWarning]:
    if (check := checked(solution)).agrees:
        return []
    shown = f"the fit shown has the RSS {sum_of_squares(solution.task, solution.fitted):.6g}"
    found = (
        f"integrating its values gives {check.rss:.6g}"
        if check.solution
        else "the equations cannot be integrated from its values"
    )
    can_help = solution.task.options.method != "constrained" and not check.has_endless_breaks
    advice = "; the method 'constrained' gives the best exact solution" if can_help else ""
    return [FitWarning("not_a_solution", f"{shown}, but {found}{advice}")]


def all_warnings(solution: Solution, of_search: list[FitWarning]) -> list[FitWarning]:
    found = _shared_warnings(solution) + _check_warnings(solution) + solution.warnings + of_search
    if _FAILURES.isdisjoint(warning.code for warning in found):
        advice = {"unidentifiable": "; fix a parameter, or measure more"}
    else:
        advice = {"unidentifiable": "; that may be only because this fit is not the right one"}
    found = [FitWarning(warning.code, warning.message + advice.get(warning.code, "")) for warning in found]
    return sorted(found, key=lambda warning: CODES.index(warning.code))
