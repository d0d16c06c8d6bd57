"""Least squares by blocks, for a sparse J whose J'J is an arrow: a few shared columns beside many small blocks.

That is the Jacobian of many experiments. Each block is eliminated alone, and leaves a small problem in the shared
columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from odeml.basics.blocked import blocks_pay
from odeml.basics.vectorized import Array

SHARED = -1
# A flat direction is the shared columns' own if they have at least this share of its length.
LEAST_SHARED_PART = 1e-3


def _members(owners: Array, n_blocks: int) -> list[Array]:
    """List the places that are shared, and then those of each block."""
    ends = np.bincount(owners - SHARED, minlength=n_blocks + 1).cumsum()
    return np.split(np.argsort(owners, kind="stable"), ends[:-1])


def _stacked(parts: list[tuple[Array, Array]], n_columns: int) -> Any:
    """Put dense parts one below the other, each in its own columns."""
    values = np.concatenate([part.ravel() for _, part in parts])
    columns = np.concatenate([np.tile(own, len(part)) for own, part in parts])
    lengths = np.concatenate([[0], *(np.full(len(part), len(own)) for own, part in parts)])
    return sparse.csr_array((values, columns, lengths.cumsum()), (len(lengths) - 1, n_columns))


@dataclass(frozen=True)
class Arrow:
    """A sparse `matrix`, with the block that each of its columns belongs to, or SHARED."""

    matrix: Any
    owners: Array

    @classmethod
    def of(cls, matrix: Any) -> "Arrow | None":
        """Find the blocks of a matrix from its pattern; None if it has none that would pay."""
        n = matrix.shape[1]
        if not sparse.issparse(matrix) or not blocks_pay(n, 0):
            return None
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        pattern = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
        neighbours = (pattern.T @ pattern).tocsr()
        degrees = np.diff(neighbours.indptr)
        best, least_width = None, n
        # The shared columns are those with the most neighbours. Try ever more of them.
        for most in n >> np.arange(int(n).bit_length()):
            local = np.flatnonzero(degrees <= most)
            blocks = connected_components(neighbours[local][:, local], directed=False)[1] if len(local) else local
            width = n - len(local) + np.bincount(blocks).max(initial=0)
            if width < least_width:
                best = np.full(n, SHARED)
                best[local] = blocks
                least_width = width
        return cls(matrix, best) if best is not None and blocks_pay(n, least_width) else None

    def _parts(self) -> Iterator[tuple[Array, Array]]:
        """Yield each block's columns, and its rows as a dense array over these and then the shared columns.

        The first has no columns of its own: it holds the rows that have only shared ones.
        """
        matrix, owners = self.matrix, self.owners
        filled = np.flatnonzero(np.diff(matrix.indptr))
        of_rows = np.maximum.reduceat(owners[matrix.indices], matrix.indptr[filled]) if len(filled) else filled
        shared, *blocks = _members(owners, owners.max() + 1)
        places = np.zeros(len(owners), int)
        for own, rows in zip([shared[:0], *blocks], _members(of_rows, len(blocks))):
            columns = np.append(own, shared)
            places[columns] = np.arange(len(columns))
            part = matrix[filled[rows]]
            dense = np.zeros((len(rows), len(columns)))
            dense[np.repeat(np.arange(len(rows)), np.diff(part.indptr)), places[part.indices]] = part.data
            yield own, dense

    def triangle(self) -> Any:
        """Give a sparse R with R'R = J'J, the same blocks, and no more rows than columns."""
        shared = np.flatnonzero(self.owners == SHARED)
        rest: Any = np.zeros((0, len(shared)))
        parts = []
        for own, rows in self._parts():
            triangle: Any = np.linalg.qr(rows, mode="r")
            parts.append((np.append(own, shared), triangle[: len(own)]))
            rest = np.linalg.qr(np.vstack([rest, triangle[len(own) :, len(own) :]]), mode="r")
        return _stacked([*parts, (shared, rest)], len(self.owners))

    def whitened(self, flat_below: float) -> tuple[Any, Any] | None:
        """Give a sparse W with W W' a generalised inverse of J'J, and orthonormal flat directions as columns.

        J should be a triangle. Give None where only the whole matrix can tell what is flat.
        """
        n = len(self.owners)
        shared = np.flatnonzero(self.owners == SHARED)
        following = 1.0 * (np.arange(n)[:, None] == shared)
        roots, flats, rests = [], [], []
        for own, rows in self._parts():
            effects, sizes, directions = np.linalg.svd(rows[:, : len(own)])
            rank = int((sizes > flat_below).sum())
            pulls = effects.T @ rows[:, len(own) :]
            root = directions[:rank] / sizes[:rank, None]
            following[own] = -root.T @ pulls[:rank]
            roots.append((own, root))
            flats.append((own, directions[rank:]))
            rests.append(pulls[rank:])
        # A shared direction is as long as all that follows it.
        following, lengths = np.linalg.qr(following)
        rest = np.linalg.qr(np.vstack(rests), mode="r") @ np.linalg.inv(lengths)
        _, sizes, combinations = np.linalg.svd(rest)
        rank = int((sizes > flat_below).sum())
        directions = combinations @ following.T
        if (np.linalg.svd(directions[rank:, shared], compute_uv=False) < LEAST_SHARED_PART).any():
            return None
        roots.append((np.arange(n), directions[:rank] / sizes[:rank, None]))
        flats.append((np.arange(n), directions[rank:]))
        return _stacked(roots, n).T.tocsr(), _stacked(flats, n).T.tocsr()
