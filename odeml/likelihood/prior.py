"""A prior on one parameter, cut at its bounds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.likelihood.distribution import Distribution
from odeml.likelihood.log_scale import OnLogScale
from odeml.likelihood.special import NUMPY

# A prior with less than this log probability within the bounds, a normal one's beyond 10 sd, is taken for a slip.
LEAST_LOG_MASS = -53.0
N_DRAWS = 1000


@dataclass(frozen=True)
class Prior:
    distribution: Distribution
    written: tuple[float, ...]
    lower: float
    upper: float

    def __repr__(self) -> str:
        scale = f" on {self.distribution.scale}" if isinstance(self.distribution, OnLogScale) else ""
        return f"{self.distribution.name}({', '.join(f'{value:g}' for value in self.written)}){scale}"

    @property
    def arguments(self) -> tuple[float, ...]:
        return self.distribution.from_prior(*self.written)

    @cached_property
    @np.errstate(all="ignore")
    def log_mass(self) -> float:
        """Give the log probability within the bounds, from the side on which it does not cancel."""

        def beyond(limit: float, above: bool) -> float:
            if not self.distribution.least_value < limit < math.inf:
                return 0.0 if above == (limit < math.inf) else -math.inf
            return float(self.distribution.log_tail(NUMPY, above, np.float64(limit), *self.arguments))

        sides = (
            (beyond(self.lower, True), beyond(self.upper, True)),
            (beyond(self.upper, False), beyond(self.lower, False)),
        )
        more, less = min(sides)
        return float(more + np.log(-np.expm1(less - more))) if less < more else -math.inf

    @np.errstate(all="ignore")
    def log_density(self, value: Any) -> Any:
        return self.distribution.log_density(NUMPY, np.asarray(value, float), *self.arguments) - self.log_mass

    @cached_property
    def draws(self) -> Array:
        """Give sorted draws within the bounds, the same every time; there are none if hardly any mass lies there."""
        rng = np.random.default_rng(0)
        values = np.sort([self.distribution.draw(rng, *self.arguments) for _ in range(N_DRAWS)])
        return values[(values > self.lower) & (values < self.upper)]

    @cached_property
    def peak(self) -> float:
        """Give the log density near its highest, as the formula has it, so that a cost can count from there."""
        heights = self.log_density(np.append(self.draws, [self.lower, self.upper])) + self.log_mass
        return float(heights[np.isfinite(heights)].max())
