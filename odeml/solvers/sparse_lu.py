"""A general sparse factorisation that keeps a few dense rows, as those of shared parameters, from filling it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from odeml.basics.vectorized import Array

# A column is dense if it has more entries than this times the root of the size. Small matrices have none.
DENSE = 10


def solver_for(matrix: Any) -> Callable[[Array], Array]:
    """Factorise a symmetric matrix in CSC form. It must stay regular without its dense rows and columns."""
    is_dense = np.diff(matrix.indptr) > DENSE * np.sqrt(matrix.shape[0])
    if not 0 < is_dense.sum() < np.sqrt(matrix.shape[0]):
        return splu(matrix).solve
    inner, border = splu(matrix[:, ~is_dense][~is_dense]), matrix[:, is_dense].toarray()
    following = inner.solve(across := border[~is_dense])
    schur = lu_factor(border[is_dense] - across.T @ following, check_finite=False)

    def solve_once(right: Array) -> Array:
        x, held = np.empty(len(right)), inner.solve(right[~is_dense])
        x[is_dense] = lu_solve(schur, right[is_dense] - held @ across, check_finite=False)
        x[~is_dense] = held - following @ x[is_dense]
        return x

    def solve(right: Array) -> Array:
        # No pivot is chosen across the two parts, so one round of refinement wins back what that loses.
        return (x := solve_once(right)) + solve_once(right - matrix @ x)

    return solve
