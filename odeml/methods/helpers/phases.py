"""What `penalty` and `constrained` share where states jump or switch: a start by shooting, and its mesh."""

from odeml.errors import NumericalError, OptionError
from odeml.estimators.penalty.cost import alpha_of, automatic_settings
from odeml.estimators.phases import phased_penalty
from odeml.estimators.resolution import switch_warnings
from odeml.estimators.run import Run
from odeml.formulation.frame import Frame
from odeml.inference.verdict import verdict_on
from odeml.problem.mesh import FEW_SAMPLES
from odeml.problem.scales import FEWEST_FOR_OWN_NOISE, scales_of
from odeml.problem.solution import Solution
from odeml.problem.task import Task
from odeml.search.continuation import reweighted
from odeml.search.driver import Search
from odeml.search.shots import best_shot, is_shot
from odeml.search.tuning import AMPLY_STIFF


def _only_bends(task: Task, run: Run) -> bool:
    """Say whether a smooth grid fits well, and meets no jump: many an `if` only guards a formula such as 0 / 0."""
    try:
        best = Search(task, run).find(most=1)[0]
    except NumericalError:
        return False
    return best.passes and not switch_warnings(task, best.last.start)


def shot_start(task: Task, run: Run) -> Solution | None:
    """Give the fit by shooting that the Pyomo model is to be written around, or None if a smooth grid is to be used.

    That is so for a model with no breaks; and for one with only switches, if these chatter, or if a long series
    shows that the model is wrong or that its equations do not jump.
    """
    is_long = task.most_times > FEW_SAMPLES
    if not is_shot(task) or (is_long and not task.needs_phases and _only_bends(task, run)):
        return None
    try:
        with run.aside("searching"):
            found = best_shot(task, run)
    except NumericalError:
        if task.needs_phases:
            raise
        return None
    return None if is_long and not task.needs_phases and verdict_on(found).poor else found


def phased_penalty_frame(task: Task, run: Run) -> Frame | None:
    """Write the penalty cost on the mesh of an integration, unless a smooth grid is to be used."""
    asked = task.options.cost
    is_even = asked.grid != "radau" and bool(asked.grid or asked.hermite or asked.smooth_weight)
    if task.needs_phases and is_even:
        raise OptionError("an even grid cannot follow events, doses, steady states or algebraic equations; use 'radau'")
    if not task.needs_phases and (is_even or (asked.grid != "radau" and (asked.alpha or asked.dt))):
        return None
    if (shot := shot_start(task, run)) is None:
        return None
    start, alphas = shot.as_start, asked.alpha or (alpha_of(AMPLY_STIFF),)
    scales = scales_of(task).with_sizes_from(start)
    if not verdict_on(shot).poor:
        # A jump passes for noise in a column's floor, so even a few residuals tell more.
        scales = reweighted(task.as_squares, scales, shot.fitted, FEWEST_FOR_OWN_NOISE)
    settings = automatic_settings(task, asked, scales, None, alphas[-1:])
    return phased_penalty(task, settings, start, shot.task.options.cuts.nodes)
