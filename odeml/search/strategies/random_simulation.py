"""The model's own solution at random parameters, for a short series."""

from collections.abc import Iterator
from functools import partial

from odeml.search.starts import from_simulation
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import MOST_START_STEPS, RANDOM_SIMULATION_STIFFNESSES


def propose(state: SearchState) -> Iterator[Proposal]:
    if not state.is_long and (stiffness := state.this_round(RANDOM_SIMULATION_STIFFNESSES)):
        make = partial(from_simulation, state.task, state.grids, state.drawn, MOST_START_STEPS)
        yield Proposal("random simulation", make, stiffness)
