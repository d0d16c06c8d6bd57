"""The extreme eigenvalues of a covariance, which may be kept by blocks."""

import numpy as np

from odeml.basics.blocked import Blocked, Matrix, blocks_pay, whole
from odeml.basics.vectorized import Array

# Each step of the subspace iteration gains at least this factor, and these steps reach rounding.
GAIN, N_STEPS = 10, 16


def largest_axes(covariance: Matrix, least: float) -> tuple[Array, Array]:
    """Give the eigenvalues above `least` in rising order, and their eigenvectors as rows."""
    if isinstance(covariance, Blocked):
        # By Gershgorin's and Weyl's bounds, no more than so many eigenvalues exceed least / GAIN.
        n_large = int((abs(covariance.blocks).sum(axis=1) > least / GAIN).sum()) + covariance.left.shape[1]
        size = covariance.shape[0]
        if blocks_pay(size, n_large):
            basis = np.random.default_rng(0).standard_normal((size, n_large))
            for _ in range(N_STEPS):
                basis = np.linalg.qr(covariance.times(basis))[0]
            values, axes = np.linalg.eigh(basis.T @ covariance.times(basis))
            return values[values > least], (basis @ axes).T[values > least]
    values, axes = np.linalg.eigh(whole(covariance))
    return values[values > least], axes.T[values > least]


def least_eigenvalue(correlations: Matrix) -> float:
    """Give the least eigenvalue of correlations; within 1e-3 if they are kept by blocks."""
    if not isinstance(correlations, Blocked) or not blocks_pay(correlations.shape[0], 0):
        return float(np.linalg.eigvalsh(whole(correlations))[0])
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    # ARPACK's tolerance is relative, so it is given an eigenvalue between 1 and 2 to find.
    mirrored = LinearOperator(correlations.shape, lambda vector: 2 * vector - correlations.times(vector), dtype=float)
    start = np.random.default_rng(0).standard_normal(correlations.shape[0])
    try:
        return 2 - float(eigsh(mirrored, 1, which="LA", v0=start, tol=5e-4, return_eigenvectors=False)[0])
    except ArpackError:
        return least_eigenvalue(whole(correlations))
