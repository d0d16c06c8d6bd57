"""Where shots start: from the given start, from another solver's best fit, and from random draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from odeml.search.local.shots import ShotFit, ShotRequest
from odeml.search.starts import requested_start
from odeml.search.state import SearchState


@dataclass(frozen=True)
class Tuning:
    # So many independent starts come first. After them, this share are restarts near good minima.
    first_independent: int = 10
    restart_share: float = 0.7
    # A restart takes the minimum of rank r, among so many, with a chance in proportion to r to this power.
    most_parents: int = 20
    parent_power: float = -1.3
    # Where a solution may drift out of step, this share of the independent starts first fits beginnings of the data.
    growing_share: float = 0.5
    # Once a start has failed to integrate, each shot gets so many to choose from.
    spare_starts: int = 6
    # From another solver's fit, a shot that has not arrived with this much effort is crawling through chaos.
    effort_from_a_fit: float = 2.0


TUNING = Tuning()


def given(search: SearchState, turn: int) -> Iterator[ShotRequest]:
    """The start that the user names, or else the model's own values with the first states that the data suggests."""
    if search.facts.start == "auto":
        values = search.space.given
    else:
        values = search.shooting.values_of(requested_start(search.task, search.grids, search.run))
    yield ShotRequest(name="given", starts=[values], is_generous=True)


def best_fit(search: SearchState, turn: int) -> Iterator[ShotRequest]:
    """The best soft fit, and the best solution if it came from nodes. All who reached those reach the shot's end."""
    for minimum in search.pool.best_of(soft=True), search.pool.best_of(soft=False):
        if minimum is None or isinstance(minimum.fit, ShotFit) or minimum.n_passed_on == minimum.n_arrivals:
            continue
        n_starts = minimum.n_arrivals - (minimum.n_passed_on or 0)
        minimum.n_passed_on = minimum.n_arrivals
        values = search.shooting.values_of(minimum.fit.start)
        yield ShotRequest(
            name="best fit", n_starts=n_starts, starts=[values], is_generous=True, most_effort=TUNING.effort_from_a_fit
        )


def draws(search: SearchState, turn: int) -> Iterator[ShotRequest]:
    """An independent random start or, once there are minima to learn from, a restart near a good one."""
    space = search.space
    pool = search.pool
    minima = [minimum.fit for minimum in pool.solutions if isinstance(minimum.fit, ShotFit)]
    n_spare = TUNING.spare_starts if pool.tallies["shot"].n_failures else 1
    if minima and turn >= TUNING.first_independent and space.rng.random() < TUNING.restart_share:
        chances = np.arange(1.0, 1 + min(len(minima), TUNING.most_parents)) ** TUNING.parent_power
        parent = minima[space.rng.choice(len(chances), p=chances / chances.sum())]
        starts = [space.near(parent.shot.values) for _ in range(n_spare)]
        yield ShotRequest(name="restart", parent_cost=parent.cost, starts=starts)
        return
    may_drift = search.facts.swings or search.facts.has_conditions
    grows = may_drift and space.rng.random() < TUNING.growing_share
    yield ShotRequest(
        name="growing horizon" if grows else "random start",
        starts=[space.independent() for _ in range(n_spare)],
        # If nothing has integrated so far, the limit on the steps may be to blame.
        is_generous=not minima and pool.tallies["shot"].n_starts > TUNING.first_independent,
        grows_horizon=grows,
    )
