"""Saying in words what the data does not determine, and what it does."""

from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from odeml.basics.blocked import Blocked, among, is_finite, scaled
from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.errors import listing
from odeml.inference.spectrum import largest_axes
from odeml.problem.solution import FitWarning, Solution, Uncertainty, initial_names

# A direction is all but flat if one standard error along it changes two parameters by this share of themselves,
LOOSE = 0.25
# or one by this share, at which its 95% interval reaches zero,
LOOSE_ALONE = 0.5
# and if that is this many times more than the parameter could change with the others held.
ENTANGLED = 100.0
# A formula is unchanged along a direction within the first share, and nearly so within the second.
EXACTLY, ROUGHLY = 2e-3, 0.15


def _nearly_flat_directions(uncertainty: Uncertainty, sizes: Array) -> Array:
    """Find the directions that are all but flat, as rows over the unknowns.

    Each is 0 for the parameters that are determined although they take part in it, as the energy of an Arrhenius
    law is beside its prefactor.
    """
    n = len(sizes)
    with np.errstate(all="ignore"):
        alone = np.sqrt(2 * uncertainty.variance / uncertainty.hessian.diagonal())
        units = np.where(np.isfinite(alone) & (alone > 0), alone, sizes)
        relative = scaled(among(uncertainty.covariance, slice(n)), 1 / units, 1 / units)
    if not is_finite(relative):
        return np.zeros((0, n))
    variances, axes = largest_axes(relative, ENTANGLED**2)
    # The share of itself by which each parameter changes, over one standard error along each axis.
    changes = np.sqrt(variances)[:, None] * np.abs(axes) * units / sizes
    is_flat = ((changes > LOOSE).sum(axis=1) > 1) | (changes > LOOSE_ALONE).any(axis=1)
    is_loose = (changes[is_flat] > LOOSE).any(axis=0)
    takes_part = (np.abs(axes) > 0.01 * np.abs(axes).max(axis=1, keepdims=True)) | (changes > LOOSE)
    return (axes * units * takes_part * is_loose)[is_flat]


def _loose_directions(solution: Solution, uncertainty: Uncertainty) -> Array:
    """Find the flat directions as columns over the unknowns, in their natural units. The exactly flat come first."""
    values = solution.parameters
    is_log = np.array([unknown.parameter.log for unknown in solution.task.unknowns], bool)
    sizes = np.where(is_log | (values == 0), 1.0, np.abs(values))
    directions = np.vstack([uncertainty.flat[: len(values)].T, _nearly_flat_directions(uncertainty, sizes)])
    return (directions * np.where(is_log, values, 1.0)).T


def _simple_rows(directions: Array, roughly: bool = False) -> list[list[Fraction]] | None:
    """Find what the directions leave unchanged, in reduced row echelon form, if its entries are simple fractions."""
    rows, pivot = null_space(directions.T, 1e-6).T, 0
    for column in range(rows.shape[1]):
        if pivot < len(rows) and np.abs(rows[pivot:, column]).max() > 1e-3:
            best = pivot + int(np.abs(rows[pivot:, column]).argmax())
            rows[[pivot, best]] = rows[[best, pivot]]
            rows[pivot] /= rows[pivot, column]
            rows -= np.outer(rows[:, column] * (np.arange(len(rows)) != pivot), rows[pivot])
            pivot += 1
    simple = [[Fraction(value).limit_denominator(1 if roughly else 2) for value in row] for row in rows.tolist()]
    if not simple or np.abs(rows).max() > 4.5:
        return None
    # What is left of each change, as a share of its terms; a coefficient may be small and still matter.
    factors, allowed = np.array(simple, float), ROUGHLY if roughly else EXACTLY
    left = np.abs(factors @ directions) / (np.abs(factors) @ np.abs(directions) + 1e-300)
    return simple if max(left.max(), np.abs(factors - rows).max()) <= allowed else None


def _formula(row: list[Fraction], names: list[str], product: bool) -> str:
    text = ""
    for factor, name in zip(row, names):
        size = f"{float(abs(factor)):g}"
        if factor and product:
            text += f" {'*' if factor > 0 else '/'} {name}" + f"^{size}" * (size != "1")
        elif factor:
            text += f" {'+' if factor > 0 else '-'} " + f"{size} * " * (size != "1") + name
    return text[3:]


def _leaves_equations_alone(solution: Solution, moved: Array) -> bool:
    system, track, slots = system_of(solution.task.model), solution.tracks[0], solution.task.slots[0]
    times, states = track.times[::7], track.states[::7]
    u = system.inputs_at(solution.task.experiments[0].inputs, times)
    delayed = np.ones(len(system.model.delays))
    before, after = (system.rhs_at(states.T, p[slots], u, times, delayed) for p in (solution.parameters, moved))
    return bool(np.allclose(before, after, rtol=1e-3, atol=0))


def _determined(solution: Solution, which: Array, directions: Array) -> list[str]:
    """Find products of powers, or sums, of the parameters `which` that the directions do not change."""
    values, names = solution.parameters[which], [solution.task.unknowns[k].name for k in which]
    found = []
    for product in (True, False) if values.all() else (False,):
        steps = directions / values[:, None] if product else directions
        steps = steps[:, np.abs(steps).max(axis=0) > 0]
        if rows := _simple_rows(steps := steps / np.abs(steps).max(axis=0)):
            # Where a = b, a * b and a + b change alike at first; a long step tells them apart.
            moved = solution.parameters.copy()
            moved[which] = values * np.exp(steps[:, 0]) if product else values + steps[:, 0] * np.abs(values).max()
            found.append((_leaves_equations_alone(solution, moved), [_formula(row, names, product) for row in rows]))
    confirmed = [formulas for unchanged, formulas in found if unchanged or len(found) == 1]
    if not found and values.all() and (rows := _simple_rows(directions / values[:, None], roughly=True)):
        return [_formula(row, names, product=True) for row in rows]
    return confirmed[0] if confirmed else []


def _moving_together(moves: Array) -> Array:
    """Number the sets of unknowns that are joined by the directions that move them."""
    links = sparse.csr_array(moves)
    return connected_components(sparse.block_array([[None, links], [links.T, None]]))[1][: len(moves)]


def _pooled(findings: list[tuple[Array, list[str]]]) -> list[tuple[Array, list[str]]]:
    """Join the sets of unknowns that have formulas, and those that have none: each experiment may have its own."""
    pooled = []
    for has_formulas in (True, False):
        if alike := [(which, formulas) for which, formulas in findings if bool(formulas) == has_formulas]:
            sets, formulas = zip(*alike)
            pooled.append((np.sort(np.concatenate(sets)), [formula for own in formulas for formula in own]))
    return pooled


def identifiability_warnings(solution: Solution) -> list[FitWarning]:
    task, n = solution.task, len(solution.parameters)
    if solution.uncertainty is None:
        message = "the data does not determine the states, so there are no error bars"
        return [] if solution.reason else [FitWarning("unidentifiable", message)]
    uncertainty, messages = solution.uncertainty.released or solution.uncertainty, []
    directions = _loose_directions(solution, uncertainty) if n else np.zeros((0, 0))
    relative = np.abs(directions) / np.where(solution.parameters == 0, 1.0, np.abs(solution.parameters))[:, None]
    moves = relative > 1e-4 * relative.max(axis=0, initial=0)
    moves[:, : uncertainty.flat.shape[1]] &= uncertainty.undetermined[:n, None]
    groups = _moving_together(moves) if moves.any() else np.zeros(n, int)
    sets = [np.flatnonzero(groups == group) for group in np.unique(groups[moves.any(axis=1)])]
    findings = [(which, _determined(solution, which, directions[which] * moves[which])) for which in sets]
    for which, formulas in _pooled(findings) if isinstance(uncertainty.covariance, Blocked) else findings:
        names = listing(task.unknowns[k].name for k in which)
        if formulas:
            messages.append(f"the data determines only {' and '.join(formulas)}, not {names} separately")
        else:
            messages.append(f"the data does not determine {names}" + " separately" * (len(which) > 1))
    is_log = np.array([unknown.parameter.log for unknown in task.unknowns], bool)
    limits = np.reshape([[unknown.parameter.lower, unknown.parameter.upper] for unknown in task.unknowns], (n, 2))
    with np.errstate(all="ignore"):
        widths = np.where(is_log, np.log(limits[:, 1] / limits[:, 0]), limits[:, 1] - limits[:, 0])
        wide = (2 * np.sqrt(uncertainty.covariance.diagonal()[:n]) > widths) & ~moves.any(axis=1)
    if wide.any():
        names = listing(unknown.name for unknown, is_wide in zip(task.unknowns, wide) if is_wide)
        messages.append(f"the data says less about {names} than the bounds do")
    if initial := [name for name, loose in zip(initial_names(task), uncertainty.undetermined[n:]) if loose]:
        messages.append(f"the data does not determine the initial {listing(initial)}")
    if np.isnan(uncertainty.variance):
        messages.append("there are no more values than unknowns, so there are no error bars")
    if uncertainty.saturated:
        messages.append(
            f"{listing(uncertainty.saturated)} has no value left to show its noise, so error bars are too small"
        )
    return [FitWarning("unidentifiable", "; ".join(messages))] if messages else []
