"""Measured states follow the data, and hidden ones their guess or rest. It costs nothing, and often suffices."""

from collections.abc import Iterator

from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import SOFTEST


def propose(state: SearchState) -> Iterator[Proposal]:
    # A filter is cheaper than repairing what came from the data alone.
    yield Proposal("data", lambda: state.data_start, SOFTEST, follow_up=False)
