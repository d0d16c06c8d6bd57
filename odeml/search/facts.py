"""The facts about a task that the search's plan is chosen from. Working them out fits nothing."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from odeml.basics.vectorized import Array
from odeml.estimators.shooting.ability import can_shoot_singly
from odeml.inference.record import FitRecord
from odeml.language.expressions import Apply, names_in
from odeml.language.switches import smooth_form
from odeml.problem.scales import scales_of
from odeml.problem.start import Start
from odeml.problem.task import Task


@dataclass(frozen=True)
class Tuning:
    # Over more time scales than this, a solution with slightly wrong values drifts out of step with the data.
    many_time_scales: int = 12
    # With more samples than this in an experiment, the residuals tell a local minimum from the global one.
    many_samples: int = 150
    # Data whose noise is below this share of its signal can be differentiated.
    precise_below: float = 0.01
    # A library of simulations can fill a space of only so many states.
    most_states_for_analogues: int = 20


TUNING = Tuning()


@dataclass(frozen=True)
class Facts:
    start: Literal["auto", "guess", "earlier fit"]
    # The data spans many time scales.
    swings: bool
    has_many_samples: bool
    is_precise: bool
    # Single shooting can fit it: each experiment follows from its first states alone.
    can_shoot: bool
    # Soft fits can fit it: there are no events, doses, steady states or algebraic equations.
    can_be_soft: bool
    # Its states jump or its equations switch, at times that only an integration can find.
    has_breaks: bool
    # Its integration can be cut at any sample, and go on from a state that is right only to rounding.
    can_be_cut: bool
    has_conditions: bool
    has_delays: bool
    has_unknown_delays: bool
    # It is one trajectory of a flow of few states, which neither inputs nor the clock drive.
    runs_freely: bool
    is_one_piece: bool
    asks_for_mesh_of_steps: bool
    # The user has chosen the grid of the penalty cost, or its alpha, so that the result is a fit of that cost.
    has_own_grid: bool
    has_own_alpha: bool

    @property
    def is_long(self) -> bool:
        """Say whether the series may be chaotic, and has the samples that soft fits need to follow it."""
        return self.swings and self.has_many_samples


def facts_of(task: Task) -> Facts:
    model = task.model
    is_one_piece = len(task.experiments) == 1 and task.options.cuts.segments == 1
    is_driven = bool(model.inputs or names_in("time", *model.signal_expressions) or "drift" in model.features)
    is_small = len(model.states) <= TUNING.most_states_for_analogues
    return Facts(
        start="auto" if is_automatic(task) else "earlier fit" if is_continued(task) else "guess",
        swings=swings(task),
        has_many_samples=has_many_samples(task),
        is_precise=scales_of(task).relative_noise < TUNING.precise_below,
        can_shoot=can_shoot(task),
        can_be_soft=not task.needs_phases,
        has_breaks=has_breaks(task),
        can_be_cut=not _tests_for_equality(task),
        has_conditions="conditions" in task.features,
        has_delays=bool(model.delays),
        has_unknown_delays=bool(task.is_delay.any()),
        runs_freely=is_one_piece and is_small and not is_driven and not model.is_map,
        is_one_piece=is_one_piece,
        asks_for_mesh_of_steps=task.options.cost.mesh == "steps",
        has_own_grid=has_own_grid(task),
        has_own_alpha=task.options.cost.alpha is not None,
    )


def is_automatic(task: Task) -> bool:
    start = task.options.search.start
    return isinstance(start, str) and start == "auto"


def is_continued(task: Task) -> bool:
    """Say whether the start is an earlier fit, which is to be improved and not searched around."""
    start = task.options.search.start
    return isinstance(start, FitRecord) or (isinstance(start, Start) and not start.guess)


def can_shoot(task: Task) -> bool:
    return can_shoot_singly(task) and (task.options.cuts.nodes or 1) == 1


def swings(task: Task) -> bool:
    longest = max(np.ptp(task.span(experiment)) for experiment in task.experiments)
    return bool(longest > TUNING.many_time_scales * scales_of(task).time)


def has_many_samples(task: Task) -> bool:
    return task.most_times > TUNING.many_samples


def has_breaks(task: Task) -> bool:
    needs_a_smooth_grid = not task.features.isdisjoint(("memory", "drift", "maps"))
    return task.needs_phases or ("moving switches" in task.features and not needs_a_smooth_grid)


def asks_for_even_grid(task: Task) -> bool:
    asked = task.options.cost
    return asked.grid != "radau" and bool(asked.grid or asked.hermite or asked.smooth_weight)


def has_own_grid(task: Task) -> bool:
    """Say whether the user's options settle a smooth grid for the method `penalty`, as alpha or dt alone do."""
    asked = task.options.cost
    if task.options.method != "penalty" or task.needs_phases or asked.mesh:
        return False
    if asked.grid == "radau" and has_breaks(task):
        return False  # the integrator's steps are a Radau grid too, and follow the switches
    return asks_for_even_grid(task) or bool(asked.alpha or asked.dt)


def _tests_for_equality(task: Task) -> bool:
    tests = [switch.value for switch in smooth_form(task.model).switches]
    return any(isinstance(test, Apply) and test.operation == "==" for test in tests)


def parts_to_search(task: Task) -> list[list[int]]:
    """Group the experiments, by number, so that no two groups share a free parameter of the signal.

    A shared noise does not join them, since it hardly moves their optima. From a start that the user names there is
    nothing to search for, and they stay together.
    """
    n_experiments = len(task.experiments)
    if n_experiments == 1 or not is_automatic(task):
        return [list(range(n_experiments))]
    owners = np.repeat(np.arange(n_experiments), [len(experiment.times) for experiment in task.experiments])
    rows, columns = np.nonzero(task.is_searched[task.row_slots])
    places = owners[rows], task.row_slots[rows, columns]
    uses = sparse.csr_array((np.ones(len(rows)), places), shape=(n_experiments, len(task.unknowns)))
    links = sparse.block_array([[None, uses], [uses.T, None]]) if task.unknowns else sparse.eye_array(n_experiments)
    labels = connected_components(links, directed=False)[1]
    parts: dict[int, list[int]] = {}
    for number in range(n_experiments):
        parts.setdefault(labels[number], []).append(number)
    return list(parts.values())


def part_of(task: Task, numbers: list[int]) -> tuple[Task, Array]:
    """Pose the fit to some experiments, with only their own unknowns. Give the places of those in the whole task."""
    first_rows = np.cumsum([0, *(len(experiment.times) for experiment in task.experiments)])
    places = np.unique(np.vstack([task.row_slots[first_rows[number] : first_rows[number + 1]] for number in numbers]))
    dataset = replace(task.dataset, experiments=tuple(task.experiments[number] for number in numbers))
    unknowns = tuple(task.unknowns[k] for k in places)
    return replace(task, dataset=dataset, unknowns=unknowns, slots=np.searchsorted(places, task.slots[numbers])), places
