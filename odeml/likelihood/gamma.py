"""The gamma and exponential distributions, as priors on what is positive."""

import math
from typing import Any

import numpy as np

from odeml.likelihood.distribution import Distribution, Information
from odeml.likelihood.special import Maths


class Gamma(Distribution):
    """p(y) = y^(shape - 1) exp(-y / scale) / (Gamma(shape) scale^shape)."""

    name = "gamma"
    arguments: tuple[str, ...] = ("shape", "scale")
    least_value = 0.0

    def log_density(self, f: Maths, y: Any, shape: float, scale: float) -> Any:
        power = 0.0 if shape == 1 else (shape - 1) * f.log(y)
        return power - y / scale - math.lgamma(shape) - shape * math.log(scale)

    def log_tail(self, f: Maths, above: bool, limit: Any, shape: float, scale: float) -> Any:
        return f.log_gamma_side(shape, limit / scale, above)

    def information(self, f: Maths, y: Any, shape: float, scale: float) -> Information:
        # The curvature where there is one; else one over the variance.
        return [(shape - 1, f.log(y)) if shape > 1 else (1 / (shape * scale**2), y)]

    def draw(self, rng: np.random.Generator, shape: float, scale: float) -> Any:
        return rng.gamma(shape, scale)


class Exponential(Gamma):
    """p(y) = exp(-y / scale) / scale."""

    name, arguments = "exponential", ("scale",)

    def from_prior(self, scale: float) -> tuple[float, ...]:
        return 1.0, scale
