"""Fits from bounds alone: the start, the settings, and the verdict."""

import time

import numpy as np
import pytest

import odeml
from tests.measured import CASES
from tests.support import ROOT, assert_recovers, bundled, bundled_text, noise, values


@pytest.fixture(scope="module")
def lorenz():
    data = odeml.simulate(bundled("lorenz63"))
    return data, odeml.fit(bundled("lorenz63"), data)


@pytest.mark.parametrize("name", ["colpitts", "hindmarsh_rose", "rossler", "lorenz63", "mackey_glass"])
def test_the_truth_is_found_from_bounds_alone(name):
    model = bundled(name, settings=False)
    result = odeml.fit(model, odeml.simulate(model), jobs=1)
    assert_recovers(result, {name: model.simulation["set"][name] for name in model.parameter_names})
    assert not result.warnings


@pytest.mark.parametrize("observed", ["x[1],x[4]", pytest.param("x[1]", marks=pytest.mark.slow)])
def test_lorenz96_with_most_states_hidden(observed):
    model = odeml.parse(bundled_text("lorenz96", settings=False))
    data, truth = odeml.simulate(odeml.load(ROOT / "examples/models/lorenz96_9.odeml"), seed=1, truth=True)
    model = odeml.parse(model.text.replace("D = 80", "D = 9").replace(" step 2", ""))
    states = odeml.fit(model, data, observe=observed).states
    assert np.mean([(np.interp(truth["t"], states.index, states[name]) - truth[name]) ** 2 for name in states]) < 1e-2


def test_the_search_also_serves_a_given_alpha():
    model = bundled("colpitts")
    result = odeml.fit(model, odeml.simulate(model, until=50), solver="lm")
    assert values(result) == pytest.approx(model.simulation["set"], rel=0.05)
    assert [stage["alpha"] for stage in result.stages][-1] == 0.1


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting", "ukf"])
@pytest.mark.parametrize("bounds", ["in [-100, 1000]", ""])
def test_starts_that_blow_up(method, bounds):
    t = np.linspace(0, 3, 30)
    model = odeml.parse(f"param p {bounds}\nstate x\nx' = p * x^2\nx(0) = 1\nobserve x")
    assert_recovers(odeml.fit(model, {"t": t, "x": 1 / (1 - 0.25 * t) + noise(30, 0.02)}, method=method), {"p": 0.25})


def test_the_printed_settings_reproduce_the_fit(lorenz):
    data, result = lorenz
    again = odeml.fit(odeml.parse(bundled_text("lorenz63") + result.settings_block), data)
    assert again.cost == pytest.approx(result.cost, rel=1e-8)
    assert values(again) == pytest.approx(values(result), rel=1e-5)


def test_an_even_grid_with_chosen_weights(lorenz):
    result = odeml.fit(bundled("lorenz63"), lorenz[0], dt=0.005)
    assert np.diff(result.states.index) == pytest.approx(0.005)
    assert ((result.parameters["value"] - lorenz[1].parameters["value"]).abs() < lorenz[1].parameters["stderr"]).all()


def test_the_seed_decides_everything(lorenz):
    first, second = (odeml.fit(bundled("lorenz63"), lorenz[0], start="filter", seed=3, members=100) for _ in range(2))
    assert values(first) == values(second)


def test_units_do_not_matter(lorenz):
    data, result = lorenz
    text = """
        param sigma in [1e-3, 30e-3]
        param rho in [10, 100]
        param beta in [0.5e-3, 10e-3]
        state x in [-50e-6, 50e-6]
        state y in [-70, 70]
        state z in [0, 130]
        x' = sigma * (1e-6 * y - x)
        y' = (1e6 * x * (rho - z) - y) / 1000
        z' = 1e3 * x * y - beta * z
        observe x
    """
    scaled = odeml.fit(odeml.parse(text), data * [1000, 1e-6]).parameters["value"] * [1000, 1, 1000]
    assert ((scaled - result.parameters["value"]).abs() < 0.1 * result.parameters["stderr"]).all()


@pytest.mark.parametrize("name", ["lynx and hare", "influenza", "pinene"])
def test_the_default_lands_near_the_constrained_optimum(name):
    exact, default = CASES[name].fit(method="constrained").parameters, CASES[name].fit().parameters
    assert ((default["value"] - exact["value"]).abs() < 2 * exact["stderr"]).all()


def test_the_time_limit_ends_a_search(monkeypatch, lorenz):
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    result = odeml.fit(bundled("lorenz63"), lorenz[0], time_limit=3)
    assert not result.converged
    assert "time limit" in result.warnings[0].message
    assert next(ticks) < 100


def test_alpha_from_the_variance_of_segments(lorenz, tmp_path):
    result = odeml.fit(bundled("lorenz63"), lorenz[0], alpha="segments", segments=4, output=tmp_path / "fit")
    scan = result.details["alpha_segments"]
    assert result.settings["alpha"] == [scan["alpha"][np.prod(list(scan["sd"].values()), axis=0).argmin()]]
    assert values(result) == pytest.approx({"sigma": 10, "rho": 46, "beta": 2.67}, rel=0.1)
    assert (tmp_path / "fit" / "alpha.png").exists()


@pytest.mark.parametrize("method", ["penalty", "constrained"])
def test_equal_starts_do_not_end_in_their_saddle(method):
    t = np.array([0, 1, 2, 4, 8, 16, 32, 64.0])
    text = "param a, b in [0, 4]\nparam g in [0, 1]\nstate x, y\nx' = -a * x\ny' = -b * y\nx(0) = g\ny(0) = 1 - g\n"
    data = {"t": t, "z": 0.7 * np.exp(-0.6 * t) + 0.3 * np.exp(-0.03 * t) + noise(8, 0.002)}
    found = values(odeml.fit(odeml.parse(text + "observe z = x + y"), data, method=method))
    assert sorted([found["a"], found["b"]]) == pytest.approx([0.03, 0.6], rel=0.05)
