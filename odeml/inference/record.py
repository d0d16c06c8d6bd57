"""What a fit found, as plain data. It is all that a result folder holds, and all that predictions need."""

from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any

import pandas as pd

from odeml.basics.blocked import Matrix
from odeml.basics.deferred import Deferred
from odeml.basics.vectorized import Array
from odeml.data.dataset import Dataset
from odeml.inference.correlations import correlations_among
from odeml.inference.intervals import Quantity
from odeml.language.model import Model
from odeml.problem.solution import FitWarning, Track, first_name


def _quantity_frame(quantities: dict[str, Quantity]) -> pd.DataFrame:
    rows = [asdict(quantity) for quantity in quantities.values()]
    return pd.DataFrame(rows, pd.Index(list(quantities), name="name"), [field.name for field in fields(Quantity)])


@dataclass(repr=False)
class FitRecord:
    """`details` is the method's own, as JSON. `_correlations` are by blocks if there are many experiments."""

    model: Model
    dataset: Dataset
    method: str
    converged: bool
    cost: float
    cost_terms: dict[str, float]
    rss: float
    parameter_values: dict[str, Quantity]
    initial_values: dict[str, Quantity]
    _correlations: Matrix
    tracks: list[Track]
    settings: dict[str, Any]
    stages: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    derived_values: dict[str, Quantity] = field(default_factory=dict)
    # The text of further files of the folder, by name; and the command that gives this fit, with the files it reads.
    attachments: Deferred[dict[str, str]] = Deferred(dict)
    repeat: Deferred[dict[str, Any]] = Deferred(dict)

    @property
    def n_data(self) -> int:
        return self.dataset.n_values

    @property
    def _finished_by(self) -> str:
        """Name the estimator that finished the fit, which may be another than the `method` that was asked for."""
        return str(self.details.get("finished_by", self.method))

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Tabulate the parameters by name: value, stderr, the 95% interval ci_low to ci_high, fixed and on_bound."""
        return _quantity_frame(self.parameter_values)

    @cached_property
    def initial(self) -> pd.DataFrame:
        """Return the states at the first time of the fit, with the columns of `parameters`."""
        return _quantity_frame(self.initial_values)

    @cached_property
    def derived(self) -> pd.DataFrame:
        """Tabulate what the model's `derive` lines name, with the columns of `parameters`."""
        return _quantity_frame(self.derived_values)

    @cached_property
    def correlations(self) -> Array:
        """Give the whole square of correlations: of the parameters, then the initial values."""
        return correlations_among(self._correlations, slice(None))

    @cached_property
    def correlation(self) -> pd.DataFrame:
        """Tabulate the correlations between the parameters and the initial values, which are named as in `x(start)`."""
        names = [*self.parameter_values, *(first_name(name) for name in self.initial_values)]
        return pd.DataFrame(self.correlations, names, names)
