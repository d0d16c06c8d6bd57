"""The filter that a method names."""

from collections.abc import Callable

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.filters.ensemble import Ensemble
from odeml.estimators.filters.kalman import Kalman
from odeml.estimators.filters.space import Space
from odeml.estimators.filters.square_root import Extended, Unscented


def make_filter(
    method: str, space: Space, scale: Array, tolerance: float, n_members: int, rng: Callable[[], np.random.Generator]
) -> Kalman:
    """Make a filter. `scale` is the typical size of each component, and `tolerance` the relative error of a step.

    Only an ensemble asks `rng` for a generator.
    """
    if method == "enkf":
        return Ensemble(space, scale, max(tolerance, 1e-4), n_members, rng())
    return {"ukf": Unscented, "ekf": Extended}[method](space, scale, tolerance)
