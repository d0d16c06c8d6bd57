"""Processor time from bounds alone to the published optimum, beside pyPESTO with AMICI and Fides.

python -m benchmarks.optimum [NAME...]

It needs the extra `amici`. For each tool, the time is that of all starts over the number that reached the optimum,
which is what one must expect to spend on the first. Reading and compiling the model are left out.
"""

import logging
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import header, row
from benchmarks.experiments import NEAR, PUBLISHED
from benchmarks.petab import problem_file
from odeml.api.fitting import read_task
from odeml.estimators.run import Run
from odeml.methods.helpers.exact_fits import floor_weights
from odeml.search.shots.driver import Shots

NAMES = ["Boehm", "Bruno", "Perelson", "Crauste"]
# Each tool goes on for so many seconds of processor time, unless it has reached the optimum so often.
OUR_BUDGET, THEIR_BUDGET, ENOUGH = 20, 100, 10


def ours(path: Path, height: float) -> tuple[float, int]:
    """Begin a new search, with a new seed, whenever one has arrived, since its restarts learn from each other."""
    task, spent, n_hits, seed = read_task(path, None, {"ignore_starts": True, "jobs": 1}), 0.0, 0, 0
    while spent < OUR_BUDGET and n_hits < ENOUGH:
        began, seed = time.process_time(), seed + 1
        shots = Shots(task.with_options(seed=seed), Run(), floor_weights(task))
        while not (arrived := bool(shots.minima.found) and shots.look.log_likelihood > height - NEAR):
            before = shots.effort
            shots.search(before)
            if shots.effort == before:
                break
        spent, n_hits = spent + time.process_time() - began, n_hits + arrived
    return spent, n_hits


def theirs(path: Path, height: float, folder: Path) -> tuple[float, int]:
    import pypesto.optimize
    import pypesto.petab

    problem = pypesto.petab.PetabImporter.from_yaml(str(path), output_folder=str(folder)).create_problem()
    optimizer, spent, n_hits = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL), 0.0, 0
    np.random.seed(0)
    while spent < THEIR_BUDGET and n_hits < ENOUGH:
        began = time.process_time()
        found = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
        spent, n_hits = spent + time.process_time() - began, n_hits + (found.optimize_result.fval[0] < NEAR - height)
    return spent, n_hits


def main() -> None:
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    header("Processor seconds to the optimum", ["problem", "odeml", "arrivals", "pyPESTO", "arrivals", "ratio"])
    for name in sys.argv[1:] or NAMES:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            path, height = problem_file(name), PUBLISHED[name][0]
            (own, n_own), (other, n_other) = ours(path, height), theirs(path, height, Path(scratch, name))
        own, other, above = own / n_own if n_own else np.inf, other / max(n_other, 1), "over " * (not n_other)
        row(name, own, n_own, f"{above}{other:.3g}", n_other, f"{above}{other / own:.3g}")


if __name__ == "__main__":
    main()
