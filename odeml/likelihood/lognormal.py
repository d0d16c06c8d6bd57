"""The lognormal distribution: noise that multiplies the signal."""

import math
from typing import Any

import numpy as np

from odeml.likelihood.normal import Normal
from odeml.likelihood.special import Maths


class Lognormal(Normal):
    """p(y) = exp(-z^2 / 2) / (y sd sqrt(2 pi)), with z = log(y / median) / sd. A prior gives the log of the median."""

    name, arguments = "lognormal", ("mean_of_log", "sd")
    least_value, needs_positive_values, residual_name = 0.0, True, "log residual"

    def from_prior(self, mean_of_log: float, sd: float) -> tuple[float, ...]:
        return math.exp(mean_of_log), sd

    def scaled(self, f: Maths, value: Any) -> Any:
        return f.log(value)

    def log_density(self, f: Maths, y: Any, median: Any, sd: Any) -> Any:
        return super().log_density(f, y, median, sd) - f.log(y)

    def draw(self, rng: np.random.Generator, median: Any, sd: Any) -> Any:
        return np.exp(super().draw(rng, np.log(median), sd))


class Log10normal(Lognormal):
    """The same with z = log10(y / median) / sd, so that `sd` and the residuals are in decades."""

    name, arguments, residual_name = "log10normal", ("mean_of_log10", "sd"), "log10 residual"

    def from_prior(self, mean_of_log: float, sd: float) -> tuple[float, ...]:
        return 10.0**mean_of_log, sd

    def scaled(self, f: Maths, value: Any) -> Any:
        return f.log(value) / math.log(10)

    def log_density(self, f: Maths, y: Any, median: Any, sd: Any) -> Any:
        return super().log_density(f, y, median, sd) - math.log(math.log(10))

    def draw(self, rng: np.random.Generator, median: Any, sd: Any) -> Any:
        return super().draw(rng, median, sd * math.log(10))
