"""A cost with its gradient and Fisher's curvature, added up from its terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array
from odeml.estimators.shooting.terms import Terms


@dataclass(frozen=True)
class Point:
    """-2 log posterior but for a constant, with half its `gradient` and half its `curvature` by the free values.

    The curvature is held as a `matrix` that may be sparse, or is None if no slopes were asked for.
    """

    cost: float
    gradient: Array
    matrix: Any = None

    @classmethod
    def from_terms(cls, cost: float, weighted: Sequence[tuple[float, Terms]], n: int) -> "Point":
        """Add up the slopes of weighted terms, sparsely. Column n is for what is not free, and is dropped."""
        gradient = np.zeros(n + 1)
        matrix = sparse.csr_array((n + 1, n + 1))
        for weight, terms in weighted:
            roots = terms.sparse_roots(n + 1)
            gradient += weight * terms.half_gradient(n + 1)
            matrix += weight * (roots.T @ roots)
        return cls(cost, gradient[:n], matrix[:n, :n])

    def plus(self, terms: Terms) -> "Point":
        """Add further terms, which are squares."""
        if self.matrix is None:
            return Point(self.cost + terms.cost, self.gradient)
        n = len(self.gradient)
        gradient = self.gradient + terms.half_gradient(n + 1)[:n]
        if sparse.issparse(self.matrix):
            roots = terms.sparse_roots(n + 1)[:, :n]
        else:
            roots = np.zeros((len(terms.values), n + 1))
            np.add.at(roots, (np.arange(len(roots))[:, None], terms.columns), terms.slopes[:, 0])
            roots = roots[:, :n]
        return Point(self.cost + terms.cost, gradient, self.matrix + roots.T @ roots)

    @property
    def is_finite(self) -> bool:
        total = self.cost if self.matrix is None else self.cost + self.gradient.sum() + self.matrix.trace()
        return math.isfinite(total)

    @cached_property
    def curvature(self) -> Array:
        if self.matrix is None:
            return np.zeros((len(self.gradient),) * 2)
        return self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix

    def curvature_rows(self, chosen: Array) -> Array:
        rows = self.matrix[chosen]
        return rows.toarray() if sparse.issparse(rows) else rows

    def curvature_within(self, blocks: Array) -> Array:
        """Give the square part of the curvature for each row of `blocks`."""
        n_blocks, size = blocks.shape
        entries = self.matrix[np.repeat(blocks.ravel(), size), np.tile(blocks, size).ravel()]
        return np.asarray(entries).reshape(n_blocks, size, size)
