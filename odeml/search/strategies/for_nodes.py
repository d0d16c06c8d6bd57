"""Where multiple shooting starts. Its nodes take their states from the data, or from an earlier fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from odeml.problem.start import from_data, random_parameters
from odeml.search.local.nodes import NodesRequest
from odeml.search.starts import requested_start
from odeml.search.state import SearchState


@dataclass(frozen=True)
class Tuning:
    # Every so many turns start from the best solution, with this share of its parameters drawn anew.
    hop_every: int = 3
    redrawn: float = 0.4


TUNING = Tuning()


def given(search: SearchState, turn: int) -> Iterator[NodesRequest]:
    """The start that the user names, in one piece. Where shots can be taken, they have done that."""
    if not search.facts.can_shoot:
        yield _from_given(search, nodes=1)


def given_with_many(search: SearchState, turn: int) -> Iterator[NodesRequest]:
    best = search.pool.best_of(soft=False)
    is_new = search.facts.can_shoot or not search.task.options.cuts.nodes
    if is_new and (best is None or best.fit.is_poor):
        yield _from_given(search, nodes=None)


def _from_given(search: SearchState, nodes: int | None) -> NodesRequest:
    start = requested_start(search.task, search.grids, search.run)
    return NodesRequest(name="given", start=start, nodes=nodes, is_warm=search.facts.start == "earlier fit")


def draws(search: SearchState, turn: int) -> Iterator[NodesRequest]:
    """First the best soft fit and the model's own values; then random parameters, and hops from the best solution."""
    task = search.task
    nodes = None if search.facts.swings and search.facts.can_be_cut else 1
    if turn == 0:
        # Switches alone leave the states continuous, so soft fits may have found the way through chaos already.
        for soft in search.pool.soft_fits[:1]:
            yield NodesRequest(name="penalty", start=soft.start, nodes=nodes, is_warm=True)
        yield NodesRequest(name="data", start=search.data_start, nodes=nodes)
        return
    drawn = random_parameters(task, search.rng)
    best = search.pool.best_of(soft=False)
    if best and turn % TUNING.hop_every == 0 and task.is_searched.any():
        is_redrawn = search.rng.random(len(drawn)) < TUNING.redrawn
        is_redrawn[search.rng.choice(np.flatnonzero(task.is_searched))] = True
        start = replace(best.fit.start, parameters=np.where(is_redrawn, drawn, best.fit.start.parameters))
        yield NodesRequest(name="hop", start=start, nodes=nodes)
    else:
        yield NodesRequest(name="random simulation", start=from_data(task, search.grids, drawn), nodes=nodes)
