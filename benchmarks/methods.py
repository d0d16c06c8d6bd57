"""The methods on a model that is right, and on one that lacks a term.

python -m benchmarks.methods
"""

import time

import numpy as np
import pandas as pd

import odeml
from benchmarks.common import header, model, model_text, row

SEEDS = range(1000, 1008)
METHODS = ("penalty", "constrained", "shooting", "ukf")


def compare(title: str, true_model: odeml.Model) -> None:
    fitted, truth = model("lotka_volterra"), pd.Series(true_model.simulation["set"])
    header(
        title,
        ["method", "error of a and b, %", "error of c and d, %", "error of the states", "with `poor_fit`", "seconds"],
    )
    twins = [odeml.simulate(true_model, dt=0.25, noise=1, seed=seed, truth=True) for seed in SEEDS]
    for method in METHODS:
        rows = []
        for data, states in twins:
            began = time.perf_counter()
            result = odeml.fit(fitted, data, method=method)
            errors = 100 * (result.parameters["value"] / truth - 1).abs()
            gaps = [np.interp(states["t"], result.states.index, result.states[name]) - states[name] for name in "HL"]
            poor = any(warning.code == "poor_fit" for warning in result.warnings)
            rows.append(
                [
                    errors[["a", "b"]].mean(),
                    errors[["c", "d"]].mean(),
                    np.sqrt(np.mean(np.square(gaps))),
                    poor,
                    time.perf_counter() - began,
                ]
            )
        found = np.median(rows, axis=0)
        row(method, *found[:3], f"{sum(cells[3] for cells in rows)} of {len(rows)}", found[4])


if __name__ == "__main__":
    compare("The right model", model("lotka_volterra"))
    seasonal = model_text("lotka_volterra").replace("H' = (a - b * L) * H", "H' = (a - b * L) * H + 4 * sin(1.5 * t)")
    compare("The hares also migrate, which the model lacks", odeml.parse(seasonal))
