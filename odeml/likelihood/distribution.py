"""What odeml needs to know of a noise model."""

from abc import ABC, abstractmethod
from typing import Any

from odeml.functions import Primitives


class Distribution(ABC):
    """Noise that is normal on some scale. `primitives` are those of any back end; see `odeml.functions`."""

    needs_positive_values = False
    residual_name = "residual"

    @abstractmethod
    def scaled(self, primitives: Primitives, value: Any) -> Any:
        """Take a value to the scale on which the noise adds to it."""

    @abstractmethod
    def unscaled(self, primitives: Primitives, value: Any) -> Any:
        """Undo `scaled`."""

    @abstractmethod
    def stretch(self, value: Any) -> Any:
        """Give the change in a value that moves it by one on the noise's scale."""
