"""A start from an ensemble filter whose members are drawn from the bounds."""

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
from odeml.search.tuning import (
    ALONG_JITTER,
    ENSEMBLE_TOLERANCE,
    FEWEST_POOLED,
    FIRST_ELEMENT,
    MEMBER_INFLATION,
    NOISE_INFLATION,
    PARAMETER_NOISE,
    POOLS_IN_TIME_SCALE,
    STATE_NOISE,
)


def coarse_grids(task: Task, scales: Scales, always: bool = False) -> list[Array]:
    """Pool samples where the signal hardly changes between them: if they are many, or `always`."""
    grids = []
    for grid in sample_grids(task, FIRST_ELEMENT * scales.fast_time):
        cells = np.floor((grid - grid[0]) / (scales.fast_time / POOLS_IN_TIME_SCALE) + 1e-6)
        kept = np.append(np.unique(cells[:-1], return_index=True)[1], len(grid) - 1)
        grids.append(grid if task.model.is_map or (len(grid) < FEWEST_POOLED and not always) else grid[kept])
    return grids


def _first_states(space: Space, path: Path, time: float, jitter: Array, way: str, rng: np.random.Generator) -> Array:
    """Draw one row for each member: `near` the path at that time, anywhere `along` it, or `anywhere` within the
    bounds."""
    if way == "along":
        return path.states[rng.integers(len(path.states), size=len(jitter))] + ALONG_JITTER * jitter
    states, lower, upper = (
        path.at(np.array([time])) + jitter,
        space.lower[: space.n_states],
        space.upper[: space.n_states],
    )
    if way == "anywhere":
        bounded = np.isfinite(upper - lower)
        states[:, bounded] = rng.uniform(lower[bounded], upper[bounded], (len(states), bounded.sum()))
    return states


def _begin(kalman: Ensemble, members: Array, schedule: Schedule) -> None:
    """Start the filter with the known values in place, as far as they are linear in the parameters."""
    space, centre = kalman.space, members.mean(axis=0)
    mean, slopes = space.with_known_values(centre, np.eye(space.n), schedule.times[0], schedule.after[0])
    for k, state in enumerate(space.model.states):
        if state.known and state.known.time_from(schedule.times[0]) == schedule.times[0]:
            members[:, k] = mean[k] + (members - centre) @ slopes[:, k]
    kalman.start(mean, np.zeros((1, space.n)))
    kalman.place(members)


def filter_start(
    task: Task,
    scales: Scales,
    base: Start,
    run: Run,
    rng: np.random.Generator,
    *,
    n_passes: int = 2,
    trust: float | None = None,
    noise: float = 1.0,
) -> Start:
    """Filter repeatedly, each pass from the last one's parameters and from states all along its path.

    With `trust`, the members start that share of the states' sizes around `base` instead, with its parameters.
    `noise` multiplies the process noise. Raises NumericalError if the filter is lost.
    """
    require_features("enkf", task.features - {"other priors", "censoring", "row values"}, "the start 'filter'")
    task = task if trust is None else task.holding(task.is_searched, base.parameters)
    spaces, n_members, searched = spaces_of(task, base.parameters), task.options.filters.members, task.is_searched
    space, n = spaces[0], len(task.model.states)
    drawn = np.array([random_parameters(task, rng)[searched] for _ in range(n_members)])
    drawn = space.to_internal(np.hstack([np.zeros((n_members, n)), drawn]))[:, n:]
    widths = drawn.std(axis=0)
    scale = np.append(
        scales.sizes + np.abs(base.paths[0].states).mean(axis=0), widths + np.abs(drawn).max(axis=0, initial=0)
    )
    filters = {id(s): Ensemble(s, scale, ENSEMBLE_TOLERANCE, n_members, rng) for s in spaces}
    grids = coarse_grids(task, scales)
    schedules = [Schedule.of(task, e, grid, base.parameters, scales.noise).pooled() for e, grid in enumerate(grids)]
    drifts = np.pad([state.drift or 0.0 for state in task.model.states], (0, len(widths)))
    paths, sizes = list(base.paths), scales.sizes
    for turn in range(n_passes):
        way = "along" if turn else "near" if trust else "anywhere"
        for e, (schedule, kalman) in enumerate(zip(schedules, (filters[id(s)] for s in spaces))):
            jitter = (trust or 1.0) * sizes * rng.standard_normal((n_members, n))
            _begin(
                kalman,
                np.hstack([_first_states(space, paths[e], schedule.times[0], jitter, way, rng), drawn]),
                schedule,
            )
            wandering = noise * np.append(STATE_NOISE * sizes, PARAMETER_NOISE * widths) / np.sqrt(scales.time)
            kalman.diffusion = np.where(drifts > 0, drifts, wandering)
            if not schedule.run(kalman, run):
                return base
            paths[e] = Path(schedule.times, kalman.smoothed()[0][:, :n].clip(space.lower[:n], space.upper[:n]))
            drawn = kalman.members[:, n:]
        widths, sizes = (
            NOISE_INFLATION * drawn.std(axis=0),
            scales.with_usual_sizes_from(Start(base.parameters, paths)).sizes,
        )
        centre = drawn.mean(axis=0)
        drawn = centre + MEMBER_INFLATION * (drawn - centre)
    parameters = base.parameters.copy()
    parameters[searched] = space.to_natural(np.append(np.zeros(n), centre))[n:]
    return Start(parameters, paths)
