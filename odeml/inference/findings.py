"""What every analysis returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from odeml.problem.solution import FitWarning


@dataclass(repr=False)
class Findings:
    """`kind` names the analysis and its files. `notes` say in words what the tables show."""

    kind: str
    table: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[FitWarning] = field(default_factory=list)
    about: dict[str, str] = field(default_factory=dict)  # the marks of the model and the fit that it was made for
