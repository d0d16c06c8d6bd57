"""`--start auto`: attempts from ever costlier starts, until one leaves only noise. It knows no particular model."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from odeml.errors import NumericalError
from odeml.formulation.task import Task
from odeml.language.model import bounds_of
from odeml.methods.analogues import from_analogues, has_analogues
from odeml.methods.delays import scan_delays
from odeml.methods.filters.start import filter_start
from odeml.methods.frames import alpha_of
from odeml.methods.ladder import COMPARED, Climb, Ladder, settled_task
from odeml.methods.noise import noise_starts
from odeml.methods.repair import repaired
from odeml.methods.run import Run
from odeml.methods.scales import sample_grids, scales_of, variation
from odeml.methods.starts import (
    Start,
    from_box,
    from_data,
    from_estimate,
    from_simulation,
    from_table,
    is_automatic,
    is_continued,
    random_parameters,
)
from odeml.options import STARTS
from odeml.vectorized import Array

SOFTEST = 0.1
# A series longer than this many time scales is beyond the reach of one simulation, and long enough for a filter.
LONG_SERIES = 12
MOST_ATTEMPTS = 24
HOP = 4.0
# A search may spend this much effort (see `Run`), and five times that of its first attempt.
LEAST_EFFORT = 40.0

Attempt = tuple[str, Callable[[], Start], float]  # its name, its start, and the first stiffness


def requested_start(task: Task, grids: list[Array], run: Run) -> Start:
    """The start that the options ask for; for `auto`, that of its first attempt."""
    start, rng = task.options.start, np.random.default_rng(task.options.seed)
    if isinstance(start, Start) or is_continued(task):
        return start if isinstance(start, Start) else from_estimate(task, grids, start)
    if not isinstance(start, str) or start not in STARTS:
        return from_table(task, grids, start)
    if start == "box":
        return from_box(task, grids, rng)
    if start == "simulate":
        return from_simulation(task, grids, task.starts)
    first = from_data(task, grids, task.starts)
    return filter_start(task, scales_of(task), first, run, rng) if start == "filter" else first


def start_grids(task: Task) -> list[Array]:
    return sample_grids(task, scales_of(task).fast_time / 8)


class Search:
    """`climbs` holds the attempts so far, the best first."""

    def __init__(self, task: Task, run: Run) -> None:
        self.task, self.run, self.scales = task, run, scales_of(task)
        self.ladder, self.grids = Ladder(task, self.scales, run), start_grids(task)
        self.rng = np.random.default_rng(task.options.seed)
        self.climbs: list[Climb] = []
        self._log: list[dict[str, object]] = run.details.setdefault("search", [])
        self._is_long = max(np.ptp(task.span(e)) for e in task.experiments) > LONG_SERIES * self.scales.time
        self._filtering = self._is_long and not task.model.delays

    def _attempts(self, seed: Start | None) -> Iterator[Attempt]:
        task, grids, rng = self.task, self.grids, self.rng
        if seed:
            yield "given", lambda: seed, 1.0
        if not is_automatic(task):
            if not seed:
                yield (
                    "given",
                    lambda: requested_start(task, grids, self.run),
                    COMPARED if is_continued(task) else SOFTEST,
                )
            return
        data = from_data(task, grids, task.starts)
        yield "data", lambda: data, SOFTEST
        if not self._is_long or all(state.known for state in task.model.states):
            yield "simulate", lambda: from_simulation(task, grids, task.starts, 5000), COMPARED
        for turn in range(MOST_ATTEMPTS):
            drawn = random_parameters(task, rng)
            if self._filtering and turn % 2 and self.climbs and has_analogues(task):
                yield "analogue", partial(self._from_analogues, turn), 10.0
            elif self._filtering and turn % 3 < 2:
                noise = (1.0, 3.0, 0.3)[turn // 3 % 3] * (1 + turn % 3)
                yield "filter", partial(filter_start, task, self.scales, data, self.run, rng, noise=noise), 1.0
            elif turn % 2 and not self._is_long:
                yield "random simulation", partial(from_simulation, task, grids, drawn, 5000), COMPARED
            else:
                stiffness = (SOFTEST, 1.0, 0.01)[turn % 3]
                yield "random parameters", partial(self._with_simulated_hidden_states, drawn), stiffness

    def _from_analogues(self, turn: int) -> Start:
        # The best attempt's parameters are often near the truth even if its trajectory is not.
        best = self.climbs[0].rungs[0]
        return from_analogues(self.task, best.scales, best.start, self.run, self.rng, spread=(0.1, 0.3)[turn // 2 % 2])

    def _with_simulated_hidden_states(self, parameters: Array) -> Start:
        """Measured states follow the data; the others rest at the level that they have in a simulation."""
        start = from_data(self.task, self.grids, parameters)
        resting = variation(start) == 0
        short = [grid[grid <= grid[0] + LONG_SERIES * self.scales.time] for grid in self.grids]
        try:
            for path, simulated in zip(start.paths, from_simulation(self.task, short, parameters, 3000).paths):
                limits = np.array(bounds_of(self.task.model.states)).T
                path.states[:, resting] = np.median(simulated.states, axis=0).clip(*limits)[resting]
        except NumericalError:
            pass
        return start

    def _climb(self, name: str, start: Start, stiffness: float, dt: float | None = None) -> Climb | None:
        start = replace(start, parameters=noise_starts(self.task, start.parameters))
        scales = self.scales.with_usual_sizes_from(start) if name != "given" else None
        climb = self._enter(name, self.ladder.climb(start, stiffness, scales, hasty=self._is_long, dt=dt))
        if climb and self._is_long and (climb.top.on_bound or climb.strains) and self.run.may_search:
            climb = self._enter("leap", self.ladder.leap(climb)) or climb
        return climb

    def _enter(self, name: str, climb: Climb | None) -> Climb | None:
        if climb:
            self._log.append({"start": name, "cost": float(climb.score), "passed": climb.passes})
            # A sound fit may have been compared at a higher stiffness, where every cost is a little higher.
            self.climbs = sorted(
                [*self.climbs, climb], key=lambda c: (not c.passes, c.score * (1.05 if c.doubtful else 1))
            )
        return climb

    def _repair(self, climb: Climb) -> None:
        """For as long as that helps."""
        for _ in range(3):
            if climb.passes or not self.run.may_search or not (start := repaired(self.task, climb, self.run, self.rng)):
                return
            mended = self._climb("repair", start, max(climb.top.stiffness / 10, 10.0), climb.top.dt)
            if not mended or mended.score > 0.95 * climb.score:
                return
            climb = mended

    def _hop(self, most: int) -> None:
        """From a poor best fit, simulate with one parameter at a time made larger or smaller.

        No noise floor confirms such a fit, and random starts tend to find the widest basin, not the deepest.
        """
        best, free = self.climbs[0].top.start.parameters, np.flatnonzero(self.task.is_searched)
        for k, factor in list(product(self.rng.permutation(free), (HOP, 1 / HOP)))[:most]:
            if self.climbs[0].passes or not self.run.may_search:
                return
            parameters, bounds = best.copy(), self.task.unknowns[k].parameter
            parameters[k] = np.clip(factor * best[k], bounds.lower, bounds.upper)
            with suppress(NumericalError):
                self._climb("hop", from_simulation(self.task, self.grids, parameters, 50_000), COMPARED)

    def _with_delays_scanned(self, start: Start) -> list[Start]:
        if not self.task.is_delay.any() or is_continued(self.task):
            return [start]
        dt = self.ladder.first_dt
        assert dt
        task = settled_task(self.task, self.scales.with_sizes_from(start), 2 * dt, (alpha_of(SOFTEST), alpha_of(3.0)))
        return scan_delays(task, start, dt / 2, self.run)

    def _is_settled(self) -> bool:
        """The best attempt passes, or has been found so often that nothing better is likely."""
        if not self.climbs:
            return False
        best = self.climbs[0]
        sizes = np.abs(best.top.start.parameters)
        n_found = sum(
            abs(climb.score - best.score) < 0.01 * best.score + 1e-3
            or bool((np.abs(climb.top.start.parameters - best.top.start.parameters) < 0.01 * sizes).all())
            for climb in self.climbs
            if climb.passes == best.passes
        )
        return n_found >= (1 + best.doubtful if best.passes else 4)

    def run_attempts(self, seed: Start | None = None, most: int = MOST_ATTEMPTS) -> list[Climb]:
        began, budget = self.run.effort, np.inf
        for count, (name, make, stiffness) in enumerate(self._attempts(seed)):
            if count == 1:
                budget = began + most / MOST_ATTEMPTS * LEAST_EFFORT + 5 * (self.run.effort - began)
            spent = self.climbs and (self.run.effort > budget or not self.run.may_search)
            if self._is_settled() or count >= most or spent:
                break
            try:
                with self.run.aside("searching"):
                    first = make()
            except NumericalError:
                if not is_automatic(self.task):
                    raise
                self._log.append({"start": name, "cost": None, "passed": False})
                continue
            for start in [first] if seed and not count else self._with_delays_scanned(first):
                climb = self._climb(name, start, stiffness)
                # A filter is cheaper than mending what came from the data alone.
                if climb and is_automatic(self.task) and name not in ("given", "data"):
                    self._repair(climb)
                if self._is_settled() or not self.run.may_search:
                    break
        if self.climbs and is_automatic(self.task) and (self.task.model.inputs or not self._is_long):
            self._hop(most=most // 3)
        if not self.climbs:
            start = seed or requested_start(self.task, self.grids, self.run)
            fit = self.ladder.compiled(start, self.scales, self.ladder.first_dt, 1.0)
            fit.require_finite(fit.vector(start))
        if self.climbs[0].passes:
            self.ladder.resume(self.climbs[0])  # in case it was left in haste
        return self.climbs
