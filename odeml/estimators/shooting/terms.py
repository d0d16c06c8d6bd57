"""Terms of a cost with their slopes, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array


@dataclass(frozen=True)
class Terms:
    """The `values` of some terms: residuals if each `is_square`, and else costs.

    `slopes`, shape (n_terms, n_kinds, n_columns), are by each term's `columns` of the unknowns, which may repeat. The
    first kind is the slope of the value. A cost has more, whose outer products add up to half its curvature.
    """

    is_square: bool
    values: Array
    slopes: Array
    columns: Array

    @property
    def cost(self) -> float:
        return float(self.values @ self.values if self.is_square else self.values.sum())

    @property
    def roots(self) -> Array:
        """Give the kinds of slopes whose outer products add up to half the curvature."""
        return self.slopes if self.is_square else self.slopes[:, 1:]

    def half_gradient(self, n: int) -> Array:
        factors = self.values[:, None] if self.is_square else 0.5
        return np.bincount(self.columns.ravel(), (factors * self.slopes[:, 0]).ravel(), n)

    def sparse_roots(self, n: int) -> Any:
        """Give the roots as a sparse matrix over all n unknowns: all rows of one kind, and then those of the next."""
        n_terms, n_kinds, width = self.roots.shape
        columns = np.tile(self.columns.ravel(), n_kinds)
        starts = width * np.arange(n_kinds * n_terms + 1)
        return sparse.csr_array((self.roots.transpose(1, 0, 2).flatten(), columns, starts), (n_kinds * n_terms, n))
