"""Experiments with many breaks, beside an older checkout: subjects with their doses, and a corner at every sample.

python -m benchmarks.walk OLDER_CHECKOUT [pheno] [emps]

Each checkout runs this file in a process of its own, so it uses only what both have.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import odeml
from benchmarks.common import ROOT, header, reference_file, row
from odeml.dynamics.runs.integration import Accuracy
from odeml.estimators.shooting.single import SingleShooting

try:
    from odeml.api.tasks import read_task
except ImportError:
    from odeml.api import read_task

# NONMEM's model of phenobarbital in newborns, at its estimates.
PHENO = """
param cl = 0.0047, v = 0.984, a = 0.159, s = 0.115
input WGT, APGR
let V = v * WGT * if(APGR < 5, 1 + a, 1)
state body
body' = -cl * WGT / V * body
body(0) = 0
dose body += AMT
observe DV = body / V ~ normal(s * body / V)
"""
ROUNDS = 3


def likelihood_with_gradient(data: pd.DataFrame) -> dict[str, float]:
    task = read_task(odeml.parse(PHENO), data, {})
    evaluate = partial(SingleShooting(task, {"DV": 1.0}).evaluate, task.starts, Accuracy(1e-6), task.starts)
    point = evaluate()
    timer = timeit.Timer(evaluate)
    n_calls = timer.autorange()[0]
    seconds = statistics.median(timer.repeat(3, n_calls)) / n_calls
    return {"seconds": seconds, "answer": float(point.gradient @ task.starts)}


def pheno() -> dict[str, dict[str, float]]:
    data = pd.read_csv(reference_file("population/pheno/data.csv"), sep=r"\s+")
    return {
        "pheno, subject 2: 12 doses, 3 samples": likelihood_with_gradient(data[data["ID"] == 2]),
        "pheno, all 59 subjects": likelihood_with_gradient(data),
    }


def emps() -> dict[str, dict[str, float]]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = odeml.fit(reference_file("series/emps/model.odeml"), reference_file("series/emps/train.csv"))
    return {"emps, the whole fit": {"seconds": time.perf_counter() - began, "answer": result.log_likelihood}}


PARTS = {"pheno": pheno, "emps": emps}


def measured_in(checkout: Path, part: str) -> dict[str, dict[str, float]]:
    """Run one part with the odeml of a checkout. The benchmarks' own modules are always this one's."""
    program = (
        f"import odeml, json, sys; sys.path.insert(0, {str(ROOT)!r}); from benchmarks.walk import PARTS; "
        f"print(json.dumps(PARTS[{part!r}]()))"
    )
    variables = os.environ | {"PYTHONPATH": str(checkout.absolute())}
    done = subprocess.run([sys.executable, "-P", "-c", program], env=variables, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("older", type=Path, help="a checkout of commit 3ce2e66, or of a later one")
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    asked = parser.parse_args()
    header("Whole experiments", ["case", "older (s)", "this (s)", "ratio", "older answer", "this answer"])
    for part in asked.parts:
        n_rounds = ROUNDS if part == "pheno" else 1
        rounds = [[measured_in(checkout, part) for checkout in (asked.older, ROOT)] for _ in range(n_rounds)]
        for name in rounds[0][0]:
            older, this = np.median([[own[name]["seconds"] for own in pair] for pair in rounds], axis=0).tolist()
            row(name, older, this, older / this, *(f"{own[name]['answer']:.8g}" for own in rounds[0]))


if __name__ == "__main__":
    main()
