"""Student's t distribution, whose long tails discount an outlier."""

import math
from typing import Any

import numpy as np

from odeml.likelihood.distribution import Information, Noise
from odeml.likelihood.special import Maths


class Student(Noise):
    """p(y) is proportional to (1 + z^2 / nu)^-((nu + 1) / 2), with z = (y - mean) / sd."""

    name, arguments = "student", ("mean", "sd", "nu")

    def log_density(self, f: Maths, y: Any, mean: Any, sd: Any, nu: Any) -> Any:
        constant = f.log_rising(nu / 2, 0.5) - f.log(nu * math.pi) / 2 - f.log(sd)
        return constant - (nu + 1) / 2 * f.log1p(f.divide(y - mean, sd) ** 2 / nu)

    def log_tail(self, f: Maths, above: bool, limit: Any, mean: Any, sd: Any, nu: Any) -> Any:
        # (1 + z / root) / 2 has a symmetric beta distribution.
        z = f.divide(mean - limit if above else limit - mean, sd)
        root = f.sqrt(nu + z * z)
        small = nu / (2 * root * (root + f.size(z)))
        return f.log_beta_below(nu / 2, nu / 2, f.where(z < 0, small, 1 - small), f.where(z < 0, 1 - small, small))

    def information(self, f: Maths, y: Any, mean: Any, sd: Any, nu: Any) -> Information:
        # Of log(sd) and nu, with the term between them taken into the first by completing the square.
        scale, between = 2 * nu / (nu + 3), -2 / ((nu + 1) * (nu + 3))
        shape = (f.trigamma(nu / 2) - f.trigamma((nu + 1) / 2)) / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
        return [
            (f.divide(nu + 1, (nu + 3) * sd * sd), y - mean),
            (scale, f.log(sd) - f.log(nu / (nu + 1))),
            (f.at_least(shape - between * between / scale, 0.0), nu),
        ]

    def step_weight(self, f: Maths, y: Any, mean: Any, sd: Any, nu: Any) -> Any:
        return f.divide(nu + 1, nu * sd * sd + (y - mean) ** 2)

    def draw(self, rng: np.random.Generator, mean: Any, sd: Any, nu: Any) -> Any:
        return mean + sd * rng.standard_t(nu, np.shape(mean))

    def width(self, mean: Any, sd: Any, nu: Any) -> Any:
        return sd
