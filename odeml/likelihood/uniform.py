"""The uniform distribution, and that which is uniform in the logarithm, as priors."""

import math
from typing import Any

import numpy as np

from odeml.likelihood.distribution import Distribution, Information
from odeml.likelihood.special import Maths


class Uniform(Distribution):
    """p(y) = 1 / (high - low). The parameter's bounds keep it between the two."""

    name, arguments = "uniform", ("low", "high")

    def _share_below(self, f: Maths, limit: Any, low: float, high: float) -> Any:
        return (limit - low) / (high - low)

    def log_density(self, f: Maths, y: Any, low: float, high: float) -> Any:
        return 0 * y - math.log(high - low)

    def log_tail(self, f: Maths, above: bool, limit: Any, low: float, high: float) -> Any:
        share = self._share_below(f, limit, low, high)
        share = 1 - share if above else share
        return f.log(f.where(share < 1, f.at_least(share, 0.0), 1.0))

    def information(self, f: Maths, y: Any, low: float, high: float) -> Information:
        return [(0.0, y)]

    def draw(self, rng: np.random.Generator, low: float, high: float) -> Any:
        return rng.uniform(low, high)


class Loguniform(Uniform):
    """p(y) = 1 / (y log(high / low))."""

    name, least_value = "loguniform", 0.0

    def _share_below(self, f: Maths, limit: Any, low: float, high: float) -> Any:
        return f.log(limit / low) / math.log(high / low)

    def log_density(self, f: Maths, y: Any, low: float, high: float) -> Any:
        return -f.log(y * math.log(high / low))

    def draw(self, rng: np.random.Generator, low: float, high: float) -> Any:
        return low * (high / low) ** rng.uniform()
