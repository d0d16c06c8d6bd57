"""Variable projection (Golub and Pereyra, 1973), with Kaufman's curvature and within bounds.

The cost is quadratic in the values that the observables are linear in, so for any other values their best is found
without integrating again. A descent then moves only the others. All blocks of one size are worked on at once.
"""

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.shooting.point import Point

# This share of a block's diagonal is added to it, so that what the data leave open stays where it is.
RIDGE = 1e-11
# A bound is let go if that promises to lower the cost by more than this.
LEAST_GAIN = 1e-12


def _solve(curvatures: Array, right: Array, held: Array) -> Array:
    """Solve each block for several right-hand sides, with zero for the values that are `held` or have no effect."""
    diagonals = curvatures.diagonal(axis1=1, axis2=2)
    is_moved = ~held & (diagonals > 1e-290)
    units = is_moved / np.sqrt(np.where(is_moved, diagonals, 1.0))
    scaled = curvatures * units[:, :, None] * units[:, None, :]
    places = np.arange(held.shape[1])
    scaled[:, places, places] = 1 + RIDGE
    return units[:, :, None] * np.linalg.solve(scaled, units[:, :, None] * right)


def _pressed(values: Array, gradients: Array, lower: Array, upper: Array) -> Array:
    """Mark the values that lie on a bound, and would go beyond it."""
    return np.where(gradients > 0, values <= lower, values >= upper)


def _minimum(values: Array, gradients: Array, curvatures: Array, lower: Array, upper: Array) -> Array:
    """Minimise each block's quadratic within the bounds, by the primal active-set method."""
    held = _pressed(values, gradients, lower, upper)
    diagonals = curvatures.diagonal(axis1=1, axis2=2)
    for _ in range(5 + 4 * values.shape[1]):
        steps = -_solve(curvatures, gradients[:, :, None], held)[:, :, 0]
        ahead = np.where(steps > 0, upper, lower)
        room = np.where(steps != 0, (ahead - values) / steps, np.inf)
        shares = room.min(axis=1, keepdims=True).clip(max=1.0)
        is_stopped = room <= shares
        moved = np.where(is_stopped, ahead, values + shares * steps)
        gradients = gradients + (curvatures @ (moved - values)[:, :, None])[:, :, 0]
        values = moved
        # A block that has arrived lets go of the one bound that costs it most.
        is_loose = held & (shares == 1) & ~_pressed(values, gradients, lower, upper) & (diagonals > 0)
        gains = np.where(is_loose, gradients**2 / diagonals, 0.0)
        is_released = (gains > LEAST_GAIN) & (gains == gains.max(axis=1, keepdims=True))
        if not (is_stopped.any() or is_released.any()):
            break
        held = (held | is_stopped) & ~is_released
    return values.clip(lower, upper)


class Projection:
    """`blocks` number the linear ones among the free values, as `linear_blocks` does. `others` number the rest."""

    def __init__(self, blocks: list[Array], lower: Array, upper: Array) -> None:
        self._blocks = blocks
        self._lower = lower
        self._upper = upper
        is_other = np.ones(len(lower), bool)
        for block in blocks:
            is_other[block] = False
        self.others = np.flatnonzero(is_other)

    def best_values(self, values: Array, point: Point) -> tuple[Array, float]:
        """Give the values with the linear ones at their best, and the fall in cost that this promises."""
        best = values.copy()
        promised = 0.0
        for block in self._blocks:
            gradients = point.gradient[block]
            curvatures = point.curvature_within(block)
            best[block] = _minimum(values[block], gradients, curvatures, self._lower[block], self._upper[block])
            steps = best[block] - values[block]
            promised -= float((steps * (2 * gradients + (curvatures @ steps[:, :, None])[:, :, 0])).sum())
        return best, promised

    def reduced(self, values: Array, point: Point) -> tuple[Array, Array]:
        """Give half the gradient and half the curvature by the other values, with the linear ones following them."""
        if not self._blocks:
            return point.gradient, point.curvature
        rows = point.curvature_rows(self.others)
        gradient = point.gradient[self.others]
        curvature = rows[:, self.others]
        for block in self._blocks:
            held = _pressed(values[block], point.gradient[block], self._lower[block], self._upper[block])
            coupling = rows.T[block]
            following = _solve(point.curvature_within(block), coupling, held).reshape(block.size, len(self.others))
            gradient = gradient - point.gradient[block].ravel() @ following
            curvature = curvature - coupling.reshape(following.shape).T @ following
        return gradient, curvature
