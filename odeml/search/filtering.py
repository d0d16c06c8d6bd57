"""A start from an ensemble filter whose members are drawn from the bounds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.filters.ensemble import Ensemble
from odeml.estimators.filters.passes import Schedule, spaces_of
from odeml.estimators.filters.space import Space
from odeml.estimators.run import Run
from odeml.options.method_table import require_features
from odeml.problem.grids import sample_grids
from odeml.problem.scales import Scales
from odeml.problem.start import Path, Start, random_parameters
from odeml.problem.task import Task
from odeml.search.local import stage


@dataclass(frozen=True)
class Tuning:
    # Process noise, per square root of a time scale: of a state's size, and of a parameter's present scatter.
    state_noise: float = 0.03
    parameter_noise: float = 0.01
    # The relative error of a step, which the process noise drowns anyway.
    tolerance: float = 1e-2
    # Members that are drawn from along the first pass stray from it by this share of the states' sizes.
    jitter_along: float = 0.2
    # The ensemble has collapsed after a pass, so the next inflates its parameters' scatter and their process noise.
    scatter_inflation: float = 2.0
    noise_inflation: float = 3.0
    # Where there are at least so many samples, they are pooled into so many in each fast time scale.
    fewest_pooled: int = 200
    pools_in_time_scale: int = 5


TUNING = Tuning()

# Where a pass draws its members' first states: near the path at that time, anywhere along it, or within the bounds.
Placement = Literal["near", "along", "anywhere"]


def coarse_grids(task: Task, scales: Scales, always: bool = False) -> list[Array]:
    """Pool samples where the signal hardly changes between them: if they are many, or `always`."""
    grids = []
    for grid in sample_grids(task, stage.TUNING.first_element * scales.fast_time):
        if not task.model.is_map and (always or len(grid) >= TUNING.fewest_pooled):
            cells = np.floor((grid - grid[0]) / (scales.fast_time / TUNING.pools_in_time_scale) + 1e-6)
            firsts = np.unique(cells[:-1], return_index=True)[1]
            grid = np.append(grid[firsts], grid[-1])
        grids.append(grid)
    return grids


def filter_start(
    task: Task,
    scales: Scales,
    base: Start,
    run: Run,
    rng: np.random.Generator,
    noise: float = 1.0,
    trust: float | None = None,
) -> Start:
    """Filter twice: from anywhere within the bounds, and then from that pass's parameters and all along its path.

    With `trust` there is one pass, which starts that share of the states' sizes around `base`, with its parameters.
    `noise` multiplies the process noise. Raises NumericalError if the filter is lost.
    """
    require_features("enkf", task.features - {"other priors", "censoring", "row values"}, "the start 'filter'")
    if trust is not None:
        task = task.holding(task.is_searched, base.parameters)
    placements: list[Placement] = ["near"] if trust else ["anywhere", "along"]
    n = len(task.model.states)
    n_members = task.options.filters.members
    spaces = spaces_of(task, base.parameters)
    space = spaces[0]
    drawn = np.array([random_parameters(task, rng)[task.is_searched] for _ in range(n_members)])
    parameters = space.to_internal(np.hstack([np.zeros((n_members, n)), drawn]))[:, n:]
    widths = parameters.std(axis=0)
    state_levels = scales.sizes + np.abs(base.paths[0].states).mean(axis=0)
    levels = np.append(state_levels, widths + np.abs(parameters).max(axis=0, initial=0))
    filters = {id(own): Ensemble(own, levels, TUNING.tolerance, n_members, rng) for own in spaces}
    schedules = [
        Schedule.of(task, number, grid, base.parameters, scales.noise).pooled()
        for number, grid in enumerate(coarse_grids(task, scales))
    ]
    drifts = np.pad([state.drift or 0.0 for state in task.model.states], (0, len(widths)))
    paths = list(base.paths)
    sizes = scales.sizes
    for placement in placements:
        wandering = noise * np.append(TUNING.state_noise * sizes, TUNING.parameter_noise * widths)
        for number, schedule in enumerate(schedules):
            kalman = filters[id(spaces[number])]
            jitter = (trust or 1.0) * sizes * rng.standard_normal((n_members, n))
            states = _first_states(space, paths[number], schedule.times[0], jitter, placement, rng)
            _begin(kalman, np.hstack([states, parameters]), schedule)
            kalman.diffusion = np.where(drifts > 0, drifts, wandering / np.sqrt(scales.time))
            if not schedule.run(kalman, run):
                return base
            smoothed = kalman.smoothed()[0][:, :n]
            paths[number] = Path(schedule.times, smoothed.clip(space.lower[:n], space.upper[:n]))
            parameters = kalman.members[:, n:]
        widths = TUNING.noise_inflation * parameters.std(axis=0)
        sizes = scales.with_usual_sizes_from(Start(base.parameters, paths)).sizes
        centre = parameters.mean(axis=0)
        parameters = centre + TUNING.scatter_inflation * (parameters - centre)
    estimates = base.parameters.copy()
    estimates[task.is_searched] = space.to_natural(np.append(np.zeros(n), centre))[n:]
    return Start(estimates, paths)


def _first_states(
    space: Space, path: Path, time: float, jitter: Array, placement: Placement, rng: np.random.Generator
) -> Array:
    """Draw a row of states for each member."""
    if placement == "along":
        return path.states[rng.integers(len(path.states), size=len(jitter))] + TUNING.jitter_along * jitter
    states = path.at(np.array([time])) + jitter
    if placement == "anywhere":
        lower = space.lower[: space.n_states]
        upper = space.upper[: space.n_states]
        is_bounded = np.isfinite(upper - lower)
        states[:, is_bounded] = rng.uniform(lower[is_bounded], upper[is_bounded], (len(states), is_bounded.sum()))
    return states


def _begin(kalman: Ensemble, members: Array, schedule: Schedule) -> None:
    """Start the filter with the known values in place, as far as they are linear in the parameters."""
    space = kalman.space
    time = schedule.times[0]
    centre = members.mean(axis=0)
    mean, slopes = space.with_known_values(centre, np.eye(space.n), time, schedule.after[0])
    for k, state in enumerate(space.model.states):
        if state.known and state.known.time_from(time) == time:
            members[:, k] = mean[k] + (members - centre) @ slopes[:, k]
    kalman.start(mean, np.zeros((1, space.n)))
    kalman.place(members)
