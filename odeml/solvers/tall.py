"""Tall matrices, dense or sparse, worked on a block of rows at a time so that they are never copied whole.

With many experiments their columns are as many, but each is zero outside its own experiment. What is made of
such a matrix is then sparse too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.blocked import blocks_pay, whole
from odeml.basics.vectorized import Array
from odeml.solvers.arrow import Arrow

BLOCK_ENTRIES, SPARSE_BLOCK_ROWS = 100_000, 2000


def _blocks(n_rows: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, n_rows, size))


def column_norms(matrix: Any) -> Array:
    return np.sqrt((matrix * matrix).sum(axis=0))


def triangle_of(tall: Any) -> Any:
    """Return a small R with R'R = J'J. It is sparse if J is made of many blocks."""
    n_rows, n = tall.shape
    if arrow := Arrow.of(tall):
        return arrow.triangle()
    if sparse.issparse(tall):
        return triangle_of(_condensed(sparse.csr_array(tall)))
    triangle: Any = np.zeros((0, n))
    for rows in _blocks(n_rows, max(BLOCK_ENTRIES // max(n, 1), 2 * n)):
        triangle = np.linalg.qr(np.vstack([triangle, tall[rows]]), mode="r")
    return triangle


def _condensed(tall: Any) -> Array:
    """Replace each block of rows by its triangle, over the few columns that it has."""
    n, filled = tall.shape[1], np.flatnonzero(np.diff(tall.indptr))
    # Rows go by their rarest column, which tells their experiment.
    rarity = np.bincount(tall.indices, minlength=n) * n + np.arange(n)
    order = filled[np.argsort(np.minimum.reduceat(rarity[tall.indices], tall.indptr[filled]) % max(n, 1))]
    parts = [sparse.csr_array((0, n))]
    for rows in _blocks(len(order), SPARSE_BLOCK_ROWS):
        block = tall[order[rows]]
        used = np.unique(block.indices)
        parts.append(
            sparse.csr_array(np.linalg.qr(block[:, used].toarray(), mode="r")) @ sparse.eye_array(n, format="csr")[used]
        )
    return sparse.vstack(parts).toarray()


def in_used_columns(rows: Any) -> tuple[Array, Any]:
    """Give a few rows as a dense array, and which columns that has: of sparse rows, only those with an entry."""
    if not sparse.issparse(rows):
        return rows, slice(None)
    entries = rows.tocoo()
    used, places = np.unique(entries.col, return_inverse=True)
    block = np.zeros((rows.shape[0], len(used)))
    np.add.at(block, (entries.row, places), entries.data)
    return block, used


@dataclass(frozen=True)
class Product:
    """A tall `basis` times a small matrix, left unmultiplied. Its rows are sparse if both are."""

    basis: Any
    mix: Any

    @classmethod
    def of(cls, basis: Any) -> "Product":
        n = basis.shape[1]
        return cls(
            basis, sparse.eye_array(n, format="csr") if sparse.issparse(basis) and blocks_pay(n, 0) else np.eye(n)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[0], self.mix.shape[1]

    def __matmul__(self, other: Any) -> "Product":
        return Product(self.basis, self.mix @ other)

    def __getitem__(self, rows: Any) -> Any:
        return self.basis[rows] @ self.mix

    def columns(self) -> Iterator[Array]:
        return (self.basis @ column for column in whole(self.mix).T)

    def row_squares(self, middle: Any = None) -> Array:
        """Give the diagonal of P P', or of P M P' for the matrix M in the `middle`."""
        squares = np.empty(self.shape[0])
        for rows in _blocks(len(squares), max(BLOCK_ENTRIES // max(self.shape[1], 1), 500)):
            block, used = in_used_columns(self[rows])
            weighted = block if middle is None else block @ whole(middle[used][:, used])
            squares[rows] = np.einsum("ij,ij->i", weighted, block)
        return squares

    def gram_times(self, vector: Array) -> Array:
        """Multiply a vector by this matrix times its transpose."""
        return self.basis @ (self.mix @ (vector @ self.basis @ self.mix))
