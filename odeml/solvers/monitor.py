"""What a solver reports while it runs and when it ends."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from odeml.basics.vectorized import Array

Progress = Callable[[str, int, float], None]  # (what is running, iteration, cost)

MOST_SPENT_LOADING = 0.4
# Parts of the work may use this share of a time limit; the rest is kept for joining them.
PARTS_SHARE = 0.7


@dataclass
class Outcome:
    """Where a solver ended. `reason` says why, if it did not converge."""

    x: Array
    cost: float
    iterations: int
    reason: str | None = None

    @property
    def converged(self) -> bool:
        return self.reason is None


@dataclass
class _Flag:
    is_raised: bool = False


class Monitor:
    """Passes progress on, and tells the solvers when time is up or the user has pressed Ctrl-C."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        self.title = ""
        self.progress = progress
        self._interrupt = _Flag()
        self.time_limit = time_limit
        self.restart()

    def restart(self) -> None:
        self._started = time.monotonic()
        self._interrupt.is_raised = False

    def count_from(self, began: float) -> None:
        """Count the time spent on loading too, but leave the fit most of its limit."""
        self._started -= min(self._started - began, MOST_SPENT_LOADING * (self.time_limit or math.inf))

    def interrupt(self) -> None:
        self._interrupt.is_raised = True

    @property
    def interrupted(self) -> bool:
        return self._interrupt.is_raised

    def part(self, share: float) -> "Monitor":
        """Give a monitor, with no display, for a part of the work that gets this share of the time that is left."""
        part = Monitor(self.time_limit and max(share * self.seconds_until(PARTS_SHARE), 1e-9))
        part._interrupt = self._interrupt
        return part

    @property
    def used_share(self) -> float:
        """Say how much of the time limit is gone."""
        return self.seconds / self.time_limit if self.time_limit else 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def seconds_until(self, share: float) -> float:
        """Give the time that is left before this share of the limit is gone."""
        return share * self.time_limit - self.seconds if self.time_limit else math.inf

    def stop_reason(self) -> str | None:
        if self.interrupted:
            return "it was interrupted"
        if self.used_share > 1:
            return f"the time limit of {self.time_limit:g} s ran out"
        return None

    def report(self, iteration: int, cost: float) -> str | None:
        """Pass the progress on, and return a reason to stop if there is one."""
        if self.progress:
            self.progress(self.title, iteration, cost)
        return self.stop_reason()
