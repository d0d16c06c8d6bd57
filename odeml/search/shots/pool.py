"""The minima that shots have found, the likeliest first, and the rule for when to stop."""

from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.search.shots import tuning
from odeml.search.shots.shot import Landing, Order


@dataclass(eq=False)
class Minimum:
    """`count` shots ended here.

    `n_arrivals` of them came from elsewhere, and `n_independent` from independent starts.
    """

    cost: float
    values: Array
    curvature: Array
    most_steps: int
    first: Landing
    count: int = 0
    n_arrivals: int = 0
    n_independent: int = 0

    @np.errstate(all="ignore")
    def errors(self) -> Array:
        """Give the standard errors, which are huge along a flat direction."""
        units = np.sqrt(self.curvature.diagonal()) + 1e-150
        scaled = self.curvature / np.outer(units, units) + 1e-10 * np.eye(len(units))
        return np.sqrt(np.abs(np.linalg.inv(scaled).diagonal())) / units


@np.errstate(all="ignore")
def distances(first: Minimum, second: Minimum) -> Array:
    """Give how far apart two minima are in each value, in the larger of their errors; on the log scale where it can."""
    a, b, errors = first.values, second.values, (first.errors(), second.errors())
    on_log_scale = np.abs(np.log(a / b)) / np.maximum(errors[0] / np.abs(a), errors[1] / np.abs(b))
    return np.nan_to_num(np.where(a * b > 0, on_log_scale, np.abs(a - b) / np.maximum(*errors)))


class Minima:
    """Shots along one flat valley count as one minimum.

    So do those that differ only in the values that `is_noise` marks, since the noise of exact data shrinks without end.
    """

    def __init__(self, n_shaping: int, is_noise: Array) -> None:
        self.found: list[Minimum] = []
        self.n_shots = self.n_independent = self._improved_at = 0
        self._n_shaping, self._improved_to, self._is_noise = n_shaping, np.inf, is_noise

    @property
    def best(self) -> Minimum:
        return self.found[0]

    @property
    def least_cost(self) -> float:
        return self.best.cost if self.found else np.inf

    def _is_same(self, known: Minimum, new: Minimum) -> bool:
        if (np.abs(known.values - new.values) <= tuning.SAME_PLACE * np.abs(new.values))[~self._is_noise].all():
            return True
        is_rival = new.cost < self.least_cost + tuning.AS_GOOD
        return abs(known.cost - new.cost) < tuning.SAME_COST and not (
            is_rival and (distances(known, new) > tuning.DISTINCT_ERRORS).any()
        )

    def add(self, order: Order, landing: Landing) -> None:
        self.n_shots, self.n_independent = self.n_shots + 1, self.n_independent + (order.parent is None)
        if landing.values is None or landing.curvature is None:
            return
        new = Minimum(landing.cost, landing.values, landing.curvature, landing.most_steps, landing)
        if (same := next((known for known in self.found if self._is_same(known, new)), None)) is None:
            self.found.append(same := new)
        elif new.cost < same.cost:
            same.cost, same.values, same.curvature, same.most_steps = (
                new.cost,
                new.values,
                new.curvature,
                new.most_steps,
            )
        same.count, same.n_independent = same.count + 1, same.n_independent + (order.parent is None)
        same.n_arrivals += order.parent is None or order.parent > new.cost + tuning.AS_GOOD
        self.found.sort(key=lambda minimum: minimum.cost)
        if self.least_cost < self._improved_to - tuning.SAME_COST:
            self._improved_at, self._improved_to = self.n_shots, self.least_cost

    @property
    def _equal_best(self) -> list[Minimum]:
        return [minimum for minimum in self.found if minimum.cost < self.least_cost + tuning.SAME_COST]

    @property
    def times_found(self) -> int:
        return sum(minimum.n_arrivals for minimum in self._equal_best)

    @property
    def is_easy(self) -> bool:
        return sum(minimum.n_independent for minimum in self._equal_best) >= tuning.EASY_SHARE * self.n_independent

    def has_recurred(self, is_poor: bool = False, follows_data: bool = True) -> bool:
        """Say whether the best has been found so often, and nothing better for so long, that a better one is
        unlikely."""
        needed = (tuning.QUIET_STARTS + tuning.QUIET_PER_VALUE * self._n_shaping) * (
            1 if self.is_easy and follows_data else tuning.QUIET_IF_HARD
        )
        needed = max(needed * (tuning.QUIET_IF_POOR if is_poor else 1), self._improved_at)
        return self.times_found >= tuning.TIMES_FOUND and self.n_shots - self._improved_at >= needed

    def rivals(self, among: Array) -> list[Minimum]:
        """List the best, and the minima that fit as well with other values of those that `among` marks."""
        kept = self.found[:1]
        for other in (minimum for minimum in self.found[1:] if minimum.cost < self.least_cost + tuning.AS_GOOD):
            if all((distances(known, other)[among] > tuning.DISTINCT_ERRORS).any() for known in kept):
                kept.append(other)
        return kept
