"""Matrices that are sparse blocks plus a term of low rank, so that their memory grows linearly with their size.

The covariance of many experiments has this form: a block for each, and what they all owe to the shared parameters.
A small matrix stays a plain array. The functions here take either kind, and SciPy's sparse arrays too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array

# A matrix of up to so many rows is kept whole,
MOST_WHOLE = 200
# and so is a larger one, unless blocks make it this many times smaller.
LEAST_SAVING = 4

PARTS = ("rows", "columns", "values", "left", "right")


def blocks_pay(size: int, width: float) -> bool:
    """Say whether to keep by blocks a square matrix that then needs `width` numbers for each row."""
    return size > MOST_WHOLE and LEAST_SAVING * width < size


@dataclass(frozen=True, eq=False)
class Blocked:
    """The matrix `blocks + left @ right.T`, of which `blocks` is sparse and the others have few columns."""

    blocks: Any
    left: Array
    right: Array

    __array_ufunc__ = None  # so that a NumPy number leaves its product with this to `__rmul__`

    @classmethod
    def of(cls, matrix: Any) -> "Blocked":
        """Wrap a sparse matrix, or a dense one with few columns."""
        n_rows, n_columns = matrix.shape
        if sparse.issparse(matrix):
            return cls(sparse.csr_array(matrix), np.zeros((n_rows, 0)), np.zeros((n_columns, 0)))
        return cls(sparse.csr_array(matrix.shape), matrix, np.eye(n_columns))

    @classmethod
    def from_parts(cls, parts: Mapping[str, Any]) -> "Blocked":
        rows, columns = (np.array(parts[name], int) for name in ("rows", "columns"))
        values, left, right = (np.array(parts[name], float) for name in ("values", "left", "right"))
        if left.ndim != 2 or left.shape != right.shape:
            raise ValueError("the parts of a matrix do not fit together")
        return cls(sparse.csr_array((values, (rows, columns)), (len(left), len(right))), left, right)

    def parts(self) -> dict[str, Array]:
        """Give the plain arrays that a square one is saved as."""
        entries = self.blocks.tocoo()
        return dict(zip(PARTS, (entries.row, entries.col, entries.data, self.left, self.right)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> "Blocked":
        return Blocked(self.blocks.T.tocsr(), self.right, self.left)

    def __getitem__(self, rows: Any) -> "Blocked":
        return Blocked(self.blocks[rows], self.left[rows], self.right)

    def __add__(self, other: "Blocked") -> "Blocked":
        left = np.hstack([self.left, other.left])
        right = np.hstack([self.right, other.right])
        counts = left.any(axis=0) & right.any(axis=0)
        return Blocked(self.blocks + other.blocks, left[:, counts], right[:, counts])

    def __rmul__(self, factor: float) -> "Blocked":
        return Blocked(self.blocks * factor, self.left * factor, self.right)

    def __matmul__(self, other: "Blocked") -> "Blocked":
        first = Blocked(self.blocks @ other.blocks, self.times(other.left), other.right)
        second = Blocked(sparse.csr_array(first.shape), self.left, other.blocks.T @ self.right)
        return first + second

    def times(self, vectors: Array) -> Array:
        return self.blocks @ vectors + self.left @ (self.right.T @ vectors)

    def diagonal(self) -> Array:
        return self.blocks.diagonal() + np.einsum("ij,ij->i", self.left, self.right)

    def toarray(self) -> Array:
        return self.blocks.toarray() + self.left @ self.right.T


Matrix = Array | Blocked


def whole(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def among(matrix: Matrix, places: Any) -> Matrix:
    """Give the rows and columns of a square matrix at these places, which may be a slice."""
    if isinstance(matrix, Blocked):
        return Blocked(matrix.blocks[places][:, places], matrix.left[places], matrix.right[places])
    return matrix[places][:, places]


def scaled(matrix: Any, rows: Array | None = None, columns: Array | None = None) -> Any:
    """Multiply each row and each column by its factor."""
    if isinstance(matrix, Blocked):
        return Blocked(scaled(matrix.blocks, rows, columns), scaled(matrix.left, rows), scaled(matrix.right, columns))
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.data *= 1.0 if rows is None else np.repeat(rows, np.diff(matrix.indptr))
        matrix.data *= 1.0 if columns is None else columns[matrix.indices]
        return matrix
    if rows is None:
        return matrix if columns is None else matrix * columns
    return matrix * (rows[:, None] if columns is None else np.outer(rows, columns))


def is_finite(matrix: Matrix) -> bool:
    arrays = (matrix.blocks.data, matrix.left, matrix.right) if isinstance(matrix, Blocked) else (matrix,)
    return all(np.isfinite(values).all() for values in arrays)


def as_factor(root: Any) -> Matrix:
    """Give a dense or sparse W in the form in which W W' takes little memory."""
    n_rows, n_columns = root.shape
    if not sparse.issparse(root):
        return Blocked.of(root) if blocks_pay(n_rows, 2 * n_columns) else root
    root = sparse.csc_array(root)
    # What a column adds to W W' as a block, and as a term of low rank.
    as_block = np.diff(root.indptr).astype(float) ** 2
    as_term = 2 * n_rows
    if not blocks_pay(n_rows, np.minimum(as_block, as_term).sum() / max(n_rows, 1)):
        return root.toarray()
    is_long = as_block > as_term
    long = np.flatnonzero(is_long)
    blocks = scaled(root, columns=~is_long)
    blocks.eliminate_zeros()
    return Blocked(blocks, root[:, long].toarray(), 1.0 * (np.arange(n_columns)[:, None] == long))


def assembled(size: int, parts: Sequence[tuple[Array, Matrix]]) -> Matrix:
    """Add up square matrices, each at its own places among the rows and columns."""
    plain = [(places, part) for places, part in parts if not isinstance(part, Blocked)]
    if not blocks_pay(size, sum(part.size for _, part in plain) / max(size, 1)):
        total = np.zeros((size, size))
        for places, part in parts:
            total[places[:, None], places] += whole(part)
        return total
    rows = np.concatenate([np.zeros(0, int), *(np.repeat(places, len(places)) for places, _ in plain)])
    columns = np.concatenate([np.zeros(0, int), *(np.tile(places, len(places)) for places, _ in plain)])
    values = np.concatenate([np.zeros(0), *(part.ravel() for _, part in plain)])
    blocked = Blocked.of(sparse.csr_array((values, (rows, columns)), (size, size)))
    for places, part in parts:
        if isinstance(part, Blocked):
            spread = Blocked.of(sparse.eye_array(size, format="csr")[places].T)
            blocked += spread @ part @ spread.T
    return blocked
