"""Which measurements share an estimate of their noise, and so its degrees of freedom."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from odeml.basics.vectorized import Array
from odeml.language.model import Observable
from odeml.problem.task import Task

KNOWN = -1


@dataclass(frozen=True)
class NoisePart:
    """The `rows` of one column whose noise has the same unknowns.

    Parts of one `group` share some; or they are KNOWN.
    """

    name: str
    observable: Observable
    rows: Array
    group: int


def mixes_noises(task: Task) -> bool:
    """Say whether some columns state their noise and others do not."""
    return len({observable.states_noise for observable in task.model.observables}) > 1


def _joined(n: int, sets: list[list[int]]) -> Array:
    """Give each of n things the number of its group, where those in one of the `sets` belong together."""
    pairs = [(members[0], other) for members in sets for other in members[1:]]
    if not pairs:
        return np.arange(n)
    links = sparse.coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), shape=(n, n))
    return connected_components(links, directed=False)[1]


@lru_cache(maxsize=4)
def noise_parts(task: Task) -> list[NoisePart]:
    """Cut the columns into parts. Columns that state no noise share one, unless others state theirs."""
    found, n = [], len(task.unknowns)
    for k, observable in enumerate(task.model.observables):
        present, slots = ~np.isnan(task.dataset.column(observable.column)), task.row_unknowns(*observable.arguments)
        slots = slots[:, task.is_noise[slots[0]]]
        kinds = np.unique(slots[present], axis=0) if slots.size else slots[:1]
        for number, kind in enumerate(kinds, 1):
            sources = (
                kind[task.is_free_noise[kind]].tolist() if observable.states_noise else [n + k * mixes_noises(task)]
            )
            name = observable.column + f" ({number})" * (len(kinds) > 1)
            found.append((name, observable, present & (slots == kind).all(axis=1), sources))
    groups = _joined(n + len(task.model.observables), [sources for *_, sources in found])
    return [NoisePart(name, o, rows, int(groups[sources[0]]) if sources else KNOWN) for name, o, rows, sources in found]
