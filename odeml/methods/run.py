"""What the attempts and stages of one fit share."""

import time
from collections.abc import Callable
from typing import Any

from odeml.solvers.monitor import Monitor, Outcome, Progress


class Run:
    """The clock, the progress display, and the record of every stage so far."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        self.monitor = Monitor(time_limit, progress)
        self.stages: list[dict[str, Any]] = []

    def stage(self, solver: str, alpha: float | None, solve: Callable[[], Outcome]) -> Outcome:
        self.monitor.title = solver if alpha is None else f"{solver}, alpha = {alpha:.6g}"
        started = time.perf_counter()
        outcome = solve()
        self.stages.append(
            {
                "solver": solver,
                "alpha": alpha,
                "iterations": outcome.iterations,
                "cost": outcome.cost,
                "seconds": time.perf_counter() - started,
            }
        )
        return outcome
