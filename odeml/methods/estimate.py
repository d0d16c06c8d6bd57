"""What every method returns."""

from dataclasses import dataclass, field
from typing import Any

from odeml.data.dataset import Dataset
from odeml.language.model import Model
from odeml.vectorized import Array


class FitWarning(dict[str, str]):
    """A doubt about a fit: a dict with a `code` and a `message`, which are attributes too."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code=code, message=message)

    @property
    def code(self) -> str:
        return self["code"]

    @property
    def message(self) -> str:
        return self["message"]


@dataclass
class Quantity:
    """A parameter or an initial value. NaN stands for what is not known; the interval is the 95% one."""

    value: float
    stderr: float
    ci_low: float
    ci_high: float
    fixed: bool = False
    on_bound: bool = False


@dataclass
class Track:
    """One experiment's part of a fit. Rows follow `times`; those of `fitted` follow the samples."""

    times: Array
    states: Array
    signals: Array
    fitted: Array
    stderr: Array | None = None
    model_error: Array | None = None


@dataclass(repr=False)
class Estimate:
    """`correlations` covers the parameters, then the initial values. `details` is the method's own, as JSON."""

    model: Model
    dataset: Dataset
    method: str
    converged: bool
    cost: float
    cost_terms: dict[str, float]
    rss: float
    parameter_values: dict[str, Quantity]
    initial_values: dict[str, Quantity]
    correlations: Array
    tracks: list[Track]
    settings: dict[str, Any]
    stages: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def n_data(self) -> int:
        return self.dataset.n_values
