"""Coordinates without bounds, for values that have them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from odeml.basics.vectorized import Array

# A value on its bound starts this share of its range, or of its size, inside it.
INSIDE = 1e-4


@dataclass(frozen=True)
class Mapped:
    """The `values` at some coordinates, with their `slopes` by those.

    `volume` is the log of what the coordinates stretch a density by, with its slopes. `bends` are the logarithmic
    slopes of `slopes`, and `walls` the curvature that keeps a coordinate away from its two bounds.
    """

    values: Array
    slopes: Array
    volume: float
    volume_slopes: Array
    bends: Array
    walls: Array


class Coordinates:
    """A value, or its logarithm, is a logistic function between two bounds, and an exponential one beyond a single one.

    Densities are for each unit of a value, or of its logarithm where `per_log` says so.
    """

    def __init__(self, lower: Array, upper: Array, is_log: Array, per_log: Array) -> None:
        self.is_log, self._stretches = is_log, 1.0 * (is_log & ~per_log)
        self.lower, self.upper = self._scaled(np.where(is_log, lower.clip(0), lower)), self._scaled(upper)
        self._is_between = np.isfinite(self.lower) & np.isfinite(self.upper)
        self.direction = 1.0 * np.isfinite(self.lower) - np.isfinite(self.upper)  # away from a single bound
        self._wall = np.where(self.direction < 0, self.upper, np.where(np.isfinite(self.lower), self.lower, 0.0))
        self._width = np.where(self._is_between, self.upper, 1.0) - np.where(self._is_between, self.lower, 0.0)

    @np.errstate(all="ignore")
    def _scaled(self, values: Array) -> Array:
        return np.where(self.is_log, np.log(values), values)

    @np.errstate(all="ignore")
    def of(self, values: Array) -> Array:
        scaled = self._scaled(np.where(self.is_log, values.clip(1e-300), values))
        share, beyond = (scaled - self._wall) / self._width, self.direction * (scaled - self._wall)
        share = np.where(share <= 0, INSIDE, np.where(share >= 1, 1 - INSIDE, share))
        beyond = np.where(beyond > 0, beyond, INSIDE * np.maximum(np.abs(self._wall), 1e-2))
        return np.where(self._is_between, logit(share), np.where(self.direction != 0, np.log(beyond), scaled))

    @np.errstate(all="ignore")
    def at(self, u: Array) -> Mapped:
        is_between, is_beyond, share, rest, grown = (
            self._is_between,
            self.direction != 0,
            expit(u),
            expit(-u),
            np.exp(u),
        )
        scaled = self._wall + np.where(is_between, self._width * share, np.where(is_beyond, self.direction * grown, u))
        slopes = np.where(is_between, self._width * share * rest, np.where(is_beyond, self.direction * grown, 1.0))
        bends, values = np.where(is_between, rest - share, is_beyond), np.where(self.is_log, np.exp(scaled), scaled)
        return Mapped(
            values,
            np.where(self.is_log, values * slopes, slopes),
            float(np.log(np.abs(slopes)).sum() + self._stretches @ scaled),
            bends + self._stretches * slopes,
            bends + self.is_log * slopes,
            2 * share * rest * is_between,
        )
