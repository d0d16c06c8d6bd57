"""`--start auto`: attempts from ever costlier starts, until one leaves only noise. It knows no particular model."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from odeml.errors import NumericalError
from odeml.estimators.penalty.cost import alpha_of, automatic_settings
from odeml.estimators.run import SEARCH_SHARE, Run
from odeml.inference.likelihood import log_likelihood
from odeml.options.fitting import CostSettings
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.start import Start, random_parameters
from odeml.problem.task import Task
from odeml.search import strategies
from odeml.search.continuation import Attempt, Continuation
from odeml.search.delays import scan_delays
from odeml.search.pool import Pool
from odeml.search.starts import is_automatic, is_continued, requested_start, start_grids
from odeml.search.strategies.interface import Proposal, SearchState, Strategy
from odeml.search.tuning import (
    COMPARED,
    EFFORT_OVER_FIRST,
    LEAST_EFFORT,
    MOST_ATTEMPTS,
    MOST_TIMED_ROUNDS,
    SCAN_STIFFNESSES,
    SOFT,
    SOFTEST,
)


class Search:
    def __init__(self, task: Task, run: Run, asked: CostSettings | None = None) -> None:
        """Keep the weights and bounds in `asked`; without it, the search chooses its own."""
        self.task = task = task.as_squares
        self.run, asked = run, asked or CostSettings(bounds="hard")
        self.pool, scales = Pool(task, run.details.setdefault("search", [])), scales_of(task)
        self.continuation, rng = Continuation(task, asked, scales, run), np.random.default_rng(task.options.seed)
        self._state = SearchState(task, asked, run, scales, start_grids(task), rng, self.pool, task.starts)
        self._remaining: Iterator[Proposal] | None = None
        self._count, self._most, self._spent, self._first_effort = 0, 0, 0.0, 0.0

    def find(self, seed: Start | None = None, most: int = MOST_ATTEMPTS) -> list[Attempt]:
        """Go on until so many attempts are made, the first from `seed` if there is one. Return them, the best first."""
        run, pool, began = self.run, self.pool, self.run.effort - self._spent
        if most <= self._most:
            return pool.attempts
        self._state.most_attempts, self._most, self._remaining = most, most, self._remaining or self._proposals(seed)
        # A full search that is given a time uses it.
        is_timed = bool(run.monitor.time_limit) and most == MOST_ATTEMPTS
        while not pool.is_settled and (is_timed or self._count < most):
            effort = max(LEAST_EFFORT, SEARCH_SHARE * (run.monitor.time_limit or 0.0))
            budget = began + most / MOST_ATTEMPTS * effort + EFFORT_OVER_FIRST * self._first_effort
            if (pool.attempts and (run.effort > budget or not run.may_search)) or not (
                proposal := next(self._remaining, None)
            ):
                break
            self._try(proposal, scan=not seed or self._count > 0)
            self._count, self._first_effort = self._count + 1, self._first_effort or run.effort - began
        if is_automatic(self.task):
            self._follow_up(strategies.CLOSING)
        self._spent = run.effort - began
        if not pool.attempts:
            self._explain_failure(seed or requested_start(self.task, self._state.grids, run))
        if pool.best.passes:
            self.continuation.resume(pool.best)  # in case it was stopped as suspect
        return pool.attempts

    def _proposals(self, seed: Start | None) -> Iterator[Proposal]:
        task, state = self.task, self._state
        if seed:
            yield Proposal("given", lambda: seed, SOFT, follow_up=False, sizes_from_start=False)
        elif not is_automatic(task):
            stiffness = COMPARED if is_continued(task) else SOFTEST
            yield Proposal(
                "given",
                partial(requested_start, task, state.grids, self.run),
                stiffness,
                follow_up=False,
                sizes_from_start=False,
            )
        if not is_automatic(task):
            return
        for propose in strategies.OPENING:
            yield from propose(state)
        for number in range(MOST_TIMED_ROUNDS):
            state.round, state.drawn = number, random_parameters(task, state.rng)
            offers = (list(propose(state)) for propose in strategies.ROUNDS)
            yield from next(filter(None, offers), None) or strategies.FALLBACK(state)

    def _try(self, proposal: Proposal, scan: bool) -> None:
        try:
            with self.run.aside("searching"):
                first = proposal.make()
        except NumericalError:
            if not is_automatic(self.task):
                raise
            self.pool.add_failure(proposal.name)
            return
        for start in self._with_delays_scanned(first) if scan else [first]:
            self._follow(proposal, start)
            if proposal.follow_up:
                self._follow_up(strategies.AFTER_ATTEMPT)
            if self.pool.is_settled or not self.run.may_search:
                break

    def _follow_up(self, chosen: list[Strategy]) -> None:
        for propose in chosen:
            for proposal in propose(self._state):
                with suppress(NumericalError):
                    self._follow(proposal, proposal.make())

    def _follow(self, proposal: Proposal, start: Start) -> None:
        """Follow a start to its minimum, and enter that in the pool."""
        state = self._state
        scales = state.scales.with_usual_sizes_from(start) if proposal.sizes_from_start else None
        state.latest = attempt = self.continuation.follow(
            start, proposal.stiffness, scales, stop_if_suspect=state.is_long, dt=proposal.dt
        )
        if not attempt:
            return
        self.pool.add(proposal.name, attempt, proposal.mends)
        if self.run.monitor.progress:
            best = self.pool.best.last
            height = log_likelihood(Reading(self.task, best.start.parameters, best.fitted))
            self.run.show_search(len(self.pool.log), f"log likelihood {height:.6g}", self.pool.times_found)
        suspect = state.is_long and (attempt.last.on_bound or attempt.model_term_rises)
        if suspect and self.run.may_search and (restarted := self.continuation.restart_stiff(attempt)):
            self.pool.add("leap", restarted)  # the name that saved results have for it
            state.latest = restarted

    def _with_delays_scanned(self, start: Start) -> list[Start]:
        if not self.task.is_delay.any() or is_continued(self.task):
            return [start]
        state, dt, alphas = self._state, self.continuation.first_dt, tuple(map(alpha_of, SCAN_STIFFNESSES))
        assert dt
        settings = automatic_settings(self.task, state.asked, state.scales.with_sizes_from(start), 2 * dt, alphas)
        return scan_delays(self.task, settings, start, dt / 2, self.run)

    def _explain_failure(self, start: Start) -> None:
        """Raise the NumericalError that names where the cost has no value."""
        fit = self.continuation.compiled(start, self._state.scales, self.continuation.first_dt, SOFT)
        fit.require_finite(fit.vector(start))
