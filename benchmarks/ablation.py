"""Removes each rule of the search in turn, and says which cases are lost without it.

python -m benchmarks.ablation [RULE...] [--seed N] [--log FILE]

A rule is tried on the cases of its family, and its run ends at the first case that is lost. There is no time limit, so
the outcome does not depend on the machine.
"""

import argparse
import importlib.util
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.common import header, reference_file, row
from benchmarks.experiments import PUBLISHED
from benchmarks.optimum import search_until_arrival
from benchmarks.petab import problem_file
from benchmarks.success import FIRST_SEED, one_fit
from odeml.search.pool import Pool
from odeml.search.strategies import STRATEGIES

# Whether a case came out right, for a seed.
Case = Callable[[int], bool]
Removal = Callable[[], AbstractContextManager[Any]]

# These fail with every rule in place, or succeed by chance after half a minute, so one run of them shows nothing.
LEFT_OUT = ("AtmosphericRegime", "Torus", "ode55", "GlycolyticOscillation", "JerkCircuit")
# These rules can only matter to a case whose search has made this kind of start.
ONLY_WITH = {
    "filter": "filter",
    "filter noises": "filter",
    "analogues": "analogue",
    "library scatters": "analogue",
    "repair": "repair",
    "random parameters": "random parameters",
    "first stiffnesses": "random parameters",
}


def without_strategy(solver: str, name: str) -> Removal:
    return lambda: patch.dict(STRATEGIES[solver], {name: lambda search, turn: iter(())})


def with_thresholds(module: str, **thresholds: Any) -> Removal:
    owner = import_module(f"odeml.{module}")
    return lambda: patch.object(owner, "TUNING", replace(owner.TUNING, **thresholds))


SOFT_RULES = {
    "filter": without_strategy("soft", "filter"),
    "analogues": without_strategy("soft", "analogue"),
    "repair": without_strategy("soft", "repair"),
    "random parameters": without_strategy("soft", "random parameters"),
    "doubtful fits must recur more": with_thresholds("search.stopping", doubt_factor=1),
    "soft fits must recur more": with_thresholds("search.stopping", times_found_if_soft=3),
    "weights follow the states": with_thresholds("search.local.continuation", stale_size=np.inf),
    "the check shortens elements": with_thresholds("search.local.continuation", most_shortenings=0),
    "allowance for the model term": with_thresholds("search.local.continuation", allowance_power=0.0),
    "filter noises": with_thresholds("search.strategies.simple", filter_noises=(1.0,)),
    "first stiffnesses": with_thresholds("search.strategies.simple", first_stiffnesses=(0.1,)),
    "library scatters": with_thresholds("search.strategies.analogues", scatters=(0.5,)),
}
SHOT_RULES = {
    "restarts": with_thresholds("search.strategies.for_shots", first_independent=10**6),
    "growing horizon": with_thresholds("search.strategies.for_shots", growing_share=0.0),
    "spare starts": with_thresholds("search.strategies.for_shots", spare_starts=1),
    "hopeless shots are dropped": with_thresholds("search.local.shot", hoped_legs=10**9),
    "scales settle first": with_thresholds("search.local.shot", settling_iterations=0),
    "hard problems wait longer": with_thresholds("search.stopping", hard_factor=1),
    "more unknowns wait longer": with_thresholds("search.stopping", quiet_shots_per_unknown=0),
}


@cache
def scorer() -> Any:
    """Load the suites' own judge."""
    sys.dont_write_bytecode = True
    spec = importlib.util.spec_from_file_location("score", reference_file("../suites/score.py"))
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def suite_cases(suite: str) -> Iterator[tuple[str, Case]]:
    folder = reference_file(f"../suites/{suite}")

    def is_right(name: str, truth: Any, seed: int) -> bool:
        return scorer().score(folder, name, truth, {"seed": seed})[0] == "right"

    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        if name not in LEFT_OUT:
            yield name, partial(is_right, name, truth)


def twin_is_found(name: str, observed: str, number: int, seed: int) -> bool:
    return one_fit("auto", (name, observed, FIRST_SEED + number + 100 * seed))["success"]


def optimum_is_reached(name: str, seed: int) -> bool:
    return search_until_arrival(problem_file(name), PUBLISHED[name][0], seed)[0]


def soft_cases() -> dict[str, Case]:
    cases = dict(suite_cases("chaos"))
    for number in range(6):
        cases[f"Lorenz-96 {number}"] = partial(twin_is_found, "lorenz96_9", "1", number)
    for name in ("colpitts", "hindmarsh_rose", "rossler9", "hodgkin_huxley"):
        cases[name] = partial(twin_is_found, name, "", 0)
    return cases


def shot_cases() -> dict[str, Case]:
    cases = dict(suite_cases("textbook"))
    for name in ("Boehm", "Crauste", "Brannmark", "Elowitz", "Fujita"):
        cases[name] = partial(optimum_is_reached, name)
    return cases


def tried(case: Case, seed: int) -> dict[str, Any]:
    """Say whether a case comes out right, how long it takes, and which kinds of start its search makes."""
    began = time.process_time()
    with patch.object(Pool, "add", autospec=True, side_effect=Pool.add) as add:
        is_right = case(seed)
    starts = sorted({call.args[1].name for call in add.call_args_list})
    return {"is_right": bool(is_right), "seconds": time.process_time() - began, "starts": starts}


def baseline(cases: dict[str, Case], seed: int, log: Path | None) -> dict[str, dict[str, Any]]:
    """Give the trials of the cases that are right with every rule in place, the quickest first."""
    known = json.loads(log.read_text()) if log and log.exists() else {}
    for name, case in cases.items():
        if name not in known:
            known[name] = tried(case, seed)
    if log:
        log.write_text(json.dumps(known))
    right = [name for name in cases if known[name]["is_right"]]
    return {name: known[name] for name in sorted(right, key=lambda name: known[name]["seconds"])}


def ablate(rule: str, removal: Removal, cases: dict[str, Case], usual: dict[str, dict[str, Any]], seed: int) -> None:
    names = [name for name in usual if rule not in ONLY_WITH or ONLY_WITH[rule] in usual[name]["starts"]]
    seconds = 0.0
    with removal():
        for name in names:
            trial = tried(cases[name], seed)
            if not trial["is_right"]:
                row(rule, name, "")
                return
            seconds += trial["seconds"]
    row(rule, f"none of {len(names)}", seconds / sum(usual[name]["seconds"] for name in names) if names else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log", type=Path, help="keep the results with every rule in place in this file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    header("Without each rule", ["rule", "the first case that is lost", "else the time, as a multiple"])
    for rules, cases_of in (SOFT_RULES, soft_cases), (SHOT_RULES, shot_cases):
        if chosen := [rule for rule in rules if rule in (arguments.rules or rules)]:
            cases = cases_of()
            usual = baseline(cases, arguments.seed, arguments.log)
            for rule in chosen:
                ablate(rule, rules[rule], cases, usual, arguments.seed)


if __name__ == "__main__":
    main()
