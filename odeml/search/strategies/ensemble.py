"""An ensemble filter drawn from the bounds, with the parameters in its state. It locks on to long, chaotic series."""

from collections.abc import Iterator
from functools import partial

from odeml.search.filtering import filter_start
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import FILTER_NOISES, SOFT


def propose(state: SearchState) -> Iterator[Proposal]:
    if state.suits_a_filter and (noise := state.this_round(FILTER_NOISES)):
        make = partial(filter_start, state.task, state.scales, state.data_start, state.run, state.rng, noise=noise)
        yield Proposal("filter", make, SOFT)
