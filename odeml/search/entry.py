"""The calls that the methods make: a whole search, a search by soft fits alone, and a second opinion."""

from odeml.estimators.run import Run
from odeml.options.fitting import CostSettings
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.apart import searched_apart
from odeml.search.doubts import report_doubts
from odeml.search.facts import parts_to_search
from odeml.search.local.soft import SoftRequest
from odeml.search.local.stage import SOFT
from odeml.search.loop import Search
from odeml.search.plan import plan_for, soft_plan_for


def searched(task: Task, run: Run, asked: CostSettings | None = None) -> Search:
    """Search by the task's plan, and leave any doubts about the answer with the run."""
    parts = parts_to_search(task)
    if len(parts) > 1:
        return searched_apart(task, run, asked, parts)
    search = Search(task, run, asked)
    search.follow(plan_for(search.facts))
    report_doubts(search)
    return search


def soft_search(task: Task, run: Run, asked: CostSettings | None = None) -> Search:
    search = Search(task, run, asked)
    search.follow(soft_plan_for(search.facts))
    return search


def second_opinion(task: Task, run: Run, seed: Start | None = None) -> Start:
    """Give the best of a brief search by soft fits, the first of them from `seed` if there is one."""
    search = Search(task, run)
    if seed:
        search.offer(SoftRequest(name="given", start=seed, stiffness=SOFT, has_sizes=False, has_delays=True))
    search.follow(soft_plan_for(search.facts, is_brief=True))
    return search.best.fit.start
