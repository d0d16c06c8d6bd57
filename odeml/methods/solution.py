"""What a method hands over, before it is summed up for the user."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odeml.formulation.task import Task
from odeml.methods.estimate import FitWarning, Track
from odeml.methods.starts import Path, Start
from odeml.vectorized import Array


@dataclass
class Uncertainty:
    """Over the unknowns, then each experiment's initial values; on a log scale for `log` parameters.

    `flat` holds undetermined directions as columns, and `undetermined` marks what they move. `leverage` is the number
    of degrees of freedom that the fit takes from each column. `variance` is the rise in cost that one standard error
    makes, and `hessian` the cost's over the unknowns. `released` is the same with parameters let off their bounds.
    """

    covariance: Array
    flat: Array
    undetermined: Array
    freedom: float
    leverage: dict[str, float]
    variance: float
    hessian: Array
    released: "Uncertainty | None" = None


@dataclass
class Solution:
    """What a method found. `fixed` covers the unknowns, then each experiment's initial values."""

    task: Task
    parameters: Array
    tracks: list[Track]
    cost: float
    cost_terms: dict[str, float]
    reason: str | None
    settings: dict[str, Any]
    fixed: Array
    on_bound: Array
    uncertainty: Uncertainty | None
    warnings: list[FitWarning] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def fitted(self) -> Array:
        return np.concatenate([track.fitted for track in self.tracks])

    @property
    def as_start(self) -> Start:
        return Start(self.parameters, [Path(track.times, track.states) for track in self.tracks])


def initial_names(task: Task) -> list[str]:
    names = task.model.state_names
    return names if len(task.experiments) == 1 else [f"{n}[{e.name}]" for e in task.experiments for n in names]
