"""Lognormal noise, which multiplies the signal."""

from typing import Any

from odeml.functions import Primitives
from odeml.likelihood.distribution import Distribution


class Lognormal(Distribution):
    needs_positive_values = True
    residual_name = "log residual"

    def scaled(self, primitives: Primitives, value: Any) -> Any:
        return primitives("log")(value)

    def unscaled(self, primitives: Primitives, value: Any) -> Any:
        return primitives("exp")(value)

    def stretch(self, value: Any) -> Any:
        return value
