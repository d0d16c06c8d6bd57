"""The Laplace distribution, whose fit minimises the absolute residuals."""

import math
from typing import Any

import numpy as np

from odeml.likelihood.distribution import Information, Noise
from odeml.likelihood.special import Maths

# The solvers see the kink rounded off over this share of the scale. That moves the optimum's log likelihood by about
# half as much for each parameter.
ROUNDING = 1e-3


class Laplace(Noise):
    """p(y) = exp(-|z|) / (2 b), with z = (y - mean) / b."""

    name, arguments = "laplace", ("mean", "b")

    def log_density(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return -f.divide(f.size(y - mean), b) - f.log(2 * b)

    def _rounded(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return f.sqrt(f.divide(y - mean, b) ** 2 + ROUNDING**2)

    def cost(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return 2 * (self._rounded(f, y, mean, b) + f.log(2 * b))

    def log_tail(self, f: Maths, above: bool, limit: Any, mean: Any, b: Any) -> Any:
        z = f.divide(mean - limit if above else limit - mean, b)
        return f.side_of(z < 0, -f.size(z) - math.log(2))

    def information(self, f: Maths, y: Any, mean: Any, b: Any) -> Information:
        return [(f.divide(1.0, b * b), y - mean), (f.divide(1.0, b * b), b)]

    def step_weight(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return f.divide(1.0, b * b * self._rounded(f, y, mean, b))

    def draw(self, rng: np.random.Generator, mean: Any, b: Any) -> Any:
        return rng.laplace(mean, b)

    def width(self, mean: Any, b: Any) -> Any:
        return b
