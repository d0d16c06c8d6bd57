"""The covariance of a least-squares fit under many equality constraints, from a basis of what they allow.

When the equations hold exactly, only the parameters and a few initial values are free. The covariance has that
small rank, and no inverse of the size of the problem is needed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from odeml.solvers.covariance import Covariance, moved_by, reduced_hessian, whiten, with_curvature
from odeml.vectorized import Array

MOST_BASIS_ENTRIES = 2e8
SPARE_PROBES = 2


def allowed_directions(constraints: Any, n_inner: int) -> Array | None:
    """Find orthonormal columns Z with C Z = 0, or None if they would not fit in memory.

    C is sparse in its first `n_inner` columns; the others may be dense. Random vectors are projected onto the null
    space of the sparse part, each other column is offset by the least change that does so, and the combinations
    that still violate a constraint are dropped.
    """
    n_rows, n = constraints.shape
    if not n_rows:
        return np.eye(n) if n * n <= MOST_BASIS_ENTRIES else None
    norms = np.sqrt(constraints.multiply(constraints).sum(axis=1))
    constraints = sparse.csr_array(constraints.multiply(1 / np.where(norms > 0, norms, 1)[:, None]))
    inner = constraints[:, :n_inner]
    gram = sparse.csc_array(inner @ inner.T)
    gram += sparse.diags_array(1e-15 * gram.diagonal() + 1e-30 + (gram.diagonal() == 0))
    factor = splu(gram.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    n_outer, n_probes = n - n_inner, max(n_inner - n_rows, 0) + SPARE_PROBES
    while True:
        if n * (n_probes + n_outer) > MOST_BASIS_ENTRIES:
            return None
        basis = np.eye(n, n_probes + n_outer, n_probes - n_inner)
        basis[:n_inner] = 0
        basis[:n_inner, :n_probes] = np.random.default_rng(0).standard_normal((n_inner, n_probes))
        for _ in range(3):
            basis[:n_inner] -= inner.T @ factor.solve(constraints @ basis)
        basis[:, n_probes:] /= np.linalg.norm(basis[:, n_probes:], axis=0)
        basis, sizes, _ = np.linalg.svd(basis, full_matrices=False)
        basis = basis[:, sizes > 1e-7]
        # If no probe was left over, there may be more directions than probes.
        if basis.shape[1] < n_probes + n_outer:
            break
        n_probes *= 2
    if np.linalg.norm(violations := constraints @ basis) < 1e-9:
        return basis
    violations = np.vstack([violations, np.zeros((basis.shape[1],) * 2)])
    _, sizes, combinations = np.linalg.svd(violations, full_matrices=False)
    return basis @ combinations[sizes < 1e-9].T


def constrained_covariance(
    jacobian: Any,
    constraints: Any,
    n_inner: int,
    held: Array,
    scale: Array,
    chosen: Array,
    data_rows: Array,
    other_curvature: Callable[[Array], Array | None] = lambda _: None,
    following: Sequence[int] = (),
) -> Covariance | None:
    """Work from the sparse Jacobians of the residuals and of the constraints.

    The first `n_inner` unknowns are states, and the constraints settle those `following` too.
    """
    is_inner = (np.arange(len(held)) < n_inner) | np.isin(np.arange(len(held)), following)
    free = np.append(np.flatnonzero(~held & is_inner), np.flatnonzero(~held & ~is_inner))
    in_units = sparse.csr_array((scale[free], (free, np.arange(len(free)))), shape=(len(held), len(free)))
    try:
        allowed = allowed_directions(constraints @ in_units, int(is_inner[free].sum()))
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    if allowed is None:
        return None
    basis = in_units @ allowed
    slopes = jacobian @ basis
    reduced = with_curvature(slopes, other_curvature(basis))
    # The basis is orthonormal in the unknowns' own units, so its columns are compared as they are.
    root, flat = whiten(reduced, units=np.full(basis.shape[1], np.linalg.norm(reduced) or 1.0), flat_below=1e-9)
    low_rank, flat = basis @ root, basis @ flat
    joint, outer = low_rank[chosen] @ low_rank[chosen].T, chosen[chosen >= n_inner]
    return Covariance(
        (low_rank**2).sum(axis=1),
        joint,
        ((slopes[data_rows] @ root) ** 2).sum(axis=1),
        flat[chosen],
        moved_by(flat, scale),
        reduced_hessian(reduced, basis[outer] / scale[outer, None]) / np.outer(scale[outer], scale[outer]),
        low_rank,
        lambda rows: (slopes[rows] @ root @ low_rank[chosen].T, slopes[rows] @ root),
    )
