"""The one loop of the search: a strategy proposes a start, a local solver improves it, and the pool ranks the fit."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any

from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.inference.likelihood import log_likelihood
from odeml.options.fitting import CostSettings
from odeml.problem.task import Task
from odeml.search.fits import LocalFit, Request
from odeml.search.local.nodes import NodesFit
from odeml.search.local.shots import ShotFit
from odeml.search.local.soft import SoftFit, SoftRequest
from odeml.search.plan import ENDLESS, SearchPlan, Step
from odeml.search.pool import Minimum
from odeml.search.state import SearchState
from odeml.search.stopping import StoppingRule
from odeml.search.strategies import STRATEGIES


@dataclass(frozen=True)
class Tuning:
    # The work that a plan's shares are of, in rough seconds. It is counted and not timed, so that a search without a
    # time limit ends at the same point on every machine.
    work: float = 60.0
    # A step ends if none of so many starts of its solver has led to any fit.
    most_failures: int = 24


TUNING = Tuning()

# The attribute of a SearchState that each solver of a plan is.
_SOLVERS = {"shot": "shots", "soft": "soft", "nodes": "nodes"}


class Search(SearchState):
    """`follow` a plan, and take the answer from `best`. `quiet_shots` is as in StoppingRule."""

    def __init__(self, task: Task, run: Run, asked: CostSettings | None = None, quiet_shots: int | None = None) -> None:
        super().__init__(task, run, asked)
        self.rule = StoppingRule(self.facts.has_many_samples, quiet_shots)
        self._turns_had: Counter[tuple[str, str]] = Counter()
        self._effort_before_step = 0.0
        self._first_errors: dict[str, NumericalError] = {}

    def follow(self, plan: SearchPlan) -> None:
        """Raises NumericalError if no start leads to any fit."""
        with self.run.aside("searching"):
            for step in plan:
                if self._has_time_for(step) and self.pool.meets(step.when):
                    self._take(step)
            if not self.pool.minima:
                raise self._failure()
            self._complete_best_soft_fit()
        self.run.details.setdefault("search", []).extend(self.pool.log)

    def offer(self, request: SoftRequest) -> None:
        """Make a soft fit from a start that comes from outside the plan."""
        for solved, outcome in self.soft.solve_each([request]):
            self._enter(SoftFit.kind, solved, outcome)

    @property
    def best(self) -> Minimum:
        best = self.pool.best
        assert best
        return best

    @property
    def is_in_doubt(self) -> bool:
        return self.facts.start == "auto" and self.rule.is_in_doubt(self.pool, self.best)

    def _take(self, step: Step) -> None:
        solver: Any = getattr(self, _SOLVERS[step.solver])
        self._effort_before_step = self.run.effort
        # A step of single turns has something particular to try, however sure the search is.
        if step.turns and self._is_over(step, solver.kind):
            return
        with closing(solver.solve_each(self._requests(step, solver.kind))) as outcomes:
            for request, outcome in outcomes:
                self._enter(solver.kind, request, outcome)
                if self._is_over(step, solver.kind):
                    return

    def _is_over(self, step: Step, kind: str) -> bool:
        best = self.pool.best_of(soft=step.solver == "soft")
        if best is None:
            is_decided = self.pool.tallies[kind].n_starts >= TUNING.most_failures
        else:
            is_decided = self.rule.is_sure(self.pool, best, kind)
        effort = self.run.effort - self._effort_before_step
        is_out_of_work = effort > step.share * TUNING.work and not self._fills_time(step)
        return is_decided or is_out_of_work or not self._has_time_for(step)

    def _fills_time(self, step: Step) -> bool:
        return step.fills_time and self.run.monitor.time_limit is not None

    def _has_time_for(self, step: Step) -> bool:
        """The first start is always tried, so that a fit that is out of time still has an answer."""
        if not self.pool.log:
            return True
        if step.solver == "shot":
            return self.shots.has_time
        return self.run.may_search or not (self.pool.minima or self.run.monitor.stop_reason())

    def _requests(self, step: Step, kind: str) -> Iterator[Request]:
        """Let the strategies take their turns. One that fails to make a start is entered as a failure."""
        n_turns = ENDLESS if self._fills_time(step) else step.turns or len(step.strategies)
        for name in islice(cycle(step.strategies), n_turns):
            try:
                for request in self._turn_of(step, name):
                    yield request
                    for follower in step.after_each:
                        yield from self._turn_of(step, follower)
            except NumericalError as error:
                self._enter(kind, Request(name=name), error)
                if self._is_over(step, kind):
                    return

    def _turn_of(self, step: Step, name: str) -> Iterator[Request]:
        turn = self._turns_had[step.solver, name]
        self._turns_had[step.solver, name] += 1
        return STRATEGIES[step.solver][name](self, turn)

    def _enter(self, kind: str, request: Request, outcome: LocalFit | NumericalError) -> None:
        if isinstance(outcome, NumericalError):
            self.latest = None
            self._first_errors.setdefault(kind, outcome)
            self.pool.add_failure(kind, request)
        else:
            self.latest = outcome
            self.pool.add(request, outcome)
        if self.run.monitor.progress and (best := self.pool.best):
            height = f"log likelihood {log_likelihood(best.fit.reading):.6g}"
            self.run.show_search(len(self.pool.log), height, self.pool.times_found(best))

    def _failure(self) -> NumericalError:
        """Give the error that says most. That of a soft fit names the equation that has no value."""
        errors = self._first_errors
        if error := errors.get(SoftFit.kind) or errors.get(NodesFit.kind):
            return error
        cause = errors.get(ShotFit.kind) or self.run.monitor.stop_reason()
        return NumericalError(f"{cause}, at the start of the fit; change the start")

    def _complete_best_soft_fit(self) -> None:
        """A sound soft fit may have been stopped as suspect. If it is the answer, it must go all the way."""
        if self.best.fit.is_soft and not self.best.fit.is_poor:
            self.soft.completed(self.pool.soft_fits[0])
