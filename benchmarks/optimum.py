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
from odeml.inference.likelihood import log_likelihood
from odeml.search.loop import Search
from odeml.search.plan import ENDLESS, Step

NAMES = ["Boehm", "Bruno", "Perelson", "Crauste"]
# Each tool goes on for so many seconds of processor time, unless it has reached the optimum so often.
OUR_BUDGET, THEIR_BUDGET, ENOUGH = 20, 100, 10


class UntilArrival(Search):
    """A search that ends as soon as its best fit has the published log likelihood."""

    height: float

    @property
    def has_arrived(self) -> bool:
        return bool(self.pool.minima) and log_likelihood(self.best.fit.reading) > self.height - NEAR

    def _is_over(self, step: Step, kind: str) -> bool:
        return self.has_arrived or super()._is_over(step, kind)


def search_until_arrival(path: Path, height: float, seed: int) -> tuple[bool, float]:
    """Say whether shots reach this log likelihood before they are sure or out of work, and give their seconds."""
    task = read_task(path, None, {"ignore_starts": True, "jobs": 1, "seed": seed})
    began = time.process_time()
    search = UntilArrival(task, Run())
    search.height = height
    search.follow((Step("shot", ("draws",), turns=ENDLESS),))
    return search.has_arrived, time.process_time() - began


def ours(path: Path, height: float) -> tuple[float, int]:
    """Begin a new search, with a new seed, whenever one has arrived, since its restarts learn from each other."""
    spent = 0.0
    n_hits = seed = 0
    while spent < OUR_BUDGET and n_hits < ENOUGH:
        seed += 1
        has_arrived, seconds = search_until_arrival(path, height, seed)
        spent += seconds
        n_hits += has_arrived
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
