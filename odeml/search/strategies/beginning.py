"""A new beginning for a sound fit of a long series.

No earlier data pins the first hidden states down, so a fit can be wrong there alone, by too little for the verdict.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import chdtrc

from odeml.problem.rows import data_errors
from odeml.problem.scales import variation
from odeml.problem.task import Task
from odeml.search.continuation import Stage
from odeml.search.mending import Mender, can_mend
from odeml.search.strategies.interface import Proposal, SearchState
from odeml.search.tuning import BEGINNINGS, COMPARED, SUSPECT_BEGINNING


def _is_suspect(task: Task, stage: Stage, edge: float) -> bool:
    errors = np.column_stack(list(data_errors(task, stage.fitted).values()))
    early = (errors**2 / (np.nanmean(errors**2, axis=0) + 1e-300))[task.dataset.times < edge]
    return bool(chdtrc((~np.isnan(early)).sum(), np.nansum(early)) < SUSPECT_BEGINNING)


def propose(state: SearchState) -> Iterator[Proposal]:
    task = state.task
    if not (state.pool.attempts and state.is_long and can_mend(task)) or variation(state.data_start).all():
        return
    for length in BEGINNINGS:
        best = state.pool.best.last
        edge = task.dataset.times[0] + length * best.scales.time
        if state.pool.best.passes and state.run.may_search and _is_suspect(task, best, edge):
            mender = Mender(task, state.asked, best.scales, state.run, state.rng, best.dt, best.stiffness)
            make = partial(mender.grown_backwards, best.start, edge)
            yield Proposal("new beginning", make, COMPARED, best.dt, mends=True)
