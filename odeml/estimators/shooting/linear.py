"""Finding the unknowns that the observables are linear in, such as spectra, scales and offsets."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from odeml.basics.vectorized import Array
from odeml.language.expressions import Apply, Expression, Symbol, names_in
from odeml.language.model import Model
from odeml.likelihood.normal import Normal
from odeml.problem.task import Task

# No more unknowns than this are solved for together.
LARGEST_BLOCK = 40
# Up to so many are taken as one block, whether they meet or not.
FEW_TO_SORT = 6
NOT_LINEAR = 2


def _degree(node: Expression, names: Collection[str], known: dict[Expression, int]) -> int:
    """Give 0 for an expression without these parameters, 1 for one that is linear in them, and else more."""
    if not isinstance(node, Apply):
        return int(isinstance(node, Symbol) and node.kind == "parameter" and node.name in names)
    if node not in known:
        degrees = [_degree(argument, names, known) for argument in node.arguments]
        if node.operation in ("+", "negate") or (node.operation == "if" and not degrees[0]):
            known[node] = max(degrees)
        elif node.operation == "*" or (node.operation == "/" and not degrees[1]):
            known[node] = sum(degrees)
        else:
            known[node] = NOT_LINEAR if any(degrees) else 0
    return known[node]


@lru_cache(maxsize=256)
def _are_linear(model: Model, names: frozenset[str]) -> bool:
    """Say whether the observables are linear in all of these parameters at once."""
    known: dict[Expression, int] = {}
    return all(_degree(observable.expression, names, known) < NOT_LINEAR for observable in model.observables)


def _candidates(task: Task) -> dict[str, list[int]]:
    """Give the free unknowns of each parameter that shapes no state and no noise, and meets only normal densities."""
    model = task.model
    names = set(model.read_by_row).difference(names_in("parameter", *model.noise_arguments))
    for observable in model.observables:
        if type(observable.noise) is not Normal or task.dataset.sides(observable.column).any():
            names -= observable.names
    found: dict[str, list[int]] = {}
    for k in np.flatnonzero(task.is_free).tolist():
        parameter = task.unknowns[k].parameter
        if parameter.name in names and (parameter.prior is None or type(parameter.prior.distribution) is Normal):
            found.setdefault(parameter.name, []).append(k)
    return found


def _block_numbers(task: Task, names: Collection[str]) -> Array:
    """Give each unknown a number, which is the same for free ones of these parameters that meet in a measurement."""
    n = len(task.unknowns)
    links = [np.empty((2, 0), int)]
    for observable in task.model.observables:
        own = [k for k, name in enumerate(task.model.parameter_names) if name in names and name in observable.names]
        if own:
            slots = task.row_slots[~np.isnan(task.dataset.column(observable.column))][:, own]
            is_free = task.is_free[slots]
            last_free = np.where(is_free, slots, 0).max(axis=1)
            links.append(np.array([slots[is_free], last_free[np.nonzero(is_free)[0]]]))
    ends = np.hstack(links)
    return connected_components(sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (n, n)), directed=False)[1]


def linear_blocks(task: Task) -> list[Array]:
    """Sort the linear unknowns into blocks that share no measurement: an array for each size, with a row for each.

    Parameters with the most values are taken first. One is left out if the observables would no longer be linear in
    all of them, as with a product of two, or if it would join too many, as one offset for a whole spectrum does.
    """
    candidates = _candidates(task)
    chosen: frozenset[str] = frozenset()
    for name in sorted(candidates, key=lambda name: -len(candidates[name])):
        trial = chosen | {name}
        if not _are_linear(task.model, trial):
            continue
        is_few = sum(len(candidates[own]) for own in trial) <= LARGEST_BLOCK
        if is_few or np.bincount(_block_numbers(task, trial)).max() <= LARGEST_BLOCK:
            chosen = trial
    unknowns = np.array(sorted(k for name in chosen for k in candidates[name]), int)
    if len(unknowns) <= FEW_TO_SORT:
        return [unknowns[None]] if chosen else []
    numbers = _block_numbers(task, chosen)[unknowns]
    order = np.argsort(numbers, kind="stable")
    sizes = np.bincount(numbers)[numbers[order]]
    return [unknowns[order][sizes == size].reshape(-1, size) for size in np.unique(sizes)]
