"""Correlations, whole or by blocks. By blocks, NaN on the diagonal stands for NaN in all of that row and column."""

import numpy as np
from scipy import sparse

from odeml.basics.blocked import Blocked, Matrix, among, blocks_pay, scaled, whole
from odeml.basics.vectorized import Array


def _marks(is_known: Array) -> Blocked:
    return Blocked.of(sparse.diags_array(np.where(is_known, 0.0, np.nan)))


def unknown_correlations(size: int) -> Matrix:
    return _marks(np.zeros(size, bool)) if blocks_pay(size, 1) else np.full((size, size), np.nan)


@np.errstate(all="ignore")
def correlations_of(covariance: Matrix, errors: Array) -> Matrix:
    """Divide by the standard errors. What has none, or one of 0, has no correlations."""
    is_known = errors > 0
    if isinstance(covariance, Blocked):
        factors = np.where(is_known, 1 / errors, 0.0)
        return scaled(covariance, factors, factors) + _marks(is_known)
    return np.where(is_known[:, None] & is_known, (covariance / np.outer(errors, errors)).clip(-1, 1), np.nan)


def correlations_among(correlations: Matrix, places: Array | list[int] | slice) -> Array:
    """Give the rows and columns at these places as a plain array."""
    found = whole(among(correlations, places))
    if isinstance(correlations, Blocked):
        is_unknown = np.isnan(found.diagonal())
        found.clip(-1, 1, out=found)
        found[is_unknown] = np.nan
        found[:, is_unknown] = np.nan
    return found
