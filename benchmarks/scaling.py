"""Time for each iteration and memory, for ten times the samples or the experiments. Each fit has a process of its own.

python -m benchmarks.scaling [samples] [experiments] [million] [METHOD ...] [delay]

With no word it runs everything. Parts and methods narrow that, as in `experiments shooting`.
"""

import json
import subprocess
import sys
import time
from typing import Any

import numpy as np
import pandas as pd

import odeml
from benchmarks.common import header, model, peak_megabytes, row
from odeml.options import method_table

METHODS: dict[str, dict[str, Any]] = {
    name: {"method": name} | ({"sweeps": 1} if method.is_filter else {})
    for name, method in method_table.METHODS.items()
}
METHODS["penalty"] |= {"alpha": 0.1, "solver": "lm"}
PARTS = ("samples", "experiments", "million")
DELAY = {"solver": "lm", "fix": {"tau": 2.38}, "max_iterations": 10}
# Each experiment has a rate of its own, and two first values to estimate.
OSCILLATOR = """
param damping = 0.3 in [0, 2]
param stiffness = 2 in [0.5, 8] per experiment
state x, v
x' = v
v' = -stiffness * sin(x) - damping * v
observe x
"""


def series(case: str, n_samples: int) -> tuple[odeml.Model, pd.DataFrame, dict[str, Any]]:
    loaded, dt = (model("mackey_glass"), 0.1) if case == "delay" else (model("lorenz63"), 0.02)
    dt /= 10 if n_samples >= 10**6 else 1
    data, truth = odeml.simulate(loaded, until=dt * (n_samples - 1), dt=dt, truth=True)
    return loaded, data, {"start": truth, "set": {key: loaded.simulation["set"][key] for key in loaded.parameter_names}}


def experiments(_: str, n_experiments: int) -> tuple[odeml.Model, pd.DataFrame, dict[str, Any]]:
    from scipy.integrate import odeint

    rng, times, tables = np.random.default_rng(0), np.linspace(0, 10, 100), []
    for number, stiffness in enumerate(rng.uniform(1.7, 2.3, n_experiments)):
        states = odeint(lambda y, _, k=stiffness: [y[1], -k * np.sin(y[0]) - 0.3 * y[1]], [1, 0], times)
        tables.append(pd.DataFrame({"t": times, "run": number, "x": states[:, 0] + rng.normal(0, 0.02, len(times))}))
    return odeml.parse(OSCILLATOR), pd.concat(tables), {"group": "run", "start": "data"}


def measure(kind: str, case: str, size: int) -> dict[str, float]:
    make, least = (series, 200) if kind == "samples" else (experiments, 2)
    for n in least, size:  # the first loads the libraries
        before = peak_megabytes()
        loaded, data, start = make(case, n)
        began = time.perf_counter()
        result = odeml.fit(loaded, data, **start, **METHODS.get(case, DELAY))
    stages = [stage for stage in result.stages if stage["solver"] == result.stages[-1]["solver"]]
    return {
        "each": sum(stage["seconds"] for stage in stages) / sum(stage["iterations"] for stage in stages),
        "added": peak_megabytes() - before,
        "peak": peak_megabytes(),
        "seconds": time.perf_counter() - began,
        "error": max(abs(result.parameters["value"][k] / v - 1) for k, v in start.get("set", {"damping": 0.3}).items()),
    }


def in_a_new_process(*arguments: Any) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.scaling", "one", *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def tenfold(kind: str, cases: list[str], size: int) -> None:
    columns = ["case", "seconds for each iteration", "ratio", "MB added", "ratio", "seconds in all", "ratio", "error"]
    header(f"From {size:,} to {10 * size:,} {kind}", columns)
    for case in cases:
        a, b = (in_a_new_process(kind, case, n) for n in (size, 10 * size))
        cells = ((f"{a[key]:.3g} to {b[key]:.3g}", b[key] / a[key]) for key in ("each", "added", "seconds"))
        row(case, *(cell for pair in cells for cell in pair), b["error"])


def main(words: list[str]) -> None:
    known = [*METHODS, "delay"]
    if unknown := [word for word in words if word not in (*PARTS, *known)]:
        sys.exit(f"expected any of {', '.join([*PARTS, *known])}; found {unknown[0]!r}")
    cases = [case for case in known if case in words] or known
    parts = [part for part in PARTS if part in words] or (PARTS[:2] if words else PARTS)
    if "samples" in parts:
        tenfold("samples", cases, 3_000)
    if "experiments" in parts and (methods := [case for case in cases if case in METHODS]):
        tenfold("experiments", methods, 50)
    if "million" in parts:
        header("Lorenz-63 on a million points", ["seconds", "peak GB", "largest relative error of a parameter"])
        found = in_a_new_process("samples", "penalty", 10**6)
        row(found["seconds"], found["peak"] / 1e3, found["error"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        print(json.dumps(measure(sys.argv[2], sys.argv[3], int(sys.argv[4]))))
    else:
        main(sys.argv[1:])
