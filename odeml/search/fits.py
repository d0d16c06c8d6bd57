"""What a strategy asks of a local solver, and what it gets back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from odeml.inference.verdict import judge
from odeml.problem.floor import signal_size
from odeml.problem.rows import Reading, data_errors
from odeml.problem.start import Start


@dataclass(frozen=True)
class Tuning:
    """A cost is -2 log posterior."""

    # Solutions whose costs differ by less than this are equally good.
    same_cost: float = 0.1
    # Within this of the best cost, the data hardly prefers one solution to the other.
    as_good: float = 2.0
    # A fit whose residuals are below this share of each signal follows the data, even if they are not noise.
    followed_within: float = 0.25
    # A solution has also lost the data if it is further off than this, and so many times as far as a soft fit.
    lost_beyond: float = 0.1
    lost_factor: float = 2.0


TUNING = Tuning()


@dataclass(frozen=True, kw_only=True)
class Request:
    """A start for a local solver, which `name` stands for in the result's record of the search.

    `n_starts` is the number of independent starts that it stands for: none if it only mends an earlier fit, and several
    if it is a fit that several have reached. A restart near a minimum has that minimum's cost as `parent_cost`.
    """

    name: str
    n_starts: int = 1
    parent_cost: float | None = None


class LocalFit(ABC):
    """Where a local solver ended. Its `cost` ranks it among the solutions or, if it `is_soft`, among the soft fits."""

    kind: ClassVar[str]
    is_soft: ClassVar[bool] = False

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @property
    @abstractmethod
    def reading(self) -> Reading:
        """Give its values at the data."""

    @property
    @abstractmethod
    def start(self) -> Start:
        """Give its parameters and states, for another solver to go on from."""

    @property
    def rank(self) -> tuple[bool, float]:
        return False, self.cost

    def is_same_minimum(self, other: "LocalFit") -> bool:
        return abs(self.cost - other.cost) < TUNING.same_cost

    def is_as_good(self, best: "LocalFit") -> bool:
        """Say whether reaching this fit counts as reaching the best one."""
        return self.cost < best.cost + TUNING.same_cost

    @cached_property
    def _fails_the_verdict(self) -> bool:
        return judge(self.reading).poor

    @property
    def is_poor(self) -> bool:
        """Say whether its residuals are more than noise."""
        return self._fails_the_verdict

    @property
    def is_doubtful(self) -> bool:
        """Say whether it leaves only noise in a way that a local minimum could too."""
        return False

    @property
    def misfit(self) -> float:
        """Give the residuals' root mean square as a share of the signal, in the column where that is largest."""
        task = self.reading.task
        errors = data_errors(task, self.reading.fitted)
        shares = [
            np.sqrt(np.nanmean(errors[observable.column] ** 2)) / signal_size(task.dataset, observable)
            for observable in task.model.observables
            if not np.isnan(errors[observable.column]).all()
        ]
        return float(max(shares, default=np.inf))

    @property
    def follows_data(self) -> bool:
        return not self.is_poor or self.misfit < TUNING.followed_within

    def has_lost_data(self, beside: "LocalFit") -> bool:
        return not self.follows_data or self.misfit > max(TUNING.lost_beyond, TUNING.lost_factor * beside.misfit)
