"""Experiments that share no parameter are separate problems: each is searched alone, and their fits are joined."""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError, listing
from odeml.estimators.run import Run
from odeml.inference.noise_fit import fit_noise
from odeml.options.fitting import CostSettings
from odeml.problem.rows import Reading
from odeml.problem.solution import FitWarning
from odeml.problem.start import Path, Start
from odeml.problem.task import Task
from odeml.search import doubts
from odeml.search.facts import part_of
from odeml.search.fits import LocalFit, Request
from odeml.search.local.nodes import NodesFit
from odeml.search.local.soft import SoftRequest
from odeml.search.local.stage import COMPARED
from odeml.search.loop import Search
from odeml.search.plan import Step, When, plan_for


@dataclass(frozen=True)
class Tuning:
    # So many parts get the whole search. They share their equations with the rest, so if each found its best early,
    # a later one need only wait twice as long as any of them did.
    fully_searched: int = 10


TUNING = Tuning()


@dataclass(frozen=True)
class _Part:
    """The search of the experiments with these `numbers`, whose unknowns are those at `places` in the whole task."""

    numbers: list[int]
    places: Array
    fit: LocalFit
    other_optima: list[LocalFit]
    differences: list[str]
    is_in_doubt: bool
    is_fitted: bool


def searched_apart(task: Task, run: Run, asked: CostSettings | None, groups: list[list[int]]) -> Search:
    """Give a search of the whole task, whose pool holds the parts' best fits as one."""
    search = Search(task, run, asked)
    parts = _searched_parts(task, run, asked, groups)
    fits = [part.fit for part in parts]
    reading = _joined_reading(task, parts, fits)
    start = Start(reading.parameters, _joined_paths(parts, [fit.start.paths for fit in fits]))
    if any(fit.is_soft for fit in fits):
        # One result cannot be soft in some experiments and exact in others.
        search.offer(SoftRequest(name="apart", start=start, stiffness=COMPARED, has_delays=True))
        search.follow((Step("shot", ("best fit",), When.POOR_WITHOUT_CHAOS),) if search.facts.can_shoot else ())
    else:
        nodes = None if any(isinstance(fit, NodesFit) and fit.nodes != 1 for fit in fits) else 1
        search.pool.add(Request(name="apart"), NodesFit(search.cost_of(reading), reading, start, nodes))
    _report_doubts(search, parts)
    return search


def _searched_parts(task: Task, run: Run, asked: CostSettings | None, groups: list[list[int]]) -> list[_Part]:
    parts = []
    latest_improvement = 0
    log = run.details.setdefault("search", [])
    for done, numbers in enumerate(groups):
        is_stopped = run.monitor.stop_reason() is not None
        if is_stopped:
            # The rest keep their starts, as one part, since even setting each up would take too long.
            numbers = sorted(number for group in groups[done:] for number in group)
        part, places = part_of(task, numbers)
        if len(groups) > TUNING.fully_searched:
            # Among many, the noise floor and the scales of the whole are better known than those of each.
            part.dataset.memo.update(task.dataset.memo)
        quiet_shots = 2 * latest_improvement if done >= TUNING.fully_searched else None
        own = Search(part, _run_for(run, len(groups) - done), asked, quiet_shots)
        try:
            own.follow(plan_for(own.facts))
        except NumericalError as error:
            raise NumericalError(f"in {_names(task, numbers)}, {error}") from None
        latest_improvement = max(latest_improvement, own.pool.tallies["shot"].improved_at)
        log += _above_their_best(own)
        others = doubts.other_optima(own)
        differences = doubts.differences(own, others[0]) if others else []
        other_fits = [minimum.fit for minimum in others]
        parts.append(_Part(numbers, places, own.best.fit, other_fits, differences, own.is_in_doubt, own.run.has_moved))
        run.has_moved |= own.run.has_moved
        if is_stopped:
            break
        if run.monitor.progress:
            run.monitor.progress(f"searching the experiments apart: {done + 1} of {len(groups)}", done, np.nan)
    return parts


def _run_for(run: Run, n_parts_left: int) -> Run:
    """Give a part a record of its own, and its share of the time that is left for searching."""
    own = copy(run)
    own.details = {}
    own.has_moved = False
    own.monitor = run.monitor.part(1 / n_parts_left)
    return own


def _above_their_best(search: Search) -> list[dict[str, object]]:
    """Give a part's record of its shots with their costs above its best, so that those of all parts compare."""
    best = search.pool.best_of(soft=False)
    least = best.fit.cost if best else 0.0
    return [
        entry if entry["cost"] is None or entry["kind"] == "attempt" else entry | {"cost": entry["cost"] - least}
        for entry in search.pool.log
    ]


def _joined_parameters(task: Task, parts: list[_Part], fits: list[LocalFit]) -> Array:
    parameters = task.starts
    for part, fit in zip(parts, fits):
        parameters[part.places] = fit.reading.parameters
    return parameters


def _joined_paths(parts: list[_Part], paths: list[list[Path]]) -> list[Path]:
    by_number = {number: path for part, own in zip(parts, paths) for number, path in zip(part.numbers, own)}
    return [by_number[number] for number in sorted(by_number)]


def _joined_reading(task: Task, parts: list[_Part], fits: list[LocalFit]) -> Reading:
    """A noise that the parts share is estimated again, from all of them."""
    fitted: dict[int, Array] = {}
    for part, fit in zip(parts, fits):
        fitted.update(zip(part.numbers, fit.reading.task.dataset.by_experiment(fit.reading.fitted)))
    rows = np.vstack([fitted[number] for number in sorted(fitted)])
    paths = _joined_paths(parts, [list(fit.reading.paths) for fit in fits])
    reading = Reading(task, _joined_parameters(task, parts, fits), rows, paths)
    n_users = np.bincount(np.concatenate([part.places for part in parts]), minlength=len(task.unknowns))
    return reading.with_noise(fit_noise(reading, task.is_free_noise & (n_users > 1)))


def _report_doubts(search: Search, parts: list[_Part]) -> None:
    task = search.task
    run = search.run
    run.warnings = []
    unfitted = [number for part in parts if not part.is_fitted and part.is_in_doubt for number in part.numbers]
    if unfitted:
        message = (
            f"the search stopped before it had fitted {_names(task, unfitted)}, whose values are only their starts"
        )
        run.warnings.append(FitWarning("search_unsure", message))
    elif unsure := [number for part in parts if part.is_in_doubt for number in part.numbers]:
        run.warnings.append(doubts.search_unsure(f"the best fit to {_names(task, unsure)} was found too seldom"))
    ambiguous = [k for k, part in enumerate(parts) if part.other_optima]
    if not ambiguous:
        return
    # Each combination of the parts' optima is one of the whole. Those that differ in one part stand for them all.
    best = [part.fit for part in parts]
    combinations = [best]
    for k in ambiguous[: doubts.MOST_NAMED]:
        combinations.append([*best[:k], parts[k].other_optima[0], *best[k + 1 :]])
    readings = [_joined_reading(task, parts, fits) for fits in combinations]
    run.details["minima"] = [doubts.minimum_record(reading, search.cost_of(reading), 1) for reading in readings]
    n_optima = math.prod(1 + len(part.other_optima) for part in parts)
    run.details["starts"] = len(run.details["search"])
    run.warnings.append(doubts.other_optimum([value for k in ambiguous for value in parts[k].differences], n_optima))


def _names(task: Task, numbers: list[int]) -> str:
    return listing((f"'{task.experiments[number].name}'" for number in numbers), doubts.MOST_NAMED)
