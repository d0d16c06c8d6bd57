"""A prior on the logarithm of a parameter."""

import math
from typing import Any

import numpy as np

from odeml.likelihood.distribution import Distribution, Information
from odeml.likelihood.special import Maths

BASES = {"log": math.e, "log10": 10.0}


class OnLogScale(Distribution):
    """The density is that of the logarithm, with no factor 1 / y, so a fit finds the mode on that scale."""

    least_value = 0.0

    def __init__(self, law: Distribution, scale: str) -> None:
        self.law, self.scale, self._unit = law, scale, math.log(BASES[scale])
        self.name, self.arguments = law.name, law.arguments

    def __repr__(self) -> str:
        return f"{self.law!r} on {self.scale}"

    def _log(self, f: Maths, y: Any) -> Any:
        return f.log(y) / self._unit

    def log_density(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Any:
        return self.law.log_density(f, self._log(f, y), *arguments)

    def cost(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Any:
        # A normal cost leaves out a constant, which that of a prior must keep.
        whole = self.law.name == "normal"
        return -2 * self.log_density(f, y, *arguments) if whole else self.law.cost(f, self._log(f, y), *arguments)

    def log_tail(self, f: Maths, above: bool, limit: Any, *arguments: Any, **_: Any) -> Any:
        return self.law.log_tail(f, above, self._log(f, limit), *arguments)

    def information(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Information:
        return self.law.information(f, self._log(f, y), *arguments)

    def step_weight(self, f: Maths, y: Any, *arguments: Any, **_: Any) -> Any:
        return self.law.step_weight(f, self._log(f, y), *arguments)

    def draw(self, rng: np.random.Generator, *arguments: Any, **_: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(self._unit * self.law.draw(rng, *arguments))
