"""An estimator's answer. A solver's is an `Outcome`, and the user's a `Result`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odeml.basics.blocked import Matrix
from odeml.basics.vectorized import Array
from odeml.problem.rows import Reading
from odeml.problem.start import Path, Start
from odeml.problem.task import Task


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
class Track:
    """One experiment's part of a fit. Rows follow `times`; those of `fitted` follow the samples."""

    times: Array
    states: Array
    signals: Array
    fitted: Array
    stderr: Array | None = None
    model_error: Array | None = None


# Error bars are not trusted if rounding may have changed their variances by more than this share.
MOST_ROUNDING = 0.02


@dataclass
class Uncertainty:
    """Over the unknowns, then each experiment's initial values; on a log scale for `log` parameters.

    `flat` holds undetermined directions as columns, and `undetermined` marks what they move. `leverage` is the number
    of degrees of freedom that the fit takes from each column. `variance` is the rise in cost that one standard error
    makes, and `hessian` the cost's over the unknowns. `released` is the same with parameters let off their bounds.
    With many experiments, `covariance` and `hessian` are kept by blocks.

    Where several noises are estimated, `freedom` and `unit_costs`, the rise in cost, have an entry for each quantity.
    `saturated` names the columns that have no value left to estimate their noise from. `taken` is the share of
    each column's degrees of freedom that its estimated noise already allows for, and `rounding` the share by which
    rounding may have changed the variances.
    """

    covariance: Matrix
    flat: Array
    undetermined: Array
    freedom: Any
    leverage: dict[str, float]
    variance: float
    hessian: Matrix
    released: "Uncertainty | None" = None
    unit_costs: Array | None = None
    saturated: tuple[str, ...] = ()
    taken: Mapping[str, float] = field(default_factory=dict)
    rounding: float = 0.0

    @property
    def is_lost_in_rounding(self) -> bool:
        return not self.rounding <= MOST_ROUNDING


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
    check: Any = None  # see `inference.check.checked`
    verdict: Any = field(default=None, init=False)  # see `inference.verdict.verdict_on`

    @property
    def fitted(self) -> Array:
        return np.concatenate([track.fitted for track in self.tracks])

    @property
    def as_start(self) -> Start:
        return Start(self.parameters, [Path(track.times, track.states) for track in self.tracks])

    @property
    def reading(self) -> Reading:
        return Reading(self.task, self.parameters, self.fitted, self.as_start.paths)


def initial_names(task: Task) -> list[str]:
    names = task.model.state_names
    return names if len(task.experiments) == 1 else [f"{n}[{e.name}]" for e in task.experiments for n in names]


def first_name(initial: str) -> str:
    return f"{initial}(start)"


def noise_name(column: str) -> str:
    return f"sd({column})"
