"""The Rayleigh distribution, as a prior on what is positive."""

from typing import Any

import numpy as np

from odeml.likelihood.distribution import Distribution, Information
from odeml.likelihood.special import Maths


class Rayleigh(Distribution):
    """p(y) = y exp(-y^2 / (2 scale^2)) / scale^2."""

    name, arguments, least_value = "rayleigh", ("scale",), 0.0

    def log_density(self, f: Maths, y: Any, scale: float) -> Any:
        return f.log(y / scale**2) - (y / scale) ** 2 / 2

    def log_tail(self, f: Maths, above: bool, limit: Any, scale: float) -> Any:
        return f.log_gamma_side(1.0, (limit / scale) ** 2 / 2, above)

    def information(self, f: Maths, y: Any, scale: float) -> Information:
        return [(1.0, f.log(y)), (scale**-2, y)]

    def draw(self, rng: np.random.Generator, scale: float) -> Any:
        return rng.rayleigh(scale)
