"""The penalty cost against a plain NumPy transcription, and the solvers against reference optima."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.interpolate import CubicHermiteSpline

import odeml
from tests.support import DECAY, bundled, codes, decay_data, noise, reference, shared, values

SPRING = """
param k = 2 in [0, 1.5e1]
param q = 0.1
input u
state x in [-0.5, 0.5]
state v
x' = v
v' = -k * sin(x) + u * cos(t)
observe y = x^2 + q
observe v
"""


@pytest.mark.parametrize("hermite", ["model", "difference"])
def test_the_cost_is_the_documented_one(hermite):
    times = np.array([0, 0.03, 0.2, 0.2, 0.47, 0.7, 0.96, 1.0])
    y, v = noise((2, 8), 1)
    v[2] = y[4] = np.nan
    options = {"alpha": 0.3, "dt": 0.1, "hermite": hermite, "bound_weight": 7, "smooth_weight": {"x": 50}}
    data = {"t": times, "y": y, "v": v, "u": 1 + times}
    m = odeml.formulate(odeml.parse(SPRING), data, data_weight={"y": 2}, model_weight={"v": 3}, **options).pyomo
    grid, s = np.linspace(0, 1, 11), noise((11, 2), 1, seed=1)
    for n in range(11):
        m.state[n, "x"], m.state[n, "v"] = s[n]

    rhs = np.column_stack([s[:, 1], -2 * np.sin(s[:, 0]) + (1 + grid) * np.cos(grid)])
    dy = np.gradient(s, 0.1, axis=0)
    dy[2:-2] = (s[:-4] - 8 * s[1:-3] + 8 * s[3:-1] - s[4:]) / 1.2
    f = rhs if hermite == "model" else dy
    smooth = 11 / 54 * (s[:-4] + s[4:]) + 8 / 27 * (s[1:-3] + s[3:-1]) - s[2:-2]
    smooth += 0.1 / 18 * (f[:-4] - f[4:]) + 0.4 / 9 * (f[1:-3] - f[3:-1])
    at = CubicHermiteSpline(grid, s, f)(times)
    expected = (
        0.3 / 7 * (2 * np.nansum((y - at[:, 0] ** 2 - 0.1) ** 2) + np.nansum((v - at[:, 1]) ** 2))
        + 0.7 / 11 * (((dy - rhs) ** 2 * [1, 3]).sum() + (smooth**2 * [50, 1000]).sum())
        + 7 * ((np.abs(s[:, 0]) - 0.5).clip(0) ** 2).sum()
    )
    assert pyo.value(m.objective) == pytest.approx(expected, rel=1e-12)


def twin_fit(name, solver):
    best = reference(name)
    model, _, size = name.partition("_") if name.startswith("lorenz96") else (name, "", "")
    options = {key: best[key] for key in ("dt", "alpha", "model_weight", "smooth_weight", "hermite")}
    from_data = name in ("hindmarsh_rose", "lorenz96_80")
    starts = {key: value / 2 if from_data else value for key, value in best["truth"].items()}
    model = bundled(model)
    if size == "9":
        model = odeml.parse(model.text.replace("D = 80", "D = 9").replace("1..D step 2", "1..2\nobserve x[4]"))
    start = "data" if from_data else shared(f"twin/{name}.truth.csv")
    return odeml.fit(model, shared(f"twin/{name}.csv"), solver=solver, start=start, set=starts, **options), best


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        pytest.param(name, solver, marks=[] if name == "lorenz96_9" or (solver == "lm" and quick) else pytest.mark.slow)
        for name, quick in [
            ("colpitts", 1),
            ("hindmarsh_rose", 1),
            ("rossler9", 1),
            ("lorenz96_9", 1),
            ("lorenz96_80", 0),
        ]
        for solver in ("lm", "auto", "ipopt")
        if (name, solver) != ("lorenz96_80", "ipopt")
    ],
)
def test_reference_optima(name, solver):
    result, best = twin_fit(name, solver)
    assert result.converged
    assert result.cost == pytest.approx(best["cost"], rel=1e-6)
    assert values(result) == pytest.approx(best["parameters"], rel=1e-3)


def test_lynx_and_hare_with_a_schedule():
    options = {"alpha": [0.9, 0.5, 0.1, 0.01, 0.001], "dt": 0.05, "set": {"a": 1, "b": 0.05, "c": 1, "d": 0.05}}
    result = odeml.fit(bundled("lotka_volterra"), shared("measured/lynx_hare.csv"), **options)
    # The standard errors are those of the least-squares fit over exact solutions.
    best = {"a": (0.481199, 0.0351), "b": (0.0248318, 0.00164), "c": (0.926018, 0.0731), "d": (0.027533, 0.00209)}
    for name, (value, error) in best.items():
        assert abs(values(result)[name] - value) < error


@pytest.mark.parametrize(
    ("options", "solvers"),
    [
        ({"solver": "lm"}, ["lm", "lm"]),
        ({"solver": "ipopt"}, ["ipopt", "ipopt", "lm"]),
        ({"solver": "ipopt", "no_refine": True}, ["ipopt", "ipopt"]),
        ({}, ["lm", "lm", "ipopt", "lm"]),
    ],
)
def test_solvers_agree_and_stages_show_them(options, solvers):
    result = odeml.fit(odeml.parse(DECAY), decay_data(), alpha=[0.9, 0.5], **options)
    assert [stage["solver"] for stage in result.stages] == solvers
    assert result.cost == pytest.approx(odeml.fit(odeml.parse(DECAY), decay_data(), alpha=0.5).cost, rel=1e-6)
    assert sum(result.cost_terms.values()) == pytest.approx(result.cost)


@pytest.mark.parametrize("start", ["data", "box", "simulate", pd.DataFrame({"t": [0, 4], "x": [3, 1]})])
def test_starts_reach_the_same_fit(start):
    result = odeml.fit(odeml.parse(DECAY), decay_data(), alpha=[0.9, 0.1], start=start)
    assert values(result)["k"] == pytest.approx(0.7, abs=0.01)


def test_a_guess_line_starts_a_hidden_state():
    model = odeml.parse("state x, y\nx' = y\ny' = -x\nobserve x\nguess y = 2 * x(t - 1)")
    m = odeml.formulate(model, {"t": np.arange(6.0), "x": np.arange(6.0) ** 2}, alpha=0.5, start="data").pyomo
    assert [m.state[n, "y"].value for n in range(1, 6)] == [0, 2, 8, 18, 32]


@pytest.mark.parametrize("solver", ["lm", "ipopt"])
def test_hard_bounds_hold_and_soft_bounds_give(solver):
    model = odeml.parse(DECAY.replace("= 1 in [0, 5]", "in [0, 0.5]"))
    hard = odeml.fit(model, decay_data(), alpha=0.5, bounds="hard", solver=solver)
    soft = odeml.fit(model, decay_data(), alpha=0.5, bound_weight=1, solver=solver)
    assert values(hard)["k"] == pytest.approx(0.5, abs=1e-7)
    assert values(soft)["k"] > 0.501
    assert "on_bound" in codes(hard)


def test_a_nan_names_the_equation_and_the_time():
    model = odeml.parse("param k = 1\nstate x\nx' = k * log(2.05 - t)\nobserve x")
    with pytest.raises(odeml.NumericalError, match=r"equation for x' \(<model>:3\).* at t = 2.1"):
        odeml.fit(model, decay_data(), alpha=0.5)


def test_a_large_fit_goes_to_ipopt_only_if_the_exact_hessian_shows_no_minimum(monkeypatch):
    def solvers():
        result = odeml.fit(odeml.parse(DECAY), decay_data(), alpha=0.5, dt=5e-4, start="data")
        return result.cost, {stage["solver"] for stage in result.stages}

    cost, used = solvers()
    monkeypatch.setattr("odeml.solvers.lm.LevenbergMarquardt.is_minimum", lambda *_: False)
    assert (used, solvers()) == ({"lm"}, (pytest.approx(cost, rel=1e-7), {"lm", "ipopt"}))
