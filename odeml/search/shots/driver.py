"""Shots from many starts, until the best minimum has recurred often enough."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError, listing
from odeml.estimators.run import Run
from odeml.estimators.shooting.single import SingleShooting
from odeml.inference.likelihood import log_likelihood
from odeml.inference.verdict import judge
from odeml.problem.floor import signal_size
from odeml.problem.grids import sample_grids
from odeml.problem.rows import Reading, data_errors, sum_of_squares
from odeml.problem.solution import FitWarning
from odeml.problem.start import Start, from_data
from odeml.problem.task import Task
from odeml.runtime.parallel import Helpers
from odeml.search.shots import tuning
from odeml.search.shots.pool import Minima, Minimum, distances
from odeml.search.shots.shot import EXACT, Landing, Order, Shooter
from odeml.search.shots.starts import Starts
from odeml.search.starts import start_grids, swings
from odeml.search.tuning import MOST_SAMPLES_FOR_DIRECT
from odeml.solvers.monitor import Outcome


@dataclass(frozen=True)
class _Look:
    """What the solution at a minimum is like."""

    values: Array
    reading: Reading
    log_likelihood: float
    is_poor: bool


class Shots:
    """A column that states no noise counts by its weight. `errors` say why shots could not start."""

    def __init__(self, task: Task, run: Run, weights: Mapping[str, float]) -> None:
        self.task, self.run, self.shooting = task, run, SingleShooting(task, weights)
        self._rng = np.random.default_rng(task.options.seed)
        self._starts = Starts(self.shooting, from_data(task, sample_grids(task), task.starts), self._rng)
        self._shooter = Shooter(task, weights, self._starts.limits, self.shooting)
        self.minima = Minima(int(self.shooting.shapes.sum()), self._starts.is_noise)
        self.errors, self.effort = list[str](), 0.0
        self._n_ordered, self.finished = 0, self._starts.given
        self._look: tuple[float, _Look] | None = None
        self._swings = swings(task)
        self._waiting: deque[Order] = deque()

    def _order(self, name: str, starts: list[Array], parent: float | None = None, generous: bool = False) -> Order:
        minima, monitor = self.minima, self.run.monitor
        steps = tuning.FEWEST_STEPS + tuning.STEPS_PER_SAMPLE * self.task.most_times
        steps *= (
            tuning.GENEROUS_STEPS if generous or (minima.n_shots > tuning.FIRST_INDEPENDENT and not minima.found) else 1
        )
        steps = max(steps, tuning.STEPS_OVER_BEST * minima.best.most_steps if minima.found else 0)
        effort = np.inf if monitor.time_limit else tuning.WHOLE_EFFORT / 2
        return Order(
            name,
            starts,
            minima.least_cost,
            steps,
            effort,
            time.time() + monitor.seconds_until(tuning.TIME_SHARE),
            parent,
        )

    def _next_order(self) -> Order:
        minima, rng, self._n_ordered = self.minima, self._rng, self._n_ordered + 1
        share = tuning.RESTARTS_IF_EASY if minima.is_easy else tuning.RESTARTS_IF_HARD
        if not minima.found or self._n_ordered <= tuning.FIRST_INDEPENDENT or rng.random() >= share:
            grows = self._swings and rng.random() < tuning.GROWING
            starts = [self._starts.independent() for _ in range(self._n_draws)]
            return replace(self._order("growing horizon" if grows else "random start", starts), grows=grows)
        chances = np.arange(1.0, 1 + min(len(minima.found), tuning.MOST_PARENTS)) ** tuning.PARENT_POWER
        parent = minima.found[rng.choice(len(chances), p=chances / chances.sum())]
        return self._order("restart", [self._starts.restart(parent.values) for _ in range(self._n_draws)], parent.cost)

    @property
    def _n_draws(self) -> int:
        return tuning.MOST_DRAWS if self.errors else 1

    @property
    def _is_hopeless(self) -> bool:
        return not self.minima.found and self.minima.n_shots >= tuning.MOST_FAILED

    def _is_interrupted(self) -> bool:
        return self.run.monitor.interrupted

    def _enter(self, order: Order, landing: Landing) -> None:
        minima, run = self.minima, self.run
        minima.add(order, landing)
        self.effort, self.errors = self.effort + landing.effort, self.errors + [landing.error] * bool(landing.error)
        is_best = landing.cost < minima.least_cost + tuning.SAME_COST
        cost = landing.cost if np.isfinite(landing.cost) else None
        run.details.setdefault("search", []).append(
            {"kind": "shot", "start": order.name, "cost": cost, "passed": is_best and not self.is_poor}
        )
        if minima.found and run.monitor.progress:
            run.show_search(
                len(run.details["search"]), f"log likelihood {self.look.log_likelihood:.6g}", minima.times_found
            )

    def look_at(self, values: Array) -> _Look:
        self.shooting.evaluate(values, EXACT)
        reading = self.shooting.reading(values)
        return _Look(values, reading, log_likelihood(reading), judge(reading).poor)

    @property
    def look(self) -> _Look:
        best = self.minima.best
        if self._look is None or not self._look[0] - best.cost < tuning.SAME_COST / 10:
            self._look = best.cost, self.look_at(best.values)
        return self._look[1]

    @property
    def is_poor(self) -> bool:
        return not self.minima.found or self.look.is_poor

    @property
    def follows_data(self) -> bool:
        """Say whether the best solution leaves only noise, or so little of each signal that soft equations gain
        nothing."""
        if not self.is_poor or not self.minima.found:
            return not self.is_poor
        task, errors = self.task, data_errors(self.task, self.look.reading.fitted)
        shares = (
            np.sqrt(np.nanmean(errors[o.column] ** 2)) / signal_size(task.dataset, o) for o in task.model.observables
        )
        return max(shares) < tuning.SLIGHT_MISFIT

    @property
    def is_settled(self) -> bool:
        if (
            self.task.most_times > MOST_SAMPLES_FOR_DIRECT
            and self.minima.n_shots > tuning.FIRST_INDEPENDENT
            and not self.is_poor
        ):
            # With so many samples, leaving only noise is proof enough.
            return True
        return self.minima.has_recurred() and self.minima.has_recurred(self.is_poor, self.follows_data)

    def shoot(self, name: str, start: Start | None = None) -> None:
        """Take one shot: from a start that something else has found, or else from the model's own."""
        values = self._starts.given if start is None else self.shooting.values_of(start)
        order = self._order(name, [values.clip(self._starts.limits.lower, self._starts.limits.upper)], generous=True)
        # It counts as found from itself, since a fixed start would find the same again.
        self._enter(replace(order, parent=-np.inf), self._shooter(replace(order, best=np.inf), self._is_interrupted))

    def search(self, until_effort: float) -> None:
        """Shoot until the pool is settled, or this much effort has been spent in all, or the time is up."""
        monitor, running = self.run.monitor, deque[Callable[[], Landing]]()
        with Helpers(self._shooter, self.task.options.execution.jobs, tuning.LAG) as helpers:
            while not (
                self._is_hopeless
                or self.is_settled
                or self.effort > until_effort
                or monitor.interrupted
                or monitor.used_share > tuning.TIME_SHARE
            ):
                if self.effort > tuning.WORTH_PARALLEL:
                    helpers.call_up()
                self._waiting.extend(self._next_order() for _ in range(tuning.LAG - len(self._waiting)))
                running.extend(
                    helpers.submit(order, self._is_interrupted) for order in list(self._waiting)[len(running) :]
                )
                self._enter(self._waiting.popleft(), running.popleft()())

    def finish(self, weights: Mapping[str, float] | None = None) -> Start:
        """Go on from the best minimum to full accuracy, with other weights if given, and give its solution."""
        if not self.minima.found:
            raise NumericalError(
                f"{self.errors[0] if self.errors else 'the time ran out'}, at the start of the fit; change the start"
            )
        best, self.shooting.weights = self.minima.best, weights or self.shooting.weights
        order = replace(self._order("", [best.values], generous=True), is_fine=True, best=np.inf)
        order = replace(
            order,
            deadline=time.time() + self.run.monitor.seconds_until((1 + 2 * tuning.TIME_SHARE) / 3),
            most_effort=tuning.WHOLE_EFFORT / 10,
        )
        is_late = self.run.monitor.used_share > 1
        landing = Landing(0.0, last_gain=np.inf) if is_late else self._shooter(order, self._is_interrupted)
        self.finished = best.values if landing.values is None else landing.values
        is_falling, monitor = landing.last_gain > tuning.STILL_FALLING, self.run.monitor
        cause = (
            "it was interrupted"
            if monitor.interrupted
            else f"the time limit of {monitor.time_limit:g} s ran out"
            if time.time() > order.deadline
            else f"the cost still fell after {landing.iterations} iterations"
        )
        self.outcome = Outcome(
            self.finished, min(landing.cost, best.cost), landing.iterations, cause if is_falling else None
        )
        self.finished_start = self.shooting.as_start(self.finished, start_grids(self.task), EXACT)
        return self.finished_start

    def record_way(self) -> None:
        """Begin the run's stages with the shot that first found the best minimum."""
        first, run, self.run.stages = self.minima.best.first, self.run, []
        assert first.origin
        n_iterations = first.iterations + self.outcome.iterations
        for solver, iterations, (values, cost) in (
            ("start", 0, first.origin),
            ("trust-region", n_iterations, (self.finished, min(self.outcome.cost, first.cost))),
        ):
            run.record(solver, None, iterations, cost, first.effort * bool(iterations))
            run.note_parameters(self.task, self.shooting.unknowns(values))

    def is_better_than(self, other: Start, weights: Mapping[str, float], slack: float) -> bool:
        """Say whether the finished minimum beats the solution from these parameters and first states."""
        self.shooting.weights = weights
        try:
            theirs = self.shooting.evaluate(self.shooting.values_of(other), EXACT).cost
        except NumericalError:
            return True
        return self.shooting.evaluate(self.finished, EXACT).cost < theirs - slack

    def _record(self, minimum: Minimum) -> dict[str, Any]:
        look = self.look_at(minimum.values)
        parameters = dict(zip((unknown.name for unknown in self.task.unknowns), look.reading.parameters.tolist()))
        numbers = {
            "log_likelihood": look.log_likelihood,
            "cost": minimum.cost,
            "rss": sum_of_squares(self.task, look.reading.fitted),
        }
        return {"count": minimum.count, **numbers, "poor": look.is_poor, "parameters": parameters}

    def other_optima(self) -> tuple[list[FitWarning], list[dict[str, Any]]]:
        """Give the warning and the records of the minima that fit as well as the best, if there are any."""
        task, free = self.task, self.shooting.free
        among = np.append(task.is_searched[free], np.zeros(len(self.shooting.firsts), bool))
        if len(rivals := self.minima.rivals(among)) < 2:
            return [], []
        apart = np.flatnonzero(among & (distances(*rivals[:2]) > tuning.DISTINCT_ERRORS))
        values = listing((f"{task.unknowns[free[k]].name} = {rivals[1].values[k]:.4g}" for k in apart), 6)
        more = f" (there are {len(rivals)} such optima in all)" * (len(rivals) > 2)
        message = f"other parameters fit as well, with {values}{more}; "
        message += "the error bars hold only near the fit shown, and bounds can choose between them"
        return [FitWarning("other_optimum", message)], [self._record(minimum) for minimum in rivals]
