"""The pool of minima that the attempts have found, and the rule for when to stop."""

from itertools import combinations

import numpy as np

from odeml.problem.task import Task
from odeml.search.continuation import Attempt, Stage
from odeml.search.tuning import (
    DOUBT_PENALTY,
    SAME_MINIMUM,
    SAME_SCORE,
    SAME_STATES,
    TIED,
    TIMES_IF_DOUBTFUL,
    TIMES_IF_POOR,
    TIMES_IF_SOUND,
)


def _same_states(stage: Stage, best: Stage) -> bool:
    gaps = np.vstack([path.at(own.times) - own.states for path, own in zip(stage.start.paths, best.start.paths)])
    return bool((np.sqrt(np.mean(gaps**2, axis=0)) < SAME_STATES * best.scales.sizes).all())


class Pool:
    """`attempts` holds the best first. `log` has an entry for each attempt, in order, for the result's details."""

    def __init__(self, task: Task, log: list[dict[str, object]]) -> None:
        starts, shared = task.starts, [k for k in np.unique(task.slots[0]).tolist() if task.is_searched[k]]
        self._twins = [(a, b) for a, b in combinations(shared, 2) if starts[a] == starts[b]]
        self.attempts: list[Attempt] = []
        self._fresh: list[Attempt] = []
        self.log, self._has_switches = log, "moving switches" in task.features

    @property
    def best(self) -> Attempt:
        return self.attempts[0]

    def add(self, name: str, attempt: Attempt, mends: bool = False) -> None:
        self._fresh += [] if mends else [attempt]
        self.log.append({"kind": "attempt", "start": name, "cost": float(attempt.score), "passed": attempt.passes})
        self.attempts = sorted(
            [*self.attempts, attempt], key=lambda a: (not a.passes, a.score * (DOUBT_PENALTY if a.doubtful else 1))
        )

    def add_failure(self, name: str) -> None:
        self.log.append({"kind": "attempt", "start": name, "cost": None, "passed": False})

    def _is_best(self, attempt: Attempt) -> bool:
        best, parameters = self.best, self.best.last.start.parameters
        same_score = abs(attempt.score - best.score) < SAME_MINIMUM * best.score + SAME_SCORE
        same_place = (np.abs(attempt.last.start.parameters - parameters) < SAME_MINIMUM * np.abs(parameters)).all()
        return attempt.passes == best.passes and bool(
            same_score or (same_place and _same_states(attempt.last, best.last))
        )

    @property
    def times_found(self) -> int:
        return max(sum(map(self._is_best, self._fresh)), 1)

    @property
    def is_settled(self) -> bool:
        """Say whether the best attempt passes, or has been found so often that nothing better is likely."""
        if not self.attempts:
            return False
        best = self.best
        if best.is_stuck and self._has_switches:
            return True  # no other start would let a smooth grid follow a jump
        values = best.last.start.parameters
        is_tied = any(abs(values[a] - values[b]) < TIED * abs(values[a]) for a, b in self._twins)
        needed = TIMES_IF_POOR if is_tied or not best.passes else TIMES_IF_DOUBTFUL if best.doubtful else TIMES_IF_SOUND
        return self.times_found >= needed
