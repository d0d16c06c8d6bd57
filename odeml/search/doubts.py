"""What the search tells the user beside its answer: that a better fit may exist, or that others are as good."""

from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import listing
from odeml.inference.likelihood import log_likelihood
from odeml.inference.verdict import judge
from odeml.problem.rows import Reading, sum_of_squares
from odeml.problem.solution import FitWarning
from odeml.search import fits
from odeml.search.local.shots import ShotFit
from odeml.search.loop import Search
from odeml.search.pool import Minimum

MOST_NAMED = 6
MANY = 1000


def report_doubts(search: Search) -> None:
    """Put the warnings, and the records of equally good minima, in the run."""
    run = search.run
    run.warnings = []
    if search.is_in_doubt:
        run.warnings.append(search_unsure(how_often_found(search)))
    if search.best.fit.is_soft and (solution := search.pool.best_of(soft=False)):
        run.details["best_exact_rss"] = sum_of_squares(search.task, solution.fit.reading.fitted)
    if others := other_optima(search):
        run.warnings.append(other_optimum(differences(search, others[0]), 1 + len(others)))
        optima = [search.best, *others]
        run.details["minima"] = [minimum_record(own.fit.reading, own.fit.cost, own.count) for own in optima]
        run.details["starts"] = search.pool.tallies[ShotFit.kind].n_starts


def how_often_found(search: Search) -> str:
    n_times = search.pool.times_found(search.best)
    if len(search.pool.log) == 1:
        return "the search has made only one attempt"
    if n_times == 1:
        return f"the best fit was found only once in {len(search.pool.log)} attempts"
    return (
        f"the best fit was found {n_times} times in {len(search.pool.log)} attempts, too seldom or too late to be sure"
    )


def search_unsure(reason: str) -> FitWarning:
    advice = "search longer with a larger --time-limit or another --seed, or narrow the bounds"
    return FitWarning("search_unsure", f"{reason}, so a better one may exist; {advice}")


def other_optimum(values: list[str], n_optima: int) -> FitWarning:
    message = f"other parameters fit as well, with {listing(values, MOST_NAMED)}"
    if n_optima > 2:
        message += f" (there are {n_optima if n_optima < MANY else 'very many'} such optima in all)"
    advice = "the error bars hold only near the fit shown, and bounds can choose between them"
    return FitWarning("other_optimum", f"{message}; {advice}")


def other_optima(search: Search) -> list[Minimum]:
    """List the minima that fit as well as the best, with parameters that are far from its own and from each other's."""
    best = search.best
    if not isinstance(best.fit, ShotFit) or search.facts.start != "auto":
        return []
    kept = [best.fit]
    others = []
    for minimum in search.pool.solutions[1:]:
        fit = minimum.fit
        if fit.cost > best.fit.cost + fits.TUNING.as_good:
            break
        if isinstance(fit, ShotFit) and all(len(_distinct_unknowns(known, fit)) for known in kept):
            kept.append(fit)
            others.append(minimum)
    return others


def differences(search: Search, other: Minimum) -> list[str]:
    """Give the values in which another optimum differs from the best, as in `k = 0.5`."""
    assert isinstance(search.best.fit, ShotFit) and isinstance(other.fit, ShotFit)
    values = other.fit.reading.parameters
    unknowns = search.task.unknowns
    return [f"{unknowns[k].name} = {values[k]:.4g}" for k in _distinct_unknowns(search.best.fit, other.fit)]


def _distinct_unknowns(first: ShotFit, second: ShotFit) -> Array:
    free = first.shooting.free
    return free[first.differs_from(second)[: len(free)] & first.shooting.task.is_searched[free]]


def minimum_record(reading: Reading, cost: float, count: int) -> dict[str, Any]:
    names = [unknown.name for unknown in reading.task.unknowns]
    return {
        "count": count,
        "log_likelihood": log_likelihood(reading),
        "cost": cost,
        "rss": sum_of_squares(reading.task, reading.fitted),
        "poor": judge(reading).poor,
        "parameters": dict(zip(names, np.asarray(reading.parameters).tolist())),
    }
