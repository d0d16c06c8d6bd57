"""The model's own solution at the parameters' starts, where one simulation can reach across the series."""

from collections.abc import Iterator
from functools import partial

from odeml.search.starts import from_simulation
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import COMPARED, MOST_START_STEPS


def propose(state: SearchState) -> Iterator[Proposal]:
    task = state.task
    if not state.is_long or all(s.known for s in task.model.states):
        yield Proposal("simulate", partial(from_simulation, task, state.grids, task.starts, MOST_START_STEPS), COMPARED)
