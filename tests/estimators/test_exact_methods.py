"""`constrained` and `shooting`, against published optima and closed forms."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import odeml
from tests.dynamics.test_simulate import ROBERTSON, robertson
from tests.measured import CASES, CERTIFIED
from tests.support import (
    DECAY,
    assert_recovers,
    bundled,
    bundled_text,
    codes,
    decay_data,
    noise,
    reference,
    shared,
    values,
)

both = pytest.mark.parametrize("method", ["constrained", "shooting"])
LONG = ("tanks", "theophylline, each", "theophylline, all shared")


@both
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in CASES])
def test_published_optima(name, method):
    result = CASES[name].fit(method=method)
    assert result.converged
    assert result.rss == pytest.approx(CASES[name].rss, rel=1e-5)
    for parameter, (value, error) in CERTIFIED.get(name.split()[0], {}).items():
        assert result.parameters.loc[parameter, "value"] == pytest.approx(value, rel=5e-6)
        assert result.parameters.loc[parameter, "stderr"] == pytest.approx(error, rel=5e-4)


@both
def test_lorenz63_from_halved_parameters(method):
    model, best = odeml.parse(bundled_text("lorenz63") + "guess y = x\nguess z = x"), reference("lorenz63")
    halved = {name: value / 2 for name, value in best["truth"].items()}
    result = odeml.fit(model, shared("twin/lorenz63.csv"), method=method, start="data", set=halved)
    assert result.rss == pytest.approx(best["constrained"]["rss"], rel=1e-5)
    assert values(result) == pytest.approx(best["constrained"]["parameters"], rel=1e-4)


@pytest.mark.parametrize("method", ["constrained", "penalty", pytest.param("shooting", marks=pytest.mark.slow)])
@pytest.mark.parametrize("factor", [10, 0.1])
def test_stiff_kinetics(method, factor):
    times, truth = np.geomspace(1e-4, 1e4, 40), {"k1": 0.04, "k2": 1e4, "k3": 3e7}
    data = {"t": times, **dict(zip("abc", robertson(times) * (1 + noise((3, 40), 0.01))))}
    model = odeml.parse(ROBERTSON + "".join(f"observe {name} ~ lognormal(0.01)\n" for name in "abc"))
    starts = {"k1": 0.04 * factor, "k2": 1e4 / factor, "k3": 3e7 * factor}
    assert_recovers(odeml.fit(model, data, method=method, set=starts), truth)


@both
def test_errors_correlations_and_bands_match_the_closed_form(method):
    data = decay_data()
    exact = least_squares(lambda z: z[1] * np.exp(-z[0] * data["t"]) - data["x"], [1, 1], xtol=1e-14)
    covariance = 2 * exact.cost / 39 * np.linalg.inv(exact.jac.T @ exact.jac)
    errors = np.sqrt(covariance.diagonal())
    result = odeml.fit(odeml.parse(DECAY), data, method=method)
    assert [result.parameters["stderr"]["k"], result.initial["stderr"]["x"]] == pytest.approx(errors, rel=1e-4)
    assert result.correlation.loc["k", "x(start)"] == pytest.approx(covariance[0, 1] / errors.prod(), rel=1e-4)
    band = np.sqrt(np.einsum("ti,ij,tj->t", exact.jac, covariance, exact.jac))
    assert result.states_stderr["x"][data["t"]].to_numpy() == pytest.approx(band, rel=1e-4)
    assert result.parameters["ci_high"]["k"] == pytest.approx(exact.x[0] + 2.0227 * errors[0], rel=1e-5)


@both
def test_a_parameter_on_its_bound_breaks_nothing(method):
    model = odeml.parse("param k in [0, 5]\nparam c in [0.3, 1]\nstate x\nx' = -k * x\nobserve y = x + c")
    result = odeml.fit(model, {"t": decay_data()["t"], "y": decay_data()["x"]}, method=method)
    assert result.converged
    assert result.parameters["on_bound"].to_dict() == {"k": False, "c": True}
    assert result.parameters["stderr"]["k"] > 0
    assert "on_bound" in codes(result)


@pytest.mark.parametrize("method", ["constrained", "shooting", "penalty"])
def test_segments_share_parameters_and_report_their_jumps(method):
    t = np.arange(40) / 10
    data = {"t": t, "x": np.where(t < 2, 4 * np.exp(-0.7 * t), 3 * np.exp(-0.7 * (t - 2))) + noise(40, 0.002)}
    result = odeml.fit(odeml.parse(DECAY), data, method=method, segments=2)
    assert_recovers(result, {"k": 0.7})
    (jump,) = result.details["jumps"]
    assert (jump["time"], jump["jump"]["x"]) == pytest.approx((2, 3 - 4 * np.exp(-1.4)), abs=0.01)


def test_separate_segments_are_averaged():
    data, model = decay_data(40), odeml.parse(DECAY)
    halves = [{name: column[rows] for name, column in data.items()} for rows in (slice(20), slice(20, 40))]
    rates = [values(odeml.fit(model, half, method="shooting"))["k"] for half in halves]
    result = odeml.fit(model, data, method="shooting", segments=2, separate=True)
    assert values(result)["k"] == pytest.approx(np.mean(rates), rel=1e-6)
    assert result.parameters["stderr"]["k"] == pytest.approx(abs(np.diff(rates)[0]) / 2, rel=1e-3)


def test_the_number_of_nodes_does_not_change_the_optimum():
    one, many = (odeml.fit(odeml.parse(DECAY), decay_data(), method="shooting", nodes=n, start="data") for n in (1, 9))
    assert (one.details["nodes"], many.details["nodes"]) == (1, 9)
    assert one.rss == pytest.approx(many.rss, rel=1e-7)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    model = bundled("lotka_volterra")
    fits = [odeml.fit(model, odeml.simulate(model, seed=seed), method="constrained").parameters for seed in range(200)]
    for name in model.parameter_names:
        covered = np.mean(
            [fit["ci_low"][name] <= model.simulation["set"][name] <= fit["ci_high"][name] for fit in fits]
        )
        print(name, covered)
        assert 0.91 <= covered <= 0.98
