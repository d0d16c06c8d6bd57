"""The starts for soft fits that take a few lines each: the data, simulations, and an ensemble filter."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from odeml.errors import NumericalError
from odeml.language.model import bounds_of
from odeml.problem.scales import variation
from odeml.problem.start import from_data, random_parameters
from odeml.search import facts
from odeml.search.filtering import filter_start
from odeml.search.local.soft import SoftRequest
from odeml.search.local.stage import COMPARED, SOFT, SOFTEST
from odeml.search.starts import from_simulation, requested_start
from odeml.search.state import SearchState


@dataclass(frozen=True)
class Tuning:
    """A strategy takes the next entry of its list in each turn."""

    # A simulation is given up after so many steps.
    most_steps: int = 5000
    # The first stiffness, from the data at random parameters.
    first_stiffnesses: tuple[float, ...] = (SOFTEST, SOFT, 0.01)
    # The filter's process noise, as a multiple of the usual.
    filter_noises: tuple[float, ...] = (1.0, 6.0, 0.3, 2.0, 3.0, 0.6)


TUNING = Tuning()


def given(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    start = requested_start(search.soft.task, search.grids, search.run)
    stiffness = COMPARED if search.facts.start == "earlier fit" else SOFTEST
    yield SoftRequest(name="given", start=start, stiffness=stiffness, has_sizes=False)


def data(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    """Measured states follow the data, and hidden ones their guess, or else rest."""
    # A second turn would repeat the first, and pass for finding its minimum again.
    if turn == 0:
        yield SoftRequest(name="data", start=search.data_start, stiffness=SOFTEST)


def random_simulation(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    """The model's own solution at random parameters."""
    task = search.soft.task
    start = from_simulation(task, search.grids, random_parameters(task, search.rng), TUNING.most_steps)
    yield SoftRequest(name="random simulation", start=start, stiffness=COMPARED)


def data_at_random_parameters(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    """Measured states follow the data, and hidden ones rest at the level that a short simulation gives them."""
    task = search.soft.task
    parameters = random_parameters(task, search.rng)
    start = from_data(task, search.grids, parameters)
    is_resting = variation(start) == 0
    lower, upper = np.array(bounds_of(task.model.states)).T
    length = facts.TUNING.many_time_scales * search.scales.time
    short_grids = [grid[grid <= grid[0] + length] for grid in search.grids]
    with suppress(NumericalError):
        simulated = from_simulation(task, short_grids, parameters, TUNING.most_steps)
        for path, short in zip(start.paths, simulated.paths):
            path.states[:, is_resting] = np.median(short.states, axis=0).clip(lower, upper)[is_resting]
    stiffness = TUNING.first_stiffnesses[turn % len(TUNING.first_stiffnesses)]
    yield SoftRequest(name="random parameters", start=start, stiffness=stiffness)


def ensemble_filter(search: SearchState, turn: int) -> Iterator[SoftRequest]:
    """An ensemble filter drawn from the bounds, with the parameters in its state. It locks on to chaotic series."""
    noise = TUNING.filter_noises[turn % len(TUNING.filter_noises)]
    start = filter_start(search.soft.task, search.scales, search.data_start, search.run, search.rng, noise=noise)
    yield SoftRequest(name="filter", start=start, stiffness=SOFT)
