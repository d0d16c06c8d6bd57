"""What the steps of one search share: the task, the pool, and the local solvers, each made when it is first needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.run import Run
from odeml.estimators.shooting.single import SingleShooting
from odeml.estimators.weights import column_weights
from odeml.options.fitting import CostSettings
from odeml.problem.grids import sample_grids
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.start import Start, from_data
from odeml.problem.task import Task
from odeml.search.facts import facts_of
from odeml.search.fits import LocalFit
from odeml.search.local.nodes import NodesSolver, with_best_noise
from odeml.search.local.shots import ShotSolver
from odeml.search.local.soft import SoftSolver
from odeml.search.pool import Pool
from odeml.search.space import SearchSpace
from odeml.search.starts import start_grids


class SearchState:
    """Soft fits keep the weights and the bounds in `asked`. `latest` is the fit that the last start led to."""

    def __init__(self, task: Task, run: Run, asked: CostSettings | None = None) -> None:
        self.task = task
        self.run = run
        self.asked = asked or CostSettings(bounds="hard")
        self.facts = facts_of(task)
        self.scales = scales_of(task)
        self.rng = np.random.default_rng(task.options.seed)
        self.pool = Pool(self.cost_of)
        self.latest: LocalFit | None = None

    @cached_property
    def grids(self) -> list[Array]:
        return start_grids(self.task)

    @cached_property
    def data_start(self) -> Start:
        return from_data(self.task.as_squares, self.grids, self.task.starts)

    @cached_property
    def shooting(self) -> SingleShooting:
        return SingleShooting(self.task, column_weights(self.task))

    @cached_property
    def space(self) -> SearchSpace:
        guess = from_data(self.task, sample_grids(self.task), self.task.starts)
        # Shots draw from a generator of their own, so that they do not depend on how many soft fits came before.
        return SearchSpace(self.shooting, guess, np.random.default_rng(self.task.options.seed))

    @cached_property
    def shots(self) -> ShotSolver:
        return ShotSolver(self.shooting, self.space.limits, self.run)

    @cached_property
    def soft(self) -> SoftSolver:
        return SoftSolver(self.task, self.run, self.asked)

    @cached_property
    def nodes(self) -> NodesSolver:
        return NodesSolver(self.task, self.run, self.cost_of)

    def cost_of(self, reading: Reading) -> float:
        """Give -2 log posterior of any trajectory, but for the constant that a shot's cost leaves out."""
        if reading.task.approximate:
            reading = with_best_noise(replace(reading, task=self.task))
        return self.shooting.cost_of(reading)
