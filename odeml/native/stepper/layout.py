"""Where the stepper's matrices keep their entries: in a band, or in the pattern that sparse elimination fills.

Row i of a band holds column j at 3 * band * i + j + band, which leaves room for the fill that pivoting brings.
"""

import heapq
from functools import cached_property

import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.stepper.workspace import N_STAGES, SPARSE

# From so many states on, elimination is sparse. It takes its pivots from the diagonal, where shift / h keeps them from
# zero; an algebraic state has no such term, so with one the matrix is a band, reordered from the second number on.
FEWEST_SPARSE, FEWEST_REORDERED = 6, 16


def _eliminated(n: int, rows: Array, columns: Array) -> tuple[list[int], list[tuple[int, int]]]:
    """Order the states by Markowitz's rule, the least possible fill first, and list the entries of the factors."""
    right, below = [set[int]() for _ in range(n)], [set[int]() for _ in range(n)]
    for i, j in zip(rows[rows != columns].tolist(), columns[rows != columns].tolist()):
        right[i].add(j)
        below[j].add(i)
    heapq.heapify(queue := [(len(right[k]) * len(below[k]), k) for k in range(n)])
    order: dict[int, None] = {}
    entries = []
    while queue:
        fill, k = heapq.heappop(queue)
        if k in order or fill != len(right[k]) * len(below[k]):
            continue
        order[k] = None
        entries += [(k, k), *((k, j) for j in right[k]), *((i, k) for i in below[k])]
        for i in below[k]:
            right[i] = (right[i] | right[k]) - {i, k}
        for j in right[k]:
            below[j] = (below[j] | below[k]) - {j, k}
        for other in right[k] | below[k]:
            heapq.heappush(queue, (len(right[other]) * len(below[other]), other))
    return list(order), entries


class Matrix:
    """A matrix with a square `block` for each pair of states. `record` is what the native code reads of it.

    That is its size, its band, the number of values that it holds, and the addresses of five arrays: the places of the
    diagonal blocks, and of the diagonal in the block of each entry of the Jacobian; and if it is sparse, where each
    row starts, the place of its diagonal, and each value's column.
    """

    def __init__(self, layout: "Layout", block: int) -> None:
        n, steps = len(layout.place) * block, np.arange(block)
        band = layout.band if layout.band == SPARSE else block * (layout.band + 1) - 1

        def blocks(rows: Array, columns: Array) -> tuple[Array, Array]:
            return block * rows[:, None, None] + steps[:, None], block * columns[:, None, None] + steps

        rows, columns = blocks(*layout.filled.T)
        keys = np.sort((n * rows + columns).ravel())

        def places(rows: Array, columns: Array) -> Array:
            return np.searchsorted(keys, n * rows + columns) if band == SPARSE else 3 * band * rows + band + columns

        own, each = places(*blocks(layout.place, layout.place)), np.arange(n)
        entries = places(block * layout.rows[:, None] + steps, block * layout.columns[:, None] + steps)
        arrays = own, entries, np.searchsorted(keys, n * np.arange(n + 1)), places(each, each), keys % n
        self.n_values = len(keys) if band == SPARSE else n * (3 * band + 1)
        self._arrays = [np.ascontiguousarray(array, np.int64) for array in arrays]
        self.record = np.array([n, band, self.n_values, *(array.ctypes.data for array in self._arrays)], np.int64)


class Layout:
    """State i has the row and the column `place[i]`. `rows` and `columns` are those of the Jacobian's entries there."""

    def __init__(self, mass: Array, rows: Array, columns: Array) -> None:
        n = len(mass)
        self.place, self.filled = np.arange(n, dtype=np.int64), np.empty((0, 2), np.int64)
        if is_sparse := n >= FEWEST_SPARSE and mass.all():
            order, entries = _eliminated(n, rows, columns)
            self.place[order] = np.arange(n)
            self.filled = self.place[np.array(entries)]
        elif n >= FEWEST_REORDERED:
            from scipy.sparse import csr_array
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            pattern = csr_array((np.ones(len(rows)), (rows.astype("i4"), columns.astype("i4"))), (n, n))
            self.place[reverse_cuthill_mckee(pattern)] = np.arange(n)
        self.rows, self.columns = self.place[rows], self.place[columns]
        self.band = SPARSE if is_sparse else int(np.abs(self.rows - self.columns).max(initial=0))

    @cached_property
    def single(self) -> Matrix:
        return Matrix(self, 1)

    @cached_property
    def coupled(self) -> Matrix:
        """Give the matrix of all stages at once, in which stage j of the state at place i is N_STAGES * i + j."""
        return Matrix(self, N_STAGES)
