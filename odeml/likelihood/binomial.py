"""The binomial distribution: successes in n trials."""

from typing import Any

import numpy as np

from odeml.likelihood.distribution import CountNoise
from odeml.likelihood.special import Maths


class Binomial(CountNoise):
    """p(y) = (n over y) q^y (1 - q)^(n - y), with q = mean / n. A model's observable is q."""

    name, arguments = "binomial", ("mean", "n")
    trials = 0

    def log_density(self, f: Maths, y: Any, mean: Any, n: Any) -> Any:
        ways = f.log_rising(n - y + 1, y) - f.log_gamma(y + 1)
        return ways + f.times_log(y, mean / n) + f.times_log(n - y, 1 - mean / n)

    def log_tail(self, f: Maths, above: bool, limit: Any, mean: Any, n: Any) -> Any:
        q = mean / n
        return (
            f.log_beta_below(limit + 1, n - limit, q, 1 - q)
            if above
            else f.log_beta_below(n - limit + 1, limit, 1 - q, q)
        )

    def variance(self, mean: Any, n: Any) -> Any:
        return mean * (1 - mean / n)

    def overshoot(self, f: Maths, mean: Any, n: Any) -> Any:
        return f.where(mean > n, mean - n, super().overshoot(f, mean))

    def draw(self, rng: np.random.Generator, mean: Any, n: Any) -> Any:
        return rng.binomial(np.round(n).astype(int), mean / np.maximum(n, 1))
