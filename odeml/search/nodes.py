"""The search by multiple shooting, for long series whose states jump or switch: only an integration finds the
events."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from odeml.dynamics.runs.integration import Accuracy
from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import OPENING_WEIGHTS, Shooting
from odeml.estimators.weights import weights_for
from odeml.inference.verdict import judge
from odeml.language.expressions import Apply
from odeml.language.switches import smooth_form
from odeml.problem.scales import scales_of
from odeml.problem.solution import Solution
from odeml.problem.start import Path, Start, from_data, random_parameters
from odeml.problem.task import Task
from odeml.search.driver import Search
from odeml.search.starts import beginning_of, is_automatic, is_continued, is_long_series, requested_start, start_grids
from odeml.search.tuning import (
    FEWEST_SHOTS,
    HORIZONS,
    MOST_SAMPLES_FOR_DIRECT,
    MOST_SHOT_GAP,
    MOST_SHOTS,
    NEAR_BEST_EVERY,
    REDRAWN,
    SAME_SHOT,
    SHOT_EFFORT,
    SHOT_ITERATIONS,
    SHOT_STEPS,
    SHOT_STEPS_PER_SAMPLE,
    START_TOLERANCE,
    TIMES_SHOT,
)


def has_breaks(task: Task) -> bool:
    """Say whether the task has breaks that only an integration can place."""
    smooth_only = not task.features.isdisjoint(("memory", "drift", "maps"))
    return task.needs_phases or ("moving switches" in task.features and not smooth_only)


@dataclass
class _Shot:
    cost: float
    start: Start
    nodes: int | None
    poor: bool


class _Shots:
    """`found` holds the best first. Nodes are 1 for single shooting, and None for as many as the data suggest."""

    def __init__(self, task: Task, run: Run) -> None:
        squares, self.run = task.as_squares, run
        weights = weights_for(squares, task.options.cost, scales_of(task))["data_weight"]
        most = min(SHOT_ITERATIONS, task.options.solving.max_iterations)
        self.task = squares.with_options(data_weight=weights, max_iterations=most)
        self.found: list[_Shot] = []
        self.errors: list[NumericalError] = []
        self._grids, self._rng = start_grids(task), np.random.default_rng(task.options.seed)
        self._accuracy = Accuracy(START_TOLERANCE / 10, SHOT_STEPS + SHOT_STEPS_PER_SAMPLE * len(task.dataset.times))
        self._is_long = is_long_series(task)
        # The state at a node is right only to rounding, which a test for equality would not forgive.
        tests = (switch.value for switch in smooth_form(task.model).switches)
        self._is_long &= not any(isinstance(test, Apply) and test.operation == "==" for test in tests)

    def shoot(self, name: str, start: Start, nodes: int | None, warm: bool = False) -> None:
        log, nodes = self.run.details.setdefault("search", []), self.task.options.cuts.nodes or nodes
        try:
            with self.run.aside("searching"):
                shooting = Shooting(self.task.with_options(nodes=nodes), self.run, start, self._accuracy)
                outcome = shooting.minimise(shooting.first, OPENING_WEIGHTS[-1 if warm else 0 :])
                reading, at = shooting.reading(outcome.x), shooting.evaluate(outcome.x)
                if at is None or np.abs(at.constraints).max(initial=0) > MOST_SHOT_GAP:
                    raise NumericalError("the pieces of the solution do not join; change the start")
                paths = [Path(track.times, track.states) for track in shooting.tracks(outcome.x)[0]]
        except NumericalError as error:
            self.errors.append(error)
            log.append({"kind": "nodes", "start": name, "cost": None, "passed": False})
            return
        shot = _Shot(outcome.cost, Start(reading.parameters, paths), nodes, judge(reading).poor)
        log.append({"kind": "nodes", "start": name, "cost": shot.cost, "passed": not shot.poor})
        self.found = sorted([*self.found, shot], key=lambda other: other.cost)

    def _by_growing_horizon(self, start: Start) -> Start:
        """Fit ever longer beginnings of the data, since over a short one the events cannot drift out of step."""
        for share in HORIZONS:
            if short := beginning_of(self.task, share):
                with suppress(NumericalError), self.run.aside("searching"):
                    shooting = Shooting(short, self.run, start, self._accuracy)
                    start = replace(start, parameters=shooting.parameters(shooting.minimise(shooting.first, []).x))
        return start

    @property
    def is_sound(self) -> bool:
        return bool(self.found) and not self.found[0].poor

    def _draws(self) -> Iterator[tuple[str, Start, int | None]]:
        for number in range(1, MOST_SHOTS):
            drawn, nodes = random_parameters(self.task, self._rng), None if self._is_long and number % 4 == 2 else 1
            if self.found and number % NEAR_BEST_EVERY == 0 and self.task.is_searched.any():
                best, changed = self.found[0], self._rng.random(len(drawn)) < REDRAWN
                changed[self._rng.choice(np.flatnonzero(self.task.is_searched))] = True
                yield "hop", replace(best.start, parameters=np.where(changed, drawn, best.start.parameters)), best.nodes
            elif "conditions" in self.task.features and nodes and number % 2:
                first = from_data(self.task, self._grids, drawn if number > 1 else self.task.starts)
                yield "growing horizon", self._by_growing_horizon(first), 1
            else:
                yield "random simulation", from_data(self.task, self._grids, drawn), nodes

    @property
    def times_found(self) -> int:
        return sum(shot.cost <= self.found[0].cost * (1 + SAME_SHOT) + SAME_SHOT for shot in self.found)

    def _is_settled(self, n_made: int) -> bool:
        """Say whether the best has recurred often enough. With many samples, leaving only noise is proof enough."""
        if self.is_sound and self.task.most_times > MOST_SAMPLES_FOR_DIRECT:
            return True
        return self.times_found >= TIMES_SHOT and n_made >= FEWEST_SHOTS * (1 if self.is_sound else 2)

    def search(self, smooth: Search | None) -> None:
        task, run = self.task, self.run
        if self._is_long and smooth:
            # Switches alone leave the states continuous, so the penalty cost can find its way through chaos first.
            with suppress(NumericalError):
                self.shoot("penalty", smooth.find()[0].last.start, None, warm=True)
        budget, first = run.effort + SHOT_EFFORT, from_data(task, self._grids, task.starts)
        for nodes in (1, None)[: 1 + self._is_long]:
            if not self._is_settled(0) and (run.effort < budget or task.needs_phases):
                self.shoot("data", first, nodes)
        for n_made, proposal in enumerate(self._draws(), 1):
            if self._is_settled(n_made) or run.effort > budget or not run.may_search:
                break
            self.shoot(*proposal)


def best_by_nodes(task: Task, run: Run, smooth: Search | None = None) -> Solution:
    """Search as the option `start` says, and finish by the likelihood. Raises NumericalError if nothing integrates."""
    shots = _Shots(task, run)
    if is_automatic(task):
        shots.search(smooth)
        if shots.found and not shots.is_sound and shots.times_found < TIMES_SHOT:
            run.doubt_search(shots.times_found)
    else:
        start = requested_start(task, start_grids(task), run)
        shots.shoot("given", start, 1, is_continued(task))
        if not shots.is_sound and not task.options.cuts.nodes:
            shots.shoot("given", start, None, is_continued(task))
    if not shots.found:
        raise shots.errors[0]
    best = shots.found[0]
    return Shooting(task.with_options(nodes=best.nodes), run, best.start).fit(warm=True)
