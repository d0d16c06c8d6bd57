"""The normal distribution, and those that are normal on another scale."""

from typing import Any

import numpy as np

from odeml.likelihood.distribution import Information, Noise
from odeml.likelihood.special import LOG_2_PI, Maths


class Normal(Noise):
    """p(y) = exp(-z^2 / 2) / (sd sqrt(2 pi)), with z = (y - mean) / sd."""

    name, arguments = "normal", ("mean", "sd")

    def gap(self, f: Maths, y: Any, mean: Any) -> Any:
        return self.scaled(f, y) - self.scaled(f, mean)

    def log_density(self, f: Maths, y: Any, mean: Any, sd: Any) -> Any:
        return -(f.divide(self.gap(f, y, mean), sd) ** 2 + LOG_2_PI) / 2 - f.log(sd)

    def cost(self, f: Maths, y: Any, mean: Any, sd: Any) -> Any:
        return f.divide(self.gap(f, y, mean), sd) ** 2 + 2 * f.log(sd)

    def log_tail(self, f: Maths, above: bool, limit: Any, mean: Any, sd: Any) -> Any:
        z = f.divide(self.gap(f, limit, mean), sd)
        return f.log_normal_below(-z if above else z)

    def information(self, f: Maths, y: Any, mean: Any, sd: Any) -> Information:
        return [(f.divide(1.0, sd * sd), self.gap(f, y, mean)), (f.divide(2.0, sd * sd), sd)]

    def draw(self, rng: np.random.Generator, mean: Any, sd: Any) -> Any:
        return mean + sd * rng.standard_normal(np.shape(mean))

    def width(self, mean: Any, sd: Any) -> Any:
        return sd


class RootNormal(Normal):
    """Normal in the square root, which evens out the scatter of counts. The search uses it in their place."""

    def scaled(self, f: Maths, value: Any) -> Any:
        # A root that is smooth through zero.
        return value / f.sqrt(f.sqrt(1 + value * value))
