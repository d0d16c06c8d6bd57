"""A start from an ensemble filter whose members are drawn from the bounds."""

import numpy as np

from odeml.formulation.task import Task
from odeml.methods.filters.kalman import Ensemble
from odeml.methods.filters.passes import Schedule, spaces_of
from odeml.methods.filters.space import require_no_delays
from odeml.methods.run import Run
from odeml.methods.scales import Scales, sample_grids
from odeml.methods.starts import Path, Start, random_parameters
from odeml.vectorized import Array

# Process noise, per square root of a time scale: of a state's size, and of a parameter's present spread.
STATE_NOISE, PARAMETER_NOISE = 0.03, 0.01


def coarse_grids(task: Task, scales: Scales, always: bool = False) -> list[Array]:
    """Samples are pooled where the signal hardly changes between them: if they are many, or `always`."""
    grids = []
    for grid in sample_grids(task, scales.fast_time / 2):
        cells = np.floor((grid - grid[0]) / (scales.fast_time / 5) + 1e-6)
        kept = np.append(np.unique(cells[:-1], return_index=True)[1], len(grid) - 1)
        grids.append(grid if task.model.is_map or (len(grid) < 200 and not always) else grid[kept])
    return grids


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
    """Each pass begins with the parameters that the last ended with, and with states from all along its path.

    With `trust`, the members start that share of the states' sizes around `base` instead, with its parameters.
    `noise` multiplies the process noise. Raises NumericalError if the filter is lost.
    """
    require_no_delays(task.model, "the start 'filter'")
    task = task if trust is None else task.holding(task.is_searched, base.parameters)
    spaces, n_members, searched = spaces_of(task, base.parameters), task.options.members, task.is_searched
    space, n = spaces[0], len(task.model.states)
    drawn = np.array([random_parameters(task, rng)[searched] for _ in range(n_members)])
    drawn = space.to_internal(np.hstack([np.zeros((n_members, n)), drawn]))[:, n:]
    widths = drawn.std(axis=0)
    scale = np.append(
        scales.sizes + np.abs(base.paths[0].states).mean(axis=0), widths + np.abs(drawn).max(axis=0, initial=0)
    )
    filters = {id(s): Ensemble(s, scale, 1e-2, n_members, rng) for s in spaces}
    grids = coarse_grids(task, scales)
    schedules = [Schedule.of(task, e, grid, base.parameters, scales.noise).pooled() for e, grid in enumerate(grids)]
    drifts = np.array([state.drift or 0.0 for state in task.model.states])
    bounded, paths, sizes = np.isfinite(space.upper - space.lower)[:n], list(base.paths), scales.sizes
    for turn in range(n_passes):
        for e, (schedule, kalman) in enumerate(zip(schedules, (filters[id(s)] for s in spaces))):
            first = paths[e].at(schedule.times[:1])[0]
            states = first + (trust or 1.0) * sizes * rng.standard_normal((n_members, n))
            if turn:
                states = paths[e].states[rng.integers(len(paths[e].states), size=n_members)] + 0.2 * (states - first)
            elif trust is None:
                states[:, bounded] = rng.uniform(
                    space.lower[:n][bounded], space.upper[:n][bounded], (n_members, bounded.sum())
                )
            members = np.hstack([states, drawn])
            known = kalman.space.with_known_values(
                members.mean(axis=0), np.eye(space.n), schedule.times[0], schedule.after[0]
            )
            for k, state in enumerate(task.model.states):
                if state.known:
                    members[:, k] = known[0][k] + (members - members.mean(axis=0)) @ known[1][:, k]
            kalman.start(known[0], np.zeros((1, space.n)))
            kalman.place(members)
            wandering = noise * np.append(STATE_NOISE * sizes, PARAMETER_NOISE * widths) / np.sqrt(scales.time)
            kalman.diffusion = np.where(np.pad(drifts, (0, len(widths))), np.pad(drifts, (0, len(widths))), wandering)
            if not schedule.run(kalman, run):
                return base
            paths[e] = Path(schedule.times, kalman.smoothed()[0][:, :n].clip(space.lower[:n], space.upper[:n]))
            drawn = kalman.members[:, n:]
        widths, sizes = 3 * drawn.std(axis=0), scales.with_usual_sizes_from(Start(base.parameters, paths)).sizes
        centre = drawn.mean(axis=0)
        drawn = centre + 2 * (drawn - centre)
    parameters = base.parameters.copy()
    parameters[searched] = space.to_natural(np.append(np.zeros(n), centre))[n:]
    return Start(parameters, paths)
