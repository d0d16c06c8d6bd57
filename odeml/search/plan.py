"""The search's plan: a table of steps, chosen from the facts about a task. It is data, and running it is `loop.py`.

There are three local solvers. A *shot* integrates the equations from their first state: it is fast and exact, but
useless on chaos. A *soft* fit minimises the penalty cost with ever harder equations, and excels there. *Nodes* are
multiple shooting, for long series with events, which soft fits cannot place. Each goes first where it is likely to win.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal

from odeml.search.facts import Facts

Solver = Literal["shot", "soft", "nodes"]


class When(Enum):
    """What must hold of the best fit so far for a step to be taken. `Pool.meets` answers it."""

    ALWAYS = "always"
    NO_FIT = "there is no fit yet"
    POOR = "the best fit is poor"
    POOR_WITHOUT_CHAOS = "the best fit is poor, and not chaotic"
    NOT_FOLLOWED = "no solution or sound soft fit follows the data"
    SOLUTION_OR_POOR = "the best fit is a solution, or poor"
    POOR_SOLUTION_FOLLOWS = "the best fit is a solution that follows the data, but poor"
    SOLUTION_FOLLOWS = "the best fit is a solution that follows the data"


@dataclass(frozen=True)
class Step:
    """The `strategies` take turns at proposing starts for the `solver`. Those `after_each` improve on each fit.

    The step ends when the search is sure, after so many `turns`, or when it has spent its `share` of the work. Without
    `turns`, each strategy has one. With a time limit, a step that `fills_time` goes on until it is sure or out of time.
    """

    solver: Solver
    strategies: tuple[str, ...]
    when: When = When.ALWAYS
    turns: int | None = None
    share: float = 1.0
    after_each: tuple[str, ...] = ()
    fills_time: bool = False


SearchPlan = tuple[Step, ...]

ENDLESS = 10**6
# The share of the work for a second opinion by soft fits.
BRIEF_SHARE = 0.15


def plan_for(facts: Facts) -> SearchPlan:
    """Plan the search for the likeliest solution of the equations."""
    if facts.has_own_grid:
        return soft_plan_for(facts, is_brief=facts.has_own_alpha)
    if facts.start != "auto":
        steps = _from_given_start(facts)
    elif not facts.can_shoot:
        steps = _without_shots(facts)
    elif facts.is_long and facts.can_be_soft:
        steps = _soft_fits_first(facts)
    else:
        steps = _shots_first(facts)
    is_possible = {"shot": facts.can_shoot, "soft": facts.can_be_soft, "nodes": facts.has_breaks}
    steps = [step for step in steps if step.strategies and is_possible[step.solver]]
    if all(step.solver == "shot" for step in steps):
        return tuple(step for step in steps if step.strategies != ("best fit",))
    return tuple(steps)


def soft_plan_for(facts: Facts, is_brief: bool = False) -> SearchPlan:
    """Plan a search by soft fits alone, for a cost whose grid or alpha the user has chosen."""
    if facts.start != "auto":
        return (Step("soft", ("given",)),)
    rounds = _brief(_soft_rounds(facts)) if is_brief else _soft_rounds(facts)
    return _soft_opening(facts, When.NOT_FOLLOWED), rounds


def _shots_first(facts: Facts) -> list[Step]:
    steps = [Step("shot", ("given",))]
    if facts.has_unknown_delays:
        # A delay has many minima, and a soft fit begins with a scan of them all.
        steps += [Step("soft", ("data",)), Step("shot", ("best fit",))]
    steps += [_brief_shots(When.ALWAYS)]
    if facts.swings or facts.has_conditions or facts.has_many_samples:
        # Every shot may drift out of step with the data, and end in a wide, wrong minimum.
        steps += _other_solvers(facts, When.POOR)
        steps += [_shots(When.SOLUTION_OR_POOR)]
        steps += [_soft_rounds(facts, When.NOT_FOLLOWED), Step("shot", ("best fit",), When.NOT_FOLLOWED)]
    else:
        steps += _other_solvers(facts, When.NO_FIT)
        steps += [_shots(When.ALWAYS)]
    return steps


def _soft_fits_first(facts: Facts) -> list[Step]:
    return [
        _soft_opening(facts),
        Step("shot", ("best fit",), When.POOR_WITHOUT_CHAOS),
        _soft_rounds(facts, When.NOT_FOLLOWED),
        _brief(_soft_rounds(facts, When.POOR_SOLUTION_FOLLOWS)),
        _nodes(facts, When.POOR),
        Step("shot", ("best fit",), When.POOR),
        Step("shot", ("given",), When.POOR_WITHOUT_CHAOS),
        # No other step would use a time limit for a solution that does not follow the data.
        replace(_brief_shots(When.POOR_WITHOUT_CHAOS), fills_time=True),
        _shots(When.SOLUTION_FOLLOWS),
    ]


def _without_shots(facts: Facts) -> list[Step]:
    return [_soft_opening(facts), _soft_rounds(facts), _nodes(facts, When.POOR)]


def _from_given_start(facts: Facts) -> list[Step]:
    """Each solver starts from what the user gave, or from the best that another has made of it."""
    is_near_a_solution = facts.asks_for_mesh_of_steps or (facts.start == "earlier fit" and not facts.is_long)
    steps = [Step("shot", ("given",))] if is_near_a_solution or (facts.has_breaks and not facts.is_long) else []
    # Without swings there is no chaos, so from an earlier fit the shot is the whole search.
    when = When.NO_FIT if is_near_a_solution and not facts.swings else When.NOT_FOLLOWED
    return [
        *steps,
        Step("soft", ("given",), when),
        Step("nodes", ("given", "given, with many nodes"), when if is_near_a_solution else When.POOR),
        Step("shot", ("best fit",), When.POOR),
    ]


def _other_solvers(facts: Facts, when: When) -> list[Step]:
    return [
        replace(_soft_opening(facts, when), share=BRIEF_SHARE),
        _brief(_soft_rounds(facts, when)),
        _nodes(facts, when),
        Step("shot", ("best fit",)),
    ]


def _brief_shots(when: When) -> Step:
    return Step("shot", ("draws",), when, turns=ENDLESS, share=0.05)


def _shots(when: When) -> Step:
    return Step("shot", ("draws",), when, turns=ENDLESS, fills_time=True)


def _soft_opening(facts: Facts, when: When = When.ALWAYS) -> Step:
    """The starts that cost nothing, and often suffice."""
    can_differentiate = facts.is_precise and not facts.has_delays
    return Step("soft", ("derivatives", "data") if can_differentiate else ("data",), when)


def _soft_rounds(facts: Facts, when: When = When.ALWAYS) -> Step:
    """A strategy that is listed more often gets more of the turns."""
    strategies: tuple[str, ...]
    if not facts.swings:
        strategies = ("random parameters", "random simulation")
    elif facts.has_delays:
        strategies = ("random parameters",)
    elif facts.runs_freely:
        strategies = ("filter", "analogue", "random parameters", "analogue", "filter", "analogue")
    else:
        strategies = ("filter", "filter", "random parameters")
    can_repair = facts.swings and facts.is_one_piece and not facts.has_delays
    after_each = ("repair",) if can_repair else ()
    return Step("soft", strategies, when, turns=24, share=0.7, after_each=after_each, fills_time=True)


def _brief(step: Step) -> Step:
    return replace(step, turns=4, share=BRIEF_SHARE, fills_time=False)


def _nodes(facts: Facts, when: When) -> Step:
    """Where shots can be taken, nodes only add something if there are many of them."""
    if facts.can_shoot and not (facts.swings and facts.can_be_cut):
        return Step("nodes", ())
    return Step("nodes", ("draws",), when, turns=6 if facts.can_shoot else 40, share=0.3)
