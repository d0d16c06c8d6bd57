"""Random parameters. Measured states follow the data; the others rest at the level that a simulation gives them."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from odeml.errors import NumericalError
from odeml.language.model import bounds_of
from odeml.problem.scales import variation
from odeml.problem.start import Start, from_data
from odeml.search.starts import from_simulation
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import LONG_SERIES, MOST_LEVEL_STEPS, RANDOM_PARAMETER_STIFFNESSES


def _start(state: SearchState) -> Start:
    task, start = state.task, from_data(state.task, state.grids, state.drawn)
    resting, limits = variation(start) == 0, np.array(bounds_of(task.model.states)).T
    short = [grid[grid <= grid[0] + LONG_SERIES * state.scales.time] for grid in state.grids]
    with suppress(NumericalError):
        for path, simulated in zip(start.paths, from_simulation(task, short, state.drawn, MOST_LEVEL_STEPS).paths):
            path.states[:, resting] = np.median(simulated.states, axis=0).clip(*limits)[resting]
    return start


def propose(state: SearchState) -> Iterator[Proposal]:
    yield Proposal("random parameters", partial(_start, state), state.this_round(RANDOM_PARAMETER_STIFFNESSES))
