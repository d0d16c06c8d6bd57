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

    def _gap(self, f: Maths, y: Any, mean: Any) -> Any:
        return self.scaled(f, y) - self.scaled(f, mean)

    def log_density(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return -f.divide(f.size(self._gap(f, y, mean)), b) - f.log(2 * b)

    def _rounded(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return f.sqrt(f.divide(self._gap(f, y, mean), b) ** 2 + ROUNDING**2)

    def cost(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return 2 * (self._rounded(f, y, mean, b) + f.log(2 * b))

    def log_tail(self, f: Maths, above: bool, limit: Any, mean: Any, b: Any) -> Any:
        z = f.divide(self._gap(f, mean, limit) if above else self._gap(f, limit, mean), b)
        return f.side_of(z < 0, -f.size(z) - math.log(2))

    def information(self, f: Maths, y: Any, mean: Any, b: Any) -> Information:
        return [(f.divide(1.0, b * b), self._gap(f, y, mean)), (f.divide(1.0, b * b), b)]

    def step_weight(self, f: Maths, y: Any, mean: Any, b: Any) -> Any:
        return f.divide(1.0, b * b * self._rounded(f, y, mean, b))

    def draw(self, rng: np.random.Generator, mean: Any, b: Any) -> Any:
        return rng.laplace(mean, b)

    def width(self, mean: Any, b: Any) -> Any:
        return b


class Loglaplace(Laplace):
    """p(y) = exp(-|z|) / (2 b y), with z = log(y / median) / b. A prior gives the log of the median."""

    name, arguments = "loglaplace", ("mean_of_log", "b")
    least_value, needs_positive_values, residual_name = 0.0, True, "log residual"

    def from_prior(self, mean_of_log: float, b: float) -> tuple[float, ...]:
        return math.exp(mean_of_log), b

    def scaled(self, f: Maths, value: Any) -> Any:
        return f.log(value)

    def log_density(self, f: Maths, y: Any, median: Any, b: Any) -> Any:
        return super().log_density(f, y, median, b) - f.log(y)

    def cost(self, f: Maths, y: Any, median: Any, b: Any) -> Any:
        return super().cost(f, y, median, b) + 2 * f.log(y)

    def draw(self, rng: np.random.Generator, median: Any, b: Any) -> Any:
        return np.exp(rng.laplace(np.log(median), b))
