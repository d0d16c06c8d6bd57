"""The search's plan for a task, in words."""

from odeml.options.method_table import FILTERS
from odeml.problem.task import Task
from odeml.report.text import table
from odeml.search.facts import Facts, facts_of, part_of, parts_to_search
from odeml.search.plan import ENDLESS, SearchPlan, Step, plan_for


def describe_search(task: Task) -> str:
    """Give the facts that the plan goes by, and its table. Of experiments that share nothing, it is the first's."""
    parts = parts_to_search(task)
    facts = facts_of(task if len(parts) == 1 else part_of(task, parts[0])[0])
    lines = [f"the search: {_facts_in_words(facts)}"]
    if len(parts) > 1:
        lines.append(
            f"the experiments fall into {len(parts)} parts that share no parameter, and each is searched alone"
        )
    if task.options.method in FILTERS or (facts.has_own_grid and facts.has_own_alpha):
        lines.append("the fit starts from the data, and asks the search only for a second opinion")
    lines.append(table(plan_rows(plan_for(facts)), n_left=5))
    lines.append("a step with several turns is skipped, or ends early, once the search is sure")
    return "\n".join(lines)


def _facts_in_words(facts: Facts) -> str:
    words = [
        "the data spans many time scales" if facts.swings else "the data spans few time scales",
        "has many samples" if facts.has_many_samples else "has few samples",
    ]
    text = " and ".join(words)
    if facts.has_breaks:
        text += "; the model jumps or switches"
    if not facts.can_shoot:
        text += "; it cannot be integrated from its first states alone"
    return text


def plan_rows(plan: SearchPlan) -> list[list[str]]:
    """Give a plan as the cells of a table, with a header."""
    rows = [["step", "solver", "starts from", "if", "at most"]]
    for number, step in enumerate(plan, 1):
        starts = ", ".join(dict.fromkeys(step.strategies))
        if step.after_each:
            starts += f"; then {', '.join(step.after_each)}"
        rows.append([str(number), step.solver, starts, step.when.value, _limit(step)])
    return rows


def _limit(step: Step) -> str:
    if step.turns is None:
        return "once"
    work = f"{step.share:.0%} of the work"
    limit = work if step.turns == ENDLESS else f"{step.turns} turns or {work}"
    return f"{limit}, or the time limit" if step.fills_time else limit
