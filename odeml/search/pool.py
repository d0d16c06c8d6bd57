"""The pool of the minima that the search has found, and the rule for which of them is the answer."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from odeml.problem.rows import Reading
from odeml.search import fits
from odeml.search.fits import LocalFit, Request
from odeml.search.local.soft import SoftFit
from odeml.search.plan import When


@dataclass(eq=False)
class Minimum:
    """`count` local fits ended here: `fit` is the best of them, and `first` the earliest.

    `n_arrivals` of their starts lay elsewhere, and `n_independent` of those owed nothing to an earlier fit.
    `n_passed_on` of the arrivals have been credited to a fit that another solver made from this one.
    """

    fit: LocalFit
    first: LocalFit
    count: int = 0
    n_arrivals: int = 0
    n_independent: int = 0
    n_passed_on: int | None = None


@dataclass
class Tally:
    """How many starts one local solver has had, and which of them last improved on the best fit."""

    n_starts: int = 0
    n_independent: int = 0
    n_failures: int = 0
    improved_at: int = 0


class Pool:
    """`minima` holds the solutions, the likeliest first, and then the soft fits, the best first.

    `cost_of` gives -2 log posterior of any trajectory, as a solution's cost has it. `log` has an entry for each start.
    """

    def __init__(self, cost_of: Callable[[Reading], float]) -> None:
        self.minima: list[Minimum] = []
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.log: list[dict[str, Any]] = []
        self._cost_of = cost_of
        self._integrated_costs: dict[SoftFit, float] = {}

    @property
    def solutions(self) -> list[Minimum]:
        return [minimum for minimum in self.minima if not minimum.fit.is_soft]

    @property
    def soft_fits(self) -> list[SoftFit]:
        return [minimum.fit for minimum in self.minima if isinstance(minimum.fit, SoftFit)]

    def best_of(self, soft: bool) -> Minimum | None:
        return next((minimum for minimum in self.minima if minimum.fit.is_soft == soft), None)

    @property
    def best(self) -> Minimum | None:
        """Give the answer so far: the likeliest solution, unless a soft fit stands for a likelier one."""
        solution = self.best_of(soft=False)
        soft = self.best_of(soft=True)
        if solution and soft:
            return soft if self._soft_fit_wins(self.soft_fits[0], solution.fit) else solution
        return solution or soft

    def _soft_fit_wins(self, soft: SoftFit, solution: LocalFit) -> bool:
        """Unless it chatters, a poor soft fit can win only if the solution has lost the data.

        It then counts by the integration of its values, which on chaos is in pieces.
        """
        if not solution.is_poor:
            return False
        if soft.chatters:
            return True
        if soft.is_poor and not solution.has_lost_data(beside=soft):
            return False
        if soft.is_poor and soft.traces_data and soft.is_chaotic:
            return True
        if soft not in self._integrated_costs:
            self._integrated_costs[soft] = self._cost_of(soft.check.solution) if soft.check.solution else np.inf
        return self._integrated_costs[soft] < solution.cost - fits.TUNING.same_cost

    def meets(self, condition: When) -> bool:
        """Say whether a step's condition holds."""
        if condition is When.ALWAYS:
            return True
        if (best := self.best) is None:
            return condition not in (When.POOR_SOLUTION_FOLLOWS, When.SOLUTION_FOLLOWS)
        fit = best.fit
        is_unfinished = isinstance(fit, SoftFit) and (fit.is_poor or fit.misses_a_jump)
        match condition:
            case When.NO_FIT:
                return False
            case When.POOR:
                return fit.is_poor or is_unfinished
            case When.POOR_WITHOUT_CHAOS:
                return fit.is_poor and not (isinstance(fit, SoftFit) and fit.is_chaotic)
            case When.NOT_FOLLOWED:
                return is_unfinished or (fit.is_doubtful if fit.is_soft else not fit.follows_data)
            case When.SOLUTION_OR_POOR:
                return not fit.is_soft or is_unfinished
            case When.POOR_SOLUTION_FOLLOWS:
                return not fit.is_soft and fit.follows_data and fit.is_poor
            case When.SOLUTION_FOLLOWS:
                return not fit.is_soft and fit.follows_data

    def equal_best(self, best: Minimum) -> list[Minimum]:
        """List the minima that are as good as the best, as those of a symmetry are."""
        alike = (minimum for minimum in self.minima if minimum.fit.is_soft == best.fit.is_soft)
        return [minimum for minimum in alike if minimum is best or minimum.fit.is_as_good(best.fit)]

    def times_found(self, best: Minimum) -> int:
        return max(sum(minimum.n_arrivals for minimum in self.equal_best(best)), 1)

    def share_that_arrives(self, best: Minimum) -> float:
        """Give the share of the independent starts that have reached the best."""
        n_arrived = sum(minimum.n_independent for minimum in self.equal_best(best))
        return n_arrived / max(self.tallies[best.fit.kind].n_independent, 1)

    def add(self, request: Request, fit: LocalFit) -> None:
        tally = self._count_start(fit.kind, request)
        before = self.best_of(fit.is_soft)
        if before is None or not (before.fit.rank <= fit.rank or before.fit.is_as_good(fit)):
            tally.improved_at = tally.n_starts
        minimum = self._minimum_of(fit)
        minimum.count += 1
        if request.parent_cost is None:
            minimum.n_arrivals += request.n_starts
            minimum.n_independent += min(request.n_starts, 1)
        elif request.parent_cost > fit.cost + fits.TUNING.as_good:
            minimum.n_arrivals += 1
        self.sort()
        best = self.best_of(fit.is_soft)
        assert best
        passed = not fit.is_poor if fit.is_soft else fit.is_as_good(best.fit) and not best.fit.is_poor
        self._record(fit.kind, request.name, fit.cost, passed)

    def add_failure(self, kind: str, request: Request) -> None:
        self._count_start(kind, request).n_failures += 1
        self._record(kind, request.name, np.inf, passed=False)

    def sort(self) -> None:
        self.minima.sort(key=lambda minimum: (minimum.fit.is_soft, minimum.fit.rank))

    def _minimum_of(self, fit: LocalFit) -> Minimum:
        """Find the minimum that a fit has ended in, or begin a new one."""
        for minimum in self.minima:
            if minimum.fit.is_soft == fit.is_soft and fit.is_same_minimum(minimum.fit):
                if fit.rank < minimum.fit.rank:
                    minimum.fit = fit
                return minimum
        self.minima.append(Minimum(fit, first=fit))
        return self.minima[-1]

    def _count_start(self, kind: str, request: Request) -> Tally:
        tally = self.tallies[kind]
        tally.n_starts += 1
        if request.parent_cost is None:
            tally.n_independent += min(request.n_starts, 1)
        return tally

    def _record(self, kind: str, name: str, cost: float, passed: bool) -> None:
        shown = float(cost) if np.isfinite(cost) else None
        self.log.append({"kind": kind, "start": name, "cost": shown, "passed": bool(passed)})
