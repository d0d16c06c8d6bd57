"""The Poisson distribution: counts of independent events."""

from typing import Any

import numpy as np

from odeml.likelihood.distribution import CountNoise
from odeml.likelihood.special import Maths


class Poisson(CountNoise):
    """p(y) = mean^y exp(-mean) / y!."""

    name, arguments = "poisson", ("mean",)

    def log_density(self, f: Maths, y: Any, mean: Any) -> Any:
        return f.times_log(y, mean) - mean - f.log_gamma(y + 1)

    def log_tail(self, f: Maths, above: bool, limit: Any, mean: Any) -> Any:
        return f.log_gamma_side(limit + 1 if above else limit, mean, above=not above)

    def variance(self, mean: Any) -> Any:
        return mean

    def draw(self, rng: np.random.Generator, mean: Any) -> Any:
        return rng.poisson(mean)
