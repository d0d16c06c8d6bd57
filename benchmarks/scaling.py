"""Time for each iteration and memory, as the series grows tenfold. Each fit runs in a process of its own.

python -m benchmarks.scaling
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import odeml
from benchmarks.common import header, model, row

CASES = {
    "penalty": ("lorenz63", 0.02, {"alpha": 0.1, "solver": "lm"}),
    "constrained": ("lorenz63", 0.02, {"method": "constrained"}),
    "ukf": ("lorenz63", 0.02, {"method": "ukf", "sweeps": 1}),
    "delay": ("mackey_glass", 0.1, {"solver": "lm", "fix": {"tau": 2.38}, "max_iterations": 10}),
}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def measure(case: str, n_samples: int) -> dict[str, float]:
    name, dt, options = CASES[case]
    loaded, dt = model(name), dt / (10 if n_samples >= 10**6 else 1)
    values = {key: loaded.simulation["set"][key] for key in loaded.parameter_names}
    for n in 200, n_samples:  # the first loads the libraries
        before = peak_megabytes()
        data, truth = odeml.simulate(loaded, until=dt * (n - 1), dt=dt, truth=True)
        began = time.perf_counter()
        result = odeml.fit(loaded, data, start=truth, set=values, **options)
    stages = [stage for stage in result.stages if stage["solver"] == result.stages[-1]["solver"]]
    each = sum(stage["seconds"] for stage in stages) / sum(stage["iterations"] for stage in stages)
    error = np.abs(result.parameters["value"] / list(values.values()) - 1).max()
    return {
        "each": each,
        "added": peak_megabytes() - before,
        "peak": peak_megabytes(),
        "seconds": time.perf_counter() - began,
        "error": error,
    }


def in_a_new_process(case: str, n_samples: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.scaling", case, str(n_samples)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main() -> None:
    header("From 3,000 to 30,000 samples", ["case", "seconds for each iteration", "ratio", "MB added", "ratio"])
    for case in CASES:
        a, b = (in_a_new_process(case, n) for n in (3_000, 30_000))
        row(
            case,
            f"{a['each']:.3g} to {b['each']:.3g}",
            b["each"] / a["each"],
            f"{a['added']:.0f} to {b['added']:.0f}",
            b["added"] / a["added"],
        )
    header("Lorenz-63 on a million points", ["seconds", "peak GB", "largest relative error of a parameter"])
    found = in_a_new_process("penalty", 10**6)
    row(found["seconds"], found["peak"] / 1e3, found["error"])


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2])))) if len(sys.argv) > 1 else main()
