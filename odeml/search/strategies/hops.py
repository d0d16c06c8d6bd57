"""Restarts from a poor best fit, by simulating with one parameter at a time made larger or smaller.

No noise floor confirms such a fit, and random starts tend to find the widest basin, not the deepest.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from odeml.search.starts import from_simulation
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import ATTEMPTS_PER_HOP, COMPARED, HOP, MOST_HOP_STEPS


def propose(state: SearchState) -> Iterator[Proposal]:
    task = state.task
    if not state.pool.attempts or (state.is_long and not task.model.inputs):
        return
    best, free = state.pool.best.last.start.parameters, np.flatnonzero(task.is_searched)
    for k, factor in list(product(state.rng.permutation(free), (HOP, 1 / HOP)))[
        : state.most_attempts // ATTEMPTS_PER_HOP
    ]:
        if state.pool.best.passes or state.pool.best.is_stuck or not state.run.may_search:
            return
        parameters, bounds = best.copy(), task.unknowns[k].parameter
        parameters[k] = np.clip(factor * best[k], bounds.lower, bounds.upper)
        yield Proposal("hop", partial(from_simulation, task, state.grids, parameters, MOST_HOP_STEPS), COMPARED)
