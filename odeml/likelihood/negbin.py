"""The negative binomial distribution: counts that scatter more than Poisson's."""

from typing import Any

import numpy as np

from odeml.likelihood.distribution import CountNoise, Information
from odeml.likelihood.special import Maths


class NegativeBinomial(CountNoise):
    """p(y) = Gamma(y + size) / (Gamma(size) y!) (1 - q)^size q^y, with q = mean / (size + mean)."""

    name, arguments = "negbin", ("mean", "size")

    def log_density(self, f: Maths, y: Any, mean: Any, size: Any) -> Any:
        ways = f.log_rising(size, y) - f.log_gamma(y + 1)
        return ways - size * f.log1p(mean / size) + f.times_log(y, mean / (size + mean))

    def log_tail(self, f: Maths, above: bool, limit: Any, mean: Any, size: Any) -> Any:
        q, rest = mean / (size + mean), size / (size + mean)
        return f.log_beta_below(limit + 1, size, q, rest) if above else f.log_beta_below(size, limit, rest, q)

    def variance(self, mean: Any, size: Any) -> Any:
        return mean + mean * mean / size

    def information(self, f: Maths, y: Any, mean: Any, size: Any) -> Information:
        # The information on the size has no closed form, but it is the mean of this squared score.
        score = f.digamma(y + size) - f.digamma(size) - f.log1p(mean / size) + (mean - y) / (size + mean)
        return [*super().information(f, y, mean, size), (score * score, size)]

    def draw(self, rng: np.random.Generator, mean: Any, size: Any) -> Any:
        return rng.poisson(rng.gamma(size, mean / size))
