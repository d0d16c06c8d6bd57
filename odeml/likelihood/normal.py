"""Normal noise, which adds to the signal."""

from typing import Any

from odeml.functions import Primitives
from odeml.likelihood.distribution import Distribution


class Normal(Distribution):
    def scaled(self, primitives: Primitives, value: Any) -> Any:
        return value

    def unscaled(self, primitives: Primitives, value: Any) -> Any:
        return value

    def stretch(self, value: Any) -> Any:
        return 1.0
