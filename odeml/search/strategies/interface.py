"""What a strategy sees of the search, and what it proposes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.run import Run
from odeml.options.fitting import CostSettings
from odeml.problem.scales import Scales
from odeml.problem.start import Start, from_data
from odeml.problem.task import Task
from odeml.search.continuation import Attempt
from odeml.search.pool import Pool
from odeml.search.starts import is_long_series
from odeml.search.tuning import MOST_ATTEMPTS

Setting = TypeVar("Setting")


@dataclass(frozen=True)
class Proposal:
    """`make` builds the start, unless the search has ended by then; it may raise NumericalError.

    Continuation begins at `stiffness`, with elements of length `dt` if that is given. With `follow_up`, the
    strategies of AFTER_ATTEMPT get a turn. With `sizes_from_start`, the weights follow the start's trajectory.
    One that `mends` an earlier attempt does not count as finding its minimum again.
    """

    name: str
    make: Callable[[], Start]
    stiffness: float
    dt: float | None = None
    follow_up: bool = True
    sizes_from_start: bool = True
    mends: bool = False


@dataclass
class SearchState:
    """`drawn` are the random parameters of the present `round`, and `latest` is what the last proposal led to."""

    task: Task
    asked: CostSettings
    run: Run
    scales: Scales
    grids: list[Array]
    rng: np.random.Generator
    pool: Pool
    drawn: Array
    most_attempts: int = MOST_ATTEMPTS
    round: int = 0
    latest: Attempt | None = None

    @cached_property
    def is_long(self) -> bool:
        return is_long_series(self.task)

    @property
    def suits_a_filter(self) -> bool:
        return self.is_long and not self.task.model.delays

    @cached_property
    def data_start(self) -> Start:
        return from_data(self.task, self.grids, self.task.starts)

    def this_round(self, settings: Sequence[Setting]) -> Setting:
        return settings[self.round % len(settings)]


# A strategy yields its proposals, or none where it does not suit the task or the round.
Strategy = Callable[[SearchState], Iterator[Proposal]]
