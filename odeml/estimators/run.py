"""What the attempts and stages of one fit share."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from odeml.basics.vectorized import Array
from odeml.problem.solution import FitWarning
from odeml.problem.task import Task
from odeml.solvers.monitor import Monitor, Outcome, Progress

# The search may use this share of a time limit; the rest is kept for finishing its best.
SEARCH_SHARE = 0.6


class Run:
    """The clock, the progress display, and the record of every stage so far."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        self.monitor = Monitor(time_limit, progress)
        self.stages: list[dict[str, Any]] = []
        self.details: dict[str, Any] = {}
        self.warnings: list[FitWarning] = []  # of the search
        self._activity = ""
        # Work so far, in rough seconds, counted and not timed, so that a search ends at the same point every time.
        self.effort = 0.0
        # Until a solver has taken a step, all that a result could hold is a start.
        self.has_moved = False

    @property
    def may_search(self) -> bool:
        """Say whether to try another start."""
        return not self.monitor.interrupted and self.monitor.used_share < SEARCH_SHARE

    @contextmanager
    def aside(self, activity: str) -> Iterator[list[dict[str, Any]]]:
        """Set work aside: its stages are yielded, and are not part of the result."""
        outer = self.stages, self._activity
        self.stages, self._activity = [], self._activity or activity
        self.monitor.title = self._activity
        try:
            yield self.stages
        finally:
            self.stages, self._activity = outer

    def show_search(self, n_attempts: int, best: str, times_found: int) -> None:
        if self.monitor.progress:
            found = "once" if times_found < 2 else f"{times_found} times"
            attempts = f"{n_attempts} attempt{'s' * (n_attempts != 1)}"
            text = f"searching for {self.monitor.seconds:.0f} s: {attempts}, best {best}, found {found}"
            self.monitor.progress(text, n_attempts, math.nan)

    def note_parameters(self, task: Task, parameters: Array) -> None:
        self.stages[-1]["parameters"] = dict(zip((unknown.name for unknown in task.unknowns), parameters.tolist()))

    def stage(self, solver: str, alpha: float | None, solve: Callable[[], Outcome]) -> Outcome:
        self.monitor.title = self._activity or (solver if alpha is None else f"{solver}, alpha = {alpha:.6g}")
        started = time.perf_counter()
        outcome = solve()
        self.record(solver, alpha, outcome.iterations, outcome.cost, time.perf_counter() - started)
        return outcome

    def record(self, solver: str, alpha: float | None, iterations: int, cost: float, seconds: float) -> None:
        self.has_moved |= iterations > 0
        self.stages.append(
            {"solver": solver, "alpha": alpha, "iterations": iterations, "cost": cost, "seconds": seconds}
        )
