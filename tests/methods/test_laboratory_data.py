"""Data as laboratories have it, in every method. The truth is a closed form throughout."""

import numpy as np
import pandas as pd
import pytest

import odeml
from tests.support import assert_recovers, codes, noise, values

pytestmark = pytest.mark.parametrize("method", ["penalty", "constrained", "shooting", "ukf"])

RATE = "param k = 0.3 in [0, 2]\nstate x in [0, 20]\nx' = -k * x\n"


def fit(text, data, method, **options):
    return odeml.fit(odeml.parse(text), data, method=method, **options)


def test_a_replicate_at_the_start(method):
    t = np.array([0, 0, 10, 26, 44])
    x = 5 * np.exp(-0.05 * t) + [0.02, -0.02, 0, 0, 0]
    result = fit(RATE.replace("0.3", "0.1") + "observe x", {"t": t, "x": x}, method)
    assert values(result)["k"] == pytest.approx(0.05, rel=2e-3)
    assert (result.n_data, result.rss) == pytest.approx((5, 8e-4), rel=0.05)


def test_channels_measured_at_different_times(method):
    a, b = np.array([0, 3, 5, 7, 9]), np.arange(0, 11, 2)
    table = pd.concat(
        [pd.DataFrame({"t": a, "x": 4 * np.exp(-a / 5)}), pd.DataFrame({"t": b, "y": 4 - 4 * np.exp(-b / 5)})]
    )
    result = fit(RATE + "state y\ny' = k * x\nobserve x\nobserve y", table, method)
    assert values(result)["k"] == pytest.approx(0.2, rel=2e-3)
    assert result.n_data == 11


def test_a_first_sample_after_the_known_value(method):
    t = np.arange(2.0, 9)
    result = fit(RATE + "x(0) = 10\nobserve x", {"t": t, "x": 10 * np.exp(-0.4 * t) + noise(7, 0.01)}, method)
    assert_recovers(result, {"k": 0.4})
    assert (result.states.index[0], result.states["x"].iloc[0]) == pytest.approx((0, 10))


@pytest.mark.parametrize("kind", ["", "hold"])
def test_an_input_on_its_own_time_grid(method, kind):
    t, given = np.linspace(0, 6, 25), {"time": [0, 1.37, 6], "u": [0, 1.37, 1.37]}
    late = (t - 1.37).clip(0)
    ramp = (t - 1 + np.exp(-t)) - (late - 1 + np.exp(-late))
    x = 2 * (1.37 * (1 - np.exp(-late)) if kind else ramp) + noise(25, 0.002)
    text = f"param g = 1 in [0, 5]\ninput u {kind}\nstate x\nx' = g * u - x\nx(0) = 0\nobserve x"
    assert_recovers(fit(text, {"t": t, "x": x}, method, input=given), {"g": 2})


def test_a_sensor_offset_for_each_experiment(method):
    t = np.linspace(0, 8, 17)
    runs = [("a", 3, 0.5), ("b", 6, -1.0)]
    parts = [
        pd.DataFrame({"t": t, "run": name, "y": x0 * np.exp(-0.5 * t) + c + noise(17, 0.01, x0)})
        for name, x0, c in runs
    ]
    result = fit(
        RATE + "param c = 0 in [-3, 3] per experiment\nobserve y = x + c", pd.concat(parts), method, group="run"
    )
    assert_recovers(result, {"k": 0.5, "c[a]": 0.5, "c[b]": -1})
    assert result.states.loc["b", "x"].iloc[0] == pytest.approx(6, abs=0.05)


def test_a_step_in_time(method):
    t = np.linspace(-1, 3, 14)
    data = {"t": t, "x": 1 - np.exp(-t.clip(0)) + noise(14, 0.001)}
    result = fit("param k = 0.5 in [0, 3]\nstate x\nx' = step(t) - k * x\nobserve x", data, method)
    assert_recovers(result, {"k": 1})
    assert "grid_too_coarse" not in codes(result)


def test_a_decay_faster_than_the_sampling_is_right_or_warns(method):
    t = np.arange(11) / 10
    result = fit(
        "param k = 10 in [1, 200]\nstate x\nx' = -k * x\nx(0) = 1\nobserve x", {"t": t, "x": np.exp(-50 * t)}, method
    )
    k, error = result.parameters.loc["k", ["value", "stderr"]]
    assert abs(k - 50) < (2 * error if method == "ukf" else 0.5) or result.warnings


def test_a_square_root_started_at_zero_fits_or_names_the_equation(method):
    t = np.arange(9.0)
    text, data = (
        "param k = 0.2 in [0, 2]\nstate h\nh' = -k * sqrt(h)\nobserve h\nguess h = 0",
        {"t": t, "h": (3 - 0.25 * t) ** 2},
    )
    try:
        assert values(fit(text, data, method))["k"] == pytest.approx(0.5, rel=1e-2)
    except odeml.NumericalError as error:
        assert "the equation for h'" in str(error)


def test_lognormal_noise_of_unknown_size_and_a_log_scale(method):
    t = np.linspace(0, 20, 120)
    text = "param k in [1e-4, 10] log\nparam sd\nstate x in [1e-9, 20]\nx' = -k * x\nobserve x ~ lognormal(sd)"
    result = fit(text, {"t": t, "x": 5 * np.exp(-0.2 * t + noise(120, 0.1))}, method)
    assert_recovers(result, {"k": 0.2, "sd": 0.1})
    assert result.rss == pytest.approx(118 * values(result)["sd"] ** 2, rel=0.03)


def test_known_noise_from_a_column_sets_the_error_bars(method):
    t, sd = np.arange(1.0, 21), np.tile([0.01, 0.1], 10)
    text = "param v = 1 in [0, 5]\ninput s\nstate x\nx' = v\nx(0) = 0\nobserve x ~ normal(s)"
    result = fit(text, {"t": t, "x": 2 * t + noise(20, sd), "s": sd}, method, process_noise=0)
    assert_recovers(result, {"v": 2})
    # The penalty method lets the equation give a little, which costs a little certainty.
    exact = np.sum((t / sd) ** 2) ** -0.5
    assert result.parameters["stderr"]["v"] == pytest.approx(exact, rel=0.3 if method == "penalty" else 0.02)
