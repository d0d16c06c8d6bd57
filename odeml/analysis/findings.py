"""What every analysis returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(repr=False)
class Findings:
    """`kind` names the analysis and its files. `notes` say in words what the tables show."""

    kind: str
    table: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
