"""What odeml needs to know of a distribution. Each formula takes `f`, the `Maths` of any back end."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from odeml.likelihood.special import Maths

# How far, in counts, a mean can be pushed below zero.
WALL = 1e-4

# Pairs (w, q): the Fisher information is the sum of w times the outer product of q's gradient with itself.
Information = list[tuple[Any, Any]]


class Distribution(ABC):
    """The law of a value y. Its `arguments` are those written in a prior; in a noise the observable is the first."""

    name: str
    arguments: tuple[str, ...]
    least_value = -math.inf

    def __repr__(self) -> str:
        # The keys of a study's log hold this, so it must be the same in every process.
        return self.name

    @abstractmethod
    def log_density(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Any: ...

    @abstractmethod
    def log_tail(self, f: Maths, above: bool, limit: Any, *arguments: Any, **_: Any) -> Any:
        """Give the log probability of a value strictly `above` the limit, or else strictly below it."""

    @abstractmethod
    def information(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Information:
        """Give the Fisher weights: first that of the location, then those of the other arguments."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, *arguments: Any, **_: Any) -> Any: ...

    def from_prior(self, *written: Any, **_: Any) -> tuple[float, ...]:
        """Turn the arguments as a prior writes them into those that the formulas take."""
        return written

    def cost(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Any:
        """Give -2 log density as the solvers minimise it, which may round off what would stop them."""
        return -2 * self.log_density(f, y, *arguments)

    def step_weight(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Any:
        """Give the location's weight for a solver's steps, where Fisher's would make them short; else None."""
        return None


class Noise(Distribution):
    """A distribution that a measurement can have."""

    is_count = False
    trials: int | None = None  # the written argument that the observable is multiplied by to give the mean
    needs_positive_values = False
    residual_name = "residual"

    @abstractmethod
    def width(self, *arguments: Any, **_: Any) -> Any:
        """Give the typical size of a residual, in NumPy: the scale, or for counts the standard deviation."""

    def scaled(self, f: Maths, value: Any) -> Any:
        """Take a value to the scale on which residuals are reported."""
        return value


class CountNoise(Noise):
    """Counts around a mean. The Fisher weight of the mean is one over the variance."""

    is_count = True
    least_value = 0.0

    @abstractmethod
    def variance(self, mean: Any, *arguments: Any, **_: Any) -> Any: ...

    def width(self, *arguments: Any, **_: Any) -> Any:
        return np.sqrt(self.variance(*arguments))

    def information(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Information:
        mean = arguments[0]
        at_wall = f.where(self.overshoot(f, *arguments) > 0, 1 / WALL, 0.0)
        return [(1 / f.at_least(f.size(self.variance(*arguments)), WALL) + at_wall, mean)]

    def overshoot(self, f: Maths, mean: Any, *arguments: Any, **_: Any) -> Any:
        """Give how far the mean lies outside what it can be."""
        return f.where(mean < 0, -mean, 0.0)

    def cost(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Any:
        # For a count of 0 the density goes on rising below a mean of 0, where a fit with soft equations could go.
        return -2 * self.log_density(f, y, *arguments) + self.overshoot(f, *arguments) ** 2 / WALL
