"""Which tasks single shooting can take. Asking loads no machine code."""

from odeml.estimators.shooting.linear import linear_blocks
from odeml.problem.task import Task

# The rows times the states times the free values that are not projected out may come to at most this.
MOST_SLOPES = 30_000_000


def free_first_states(task: Task) -> list[tuple[int, int]]:
    """List the first values that are unknown, each as (experiment, state)."""
    starts = [task.span(experiment)[0] for experiment in task.experiments]
    states = list(enumerate(task.model.states))
    return [
        (e, k) for e, start in enumerate(starts) for k, s in states if not s.known or s.known.time_from(start) > start
    ]


def can_shoot_singly(task: Task) -> bool:
    """Say whether each experiment follows from its first states alone.

    A value that is known at a later time is met only nearly, which will do for the method `penalty`.
    """
    if not task.features.isdisjoint(("drift", "maps")) or task.estimated_pasts or task.options.cuts.segments > 1:
        return False
    firsts = free_first_states(task)
    has_later_values = any(task.model.states[k].known for _, k in firsts)
    if has_later_values and (task.needs_phases or task.options.method != "penalty"):
        return False
    n_moved = task.is_free.sum() + len(firsts) - sum(block.size for block in linear_blocks(task))
    return bool(len(task.row_slots) * len(task.model.states) * n_moved <= MOST_SLOPES)
