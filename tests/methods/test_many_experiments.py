"""Many experiments, each with a rate and a first value of its own, against a fit of the closed form."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import odeml

N = 45
MODEL = """
param level = 0.4
param k = 1 in [0.1, 5] per experiment
state x
x' = -k * (x - level)
observe x ~ normal(0.02)
"""


@cache
def data_and_truth():
    rng, times = np.random.default_rng(0), np.linspace(0, 4, 12)

    def curves(v):
        return (v[0] + (v[1 + N :, None] - v[0]) * np.exp(-v[1 : 1 + N, None] * times)).ravel()

    true = np.concatenate([[0.5], rng.uniform(0.7, 1.4, N), rng.uniform(2, 3, N)])
    values = curves(true) + rng.normal(0, 0.02, N * len(times))
    best = least_squares(lambda v: (curves(v) - values) / 0.02, true, jac="3-point", xtol=1e-14, ftol=1e-14)
    table = pd.DataFrame({"t": np.tile(times, N), "run": np.repeat(np.arange(N), len(times)), "x": values})
    return table, best.x[: 1 + N], np.linalg.inv(best.jac.T @ best.jac)[: 1 + N, : 1 + N]


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": [0.5, 1e-3, 1e-6], "grid": "radau", "dt": 0.2, "solver": "lm"},
        {"method": "constrained"},
        {"method": "shooting"},
        {"method": "ukf", "process_noise": 1e-5},
        {"method": "ekf", "process_noise": 1e-5},
    ],
    ids=str,
)
def test_estimates_errors_and_correlations_are_those_of_the_closed_form(options):
    table, values, covariance = data_and_truth()
    result, errors = (
        odeml.fit(odeml.parse(MODEL), table, group="run", start="data", **options),
        covariance.diagonal() ** 0.5,
    )
    assert np.abs((result.parameters["value"] - values) / errors).max() < 0.05
    assert result.parameters["stderr"].to_numpy() == pytest.approx(errors, rel=0.01)
    assert result.correlations[: 1 + N, : 1 + N] == pytest.approx(covariance / np.outer(errors, errors), abs=0.01)


def test_the_pattern_that_each_fit_leaves_in_its_residuals_is_no_poor_fit():
    rng, times = np.random.default_rng(0), np.linspace(0, 10, 64)
    values = np.cos(2 * times) + rng.normal(0, 0.05, (300, len(times)))
    table = pd.DataFrame({"t": np.tile(times, 300), "run": np.repeat(np.arange(300), len(times)), "x": values.ravel()})
    model = odeml.parse("param w = 2 in [1, 3] per experiment\nstate x, v\nx' = v\nv' = -w^2 * x\nobserve x")
    assert not odeml.fit(model, table, group="run", start="data", method="ekf", process_noise=1e-5, sweeps=3).warnings
