"""The result of a fit, as users hold it."""

import os
from dataclasses import asdict, fields
from functools import cached_property
from typing import Any

import pandas as pd

from odeml.language.settings import settings_block
from odeml.methods.estimate import Estimate, Quantity
from odeml.report import storage
from odeml.report.frames import track_frame
from odeml.report.text import summary

__all__ = ["Result", "load_result"]


def _quantity_frame(quantities: dict[str, Quantity]) -> pd.DataFrame:
    rows = [asdict(quantity) for quantity in quantities.values()]
    return pd.DataFrame(rows, pd.Index(list(quantities), name="name"), [field.name for field in fields(Quantity)])


class Result(Estimate):
    """A fit. Beside the tables below it has `converged`, `cost`, `cost_terms`, `rss`, `n_data`, `method`,
    `settings`, `stages`, `warnings` and `model`; see docs/python.md.

    Tables over time have the index (experiment, time) if there are several experiments.
    """

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """By name: value, stderr, the 95% interval ci_low to ci_high, fixed and on_bound."""
        return _quantity_frame(self.parameter_values)

    @cached_property
    def initial(self) -> pd.DataFrame:
        """The states at the first time of the fit, with the columns of `parameters`."""
        return _quantity_frame(self.initial_values)

    @cached_property
    def correlation(self) -> pd.DataFrame:
        """Between the parameters and the initial values, which are named as in `x(start)`."""
        names = [*self.parameter_values, *(f"{name}(start)" for name in self.initial_values)]
        return pd.DataFrame(self.correlations, names, names)

    @cached_property
    def states(self) -> pd.DataFrame:
        return track_frame(self, "states")

    @cached_property
    def states_stderr(self) -> pd.DataFrame:
        """The standard error of each entry of `states`."""
        return track_frame(self, "stderr")

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The model's value for each measurement."""
        return track_frame(self, "fitted")

    @property
    def settings_block(self) -> str:
        """The `settings { ... }` that, in the model file, reproduce this fit."""
        return settings_block(self.settings)

    def plot(self) -> Any:
        """A Matplotlib figure of the data and the fit, the states and the model error."""
        from odeml.report.fit_figure import fit_figure

        return fit_figure(self, managed=True)

    def to_json(self) -> str:
        """The text of result.json."""
        return storage.to_json(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a result folder, all at once. Only an earlier result or an empty folder is replaced."""
        storage.save(self, folder)

    def __repr__(self) -> str:
        return summary(self)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a folder that `Result.save` or `odeml fit -o` wrote."""
    return Result(**storage.load(folder))
