"""Coordinates without bounds, for values that have them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.special import logit

from odeml.basics.vectorized import Array, on_numbers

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

    def _one(self, k: int, u: ca.SX) -> ca.SX:
        """Give what coordinate k adds to each field of `Mapped`, in the order of those."""
        scaled = u
        slope = ca.SX(1)
        bend = wall = ca.SX(0)
        if self._is_between[k]:
            share = 1 / (1 + ca.exp(-u))
            rest = 1 / (1 + ca.exp(u))
            scaled = self._wall[k] + self._width[k] * share
            slope = self._width[k] * share * rest
            bend = rest - share
            wall = 2 * share * rest
        elif self.direction[k]:
            slope = self.direction[k] * ca.exp(u)
            scaled = self._wall[k] + slope
            bend = ca.SX(1)
        volume = ca.log(ca.fabs(slope)) + self._stretches[k] * scaled
        volume_slope = bend + self._stretches[k] * slope
        if not self.is_log[k]:
            return ca.horzcat(scaled, slope, volume, volume_slope, bend, wall)
        value = ca.exp(scaled)
        return ca.horzcat(value, value * slope, volume, volume_slope, bend + slope, wall)

    @cached_property
    def _table_at(self) -> Callable[[Array], Array]:
        """Make one compiled call of the mapping, since a sampler needs it at every step."""
        u = ca.SX.sym("u", len(self.lower))
        return on_numbers(u, ca.vertcat(*(self._one(k, own) for k, own in enumerate(u.elements()))))

    def at(self, u: Array) -> Mapped:
        values, slopes, volumes, *others = self._table_at(u).T
        return Mapped(values, slopes, sum(volumes.tolist()), *others)
