"""PEtab problems beside AMICI: from files to the first likelihood, and a likelihood with its gradient.

python -m benchmarks.petab [NAME...]

It needs the extra `amici`, and a C++ compiler for that. Without names it takes the problems of up to 30 states.
"""

import logging
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import odeml
from benchmarks.common import header, reference_file, row
from odeml.api.fitting import read_task
from odeml.dynamics.runs.integration import Accuracy
from odeml.estimators.shooting.single import SingleShooting
from odeml.native.library import machine_code

MOST_STATES = 30
# Each tool is timed at the loosest of these tolerances at which it stays so near to its own result at the last.
TOLERANCES, NEAR = 10.0 ** -np.arange(3, 12), 1e-3
# At an optimum a gradient is zero and has no relative error, so the nominal values are shaken: by the first of these
# at which the solution does not blow up.
SHAKES = (0.02, 2e-3, 2e-4, 0.0)
# Tighter tolerances are not tried after so many seconds.
PATIENCE = 40
Likelihood = Callable[[float], tuple[float, np.ndarray]]

AMICI_FROM_FILES = """
import sys, petab.v1 as petab
from amici.importers.petab.v1 import import_petab_problem
from amici.sim.sundials.petab.v1 import simulate_petab
problem = petab.Problem.from_yaml(sys.argv[1])
simulate_petab(problem, amici_model=import_petab_problem(problem, output_dir=sys.argv[2], verbose=False))
"""


def problem_file(name: str) -> Path:
    return next(reference_file("petab/benchmark").glob(f"{name}*/*.yaml"))


def small_problems() -> list[str]:
    every = sorted(folder.name.partition("_")[0] for folder in reference_file("petab/benchmark").glob("*_*"))
    return [name for name in every if len(odeml.load(problem_file(name)).states) <= MOST_STATES]


def seconds_of(*command: Any) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *map(str, command)], check=True, capture_output=True)
    return time.perf_counter() - began


def ours(path: Path) -> tuple[dict[str, float], Likelihood]:
    """Give the point at which both tools are compared, and the log likelihood with its slopes by the logarithms."""
    task = read_task(path, None, {})
    task = replace(task, unknowns=tuple(replace(u, parameter=replace(u.parameter, prior=None)) for u in task.unknowns))
    shooting = SingleShooting(task, dict.fromkeys(task.model.columns, 1.0))

    def likelihood(tolerance: float) -> tuple[float, np.ndarray]:
        try:
            point = shooting.evaluate(values, Accuracy(tolerance), np.where(values == 0, 1.0, np.abs(values)))
        except odeml.NumericalError:
            return np.nan, values
        return -point.cost / 2, -point.gradient * values

    for shake in SHAKES:
        values = task.starts[shooting.free] * np.exp(np.random.default_rng(0).normal(0, shake, shooting.n))
        if np.isfinite(likelihood(1e-8)[0]):
            break
    return dict(zip((task.unknowns[k].name for k in shooting.free), values.tolist())), likelihood


def amicis(path: Path, folder: Path, point: dict[str, float]) -> tuple[Likelihood, np.ndarray]:
    """Give AMICI's likelihood with no Python around it, and apart from that its slopes by the logarithms."""
    import petab.v1 as petab
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim.sundials import RDataReporting, SensitivityMethod, SensitivityOrder, run_simulations
    from amici.sim.sundials.petab.v1 import simulate_petab

    problem = petab.Problem.from_yaml(path)
    model = import_petab_problem(problem, output_dir=folder, verbose=False)
    solver = model.create_solver()
    solver.set_sensitivity_order(SensitivityOrder.first)
    solver.set_sensitivity_method(SensitivityMethod.forward)
    solver.set_return_data_reporting_mode(RDataReporting.likelihood)
    solver.set_max_steps(200_000)
    found = simulate_petab(problem, amici_model=model, solver=solver, problem_parameters=point)

    def likelihood(tolerance: float) -> tuple[float, np.ndarray]:
        solver.set_relative_tolerance(tolerance)
        solver.set_absolute_tolerance(tolerance * 1e-4)
        runs = run_simulations(model, solver, found["edatas"], failfast=False)
        return sum(run.llh for run in runs), np.concatenate([run.sllh for run in runs])

    return likelihood, np.array([(found["sllh"] or {}).get(name, np.nan) * value for name, value in point.items()])


def gap(found: np.ndarray, right: np.ndarray) -> float:
    return float(np.abs(found - right).max() / np.abs(right).max())


def timed(likelihood: Likelihood) -> tuple[float, np.ndarray]:
    """Give the least seconds that any accurate tolerance takes, and the most accurate gradient."""
    results, began = {}, time.perf_counter()
    for tolerance in TOLERANCES:
        if time.perf_counter() - began < PATIENCE:
            results[tolerance] = likelihood(tolerance)
    n_repeats = 5 if time.perf_counter() - began < PATIENCE else 1
    height, slopes = next(found for found in reversed(results.values()) if np.isfinite(found[0]))
    allowed = NEAR * max(1.0, NEAR * abs(height))
    accurate = [t for t, (h, s) in results.items() if abs(h - height) <= allowed and gap(s, slopes) <= NEAR]
    return min(min(timeit.repeat(lambda t=t: likelihood(t), number=1, repeat=n_repeats)) for t in accurate[:2]), slopes


def main() -> None:
    logging.disable(logging.ERROR)
    machine_code()
    names = sys.argv[1:] or small_problems()
    columns = ["first likelihood (s)", "AMICI (s)", "ratio", "with gradient (ms)", "AMICI (ms)", "ratio"]
    header("PEtab problems beside AMICI", ["problem", *columns, "gap between the gradients"])
    ratios = []
    for name in names:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            path, folder = problem_file(name), Path(scratch, name)
            first = seconds_of("-m", "odeml", "score", path), seconds_of("-c", AMICI_FROM_FILES, path, folder)
            point, likelihood = ours(path)
            theirs, their_slopes = amicis(path, folder, point)
            (own, slopes), (other, _) = timed(likelihood), timed(theirs)
        ratios.append((first[1] / first[0], other / own))
        row(name, *first, ratios[-1][0], 1e3 * own, 1e3 * other, ratios[-1][1], gap(slopes, their_slopes))
    medians = [statistics.median(column) for column in zip(*ratios)]
    row("median", "", "", medians[0], "", "", medians[1], "")


if __name__ == "__main__":
    main()
