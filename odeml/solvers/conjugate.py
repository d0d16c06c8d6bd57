"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), which give up early if they are too slow."""

import math
from collections.abc import Callable

import numpy as np

from odeml.basics.vectorized import Array

Operator = Callable[[Array], Array]


def conjugate_gradients(
    times: Operator, precondition: Operator, right: Array, tolerance: float, most_iterations: int
) -> Array | None:
    """Solve A x = right, where `times` multiplies by A. Give None if that takes too long or A is not positive definite.

    Each iteration lowers x'Ax - 2 x'right, and what later ones would gain is the squared error in the norm of A. It
    is judged by the last quarter of the iterations, which must have brought under `tolerance` of the whole gain.
    """
    x = np.zeros(len(right))
    if not right.any():
        return x
    residual = right.copy()
    direction = np.zeros(len(right))
    last_size = math.inf
    gains: list[float] = []
    for iteration in range(1, most_iterations + 1):
        preconditioned = precondition(residual)
        size = float(residual @ preconditioned)
        direction = preconditioned + size / last_size * direction
        pushed = times(direction)
        curvature = float(direction @ pushed)
        if not (0 < curvature < math.inf and 0 < size < math.inf):
            return None
        x += size / curvature * direction
        residual -= size / curvature * pushed
        last_size = size
        gains.append(size / curvature * size)
        recent = sum(gains[-math.ceil(iteration / 4) :])
        if recent < tolerance * sum(gains):
            return x
        # Half of the iterations should have gone at least a third of the way.
        if iteration == most_iterations // 2 and recent > tolerance ** (1 / 3) * sum(gains):
            return None
    return None
