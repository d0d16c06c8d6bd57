"""Tall matrices, dense or sparse, worked on a block of rows at a time so that they are never copied whole.

With many experiments their columns are as many, but each is zero outside its own experiment.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array

BLOCK_ENTRIES, SPARSE_BLOCK_ROWS = 100_000, 2000


def _blocks(n_rows: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, n_rows, size))


def triangle_of(tall: Any) -> Array:
    """Return a small R with R'R = J'J."""
    n_rows, n = tall.shape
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


@dataclass(frozen=True)
class Product:
    """A tall `basis` times a small matrix, left unmultiplied."""

    basis: Any
    mix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[0], self.mix.shape[1]

    def __matmul__(self, other: Array) -> "Product":
        return Product(self.basis, self.mix @ other)

    def __getitem__(self, rows: Any) -> Array:
        return self.basis[rows] @ self.mix

    def columns(self) -> Iterator[Array]:
        return (self.basis @ column for column in self.mix.T)

    def row_squares(self) -> Array:
        squares = np.empty(self.shape[0])
        for rows in _blocks(len(squares), max(BLOCK_ENTRIES // max(self.shape[1], 1), 500)):
            squares[rows] = np.einsum("ij,ij->i", block := self[rows], block)
        return squares

    def gram_times(self, vector: Array) -> Array:
        """Multiply a vector by this matrix times its transpose."""
        return self.basis @ (self.mix @ (vector @ self.basis @ self.mix))
