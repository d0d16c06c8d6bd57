"""The covariance of all parameters, from filters that each carried only one experiment's own and the shared ones.

Once the shared parameters are known, those of different experiments are independent.
"""

from collections.abc import Sequence

import numpy as np

from odeml.basics.blocked import Blocked, Matrix, among, assembled, blocks_pay, scaled, whole
from odeml.basics.vectorized import Array


def pseudo_inverse(covariance: Array, cutoff: float) -> Array:
    """Invert a symmetric matrix, but for the eigenvalues below this share of the largest."""
    values, axes = np.linalg.eigh(covariance)
    sizes = np.abs(values)
    is_kept = sizes > cutoff * sizes.max(initial=0.0)
    return (axes / np.where(is_kept, values, np.inf)) @ axes.T


def joint_covariance(within: Sequence[Array], carried: Sequence[Array], units: Array, size: int) -> Matrix:
    """Join the covariances `within` the parameters that each experiment `carried`, of which the shared come last.

    The last holds all that is known of the shared parameters, and `units` are the usual sizes of their covariances.
    """
    n_shared = len(units)
    if n_shared == size:
        return within[-1].copy()
    first_shared = len(within[-1]) - n_shared
    explained = pseudo_inverse(within[-1][first_shared:, first_shared:] / units, 1e-12) / units
    following = np.zeros((size, n_shared))
    parts = list[tuple[Array, Matrix]]()
    for number, (covariance, places) in enumerate(zip(within, carried)):
        n_own = len(places) - n_shared
        following[places[:n_own]] = own = covariance[:n_own, n_own:]
        block = covariance.copy()
        block[:n_own, :n_own] -= own @ explained @ own.T
        if number < len(within) - 1:
            block[n_own:, n_own:] = 0.0  # counted once
        parts.append((places, block))
    left = following @ explained
    through_shared = Blocked.of(left) @ Blocked.of(following).T if blocks_pay(size, n_shared) else left @ following.T
    return assembled(size, [*parts, (np.arange(size), through_shared)])


def precision_of(covariance: Matrix, carried: Sequence[Array], shared: Array, widths: Array) -> Matrix:
    """Invert the joint covariance, judging in units of the `widths` where it is singular."""

    def inverse(matrix: Array) -> Array:
        return pseudo_inverse(matrix, 1e-14)

    relative = scaled(covariance, 1 / widths, 1 / widths)
    if not isinstance(relative, Blocked):
        return scaled(inverse(relative), 1 / widths, 1 / widths)
    of_shared = inverse(whole(among(relative, shared)))
    parts = [(shared, of_shared)]
    for places in carried:
        n_own = len(places) - len(shared)
        block = whole(among(relative, places))
        # What is left of an experiment's own parameters when the shared ones have explained their part.
        unexplained = np.hstack([np.eye(n_own), -block[:n_own, n_own:] @ of_shared])
        parts.append((places, unexplained.T @ inverse(unexplained @ block @ unexplained.T) @ unexplained))
    return scaled(assembled(len(widths), parts), 1 / widths, 1 / widths)
