"""Filters, drifting parameters and maps."""

import numpy as np
import pytest
from scipy.linalg import expm

import odeml
from odeml.basics.vectorized import median
from odeml.estimators.filters.joint import pseudo_inverse
from tests.support import DECAY, assert_recovers, bundled, bundled_text, decay_data, noise, reference, shared, values

LINEAR = "param f = 0.5\nstate x, v\nx' = v\nv' = -2 * x - 0.3 * v + f\nobserve x\nobserve y = x + 2 * v"


def exact_kalman(times, samples):
    """The textbook filter and smoother for LINEAR."""
    rates, observe = np.array([[0, 1, 0], [-2, -0.3, 1], [0, 0, 0]]), np.array([[1, 0, 0], [1, 2, 0]])
    mean, covariance, steps = np.array([1, 0, 0.5]), np.diag([1.0, 4, 0.25]), []
    for dt, sample in zip(np.diff(times, prepend=0), samples):
        move = expm(rates * dt)
        predicted = move @ mean, move @ covariance @ move.T + np.diag([0.01, 0.04, 0]) * dt
        steps.append((mean, covariance, move, *predicted))
        h, (mean, covariance) = observe[seen := ~np.isnan(sample)], predicted
        gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + np.diag(np.array([0.09, 0.25])[seen]))
        mean, covariance = mean + gain @ (sample[seen] - h @ mean), covariance - gain @ h @ covariance
    smoothed = [(mean, covariance)]
    for before, spread, move, after, predicted in reversed(steps):
        gain = spread @ move.T @ np.linalg.inv(predicted)
        smoothed.append(
            (before + gain @ (smoothed[-1][0] - after), spread + gain @ (smoothed[-1][1] - predicted) @ gain.T)
        )
    return map(np.array, zip(*smoothed[::-1]))


@pytest.mark.parametrize(("method", "accuracy"), [("ukf", 1e-8), ("ekf", 1e-8), ("enkf", 0.03)])
def test_on_a_linear_model_the_filters_are_kalmans(method, accuracy):
    times, samples = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.5, 30)), noise((30, 2), 0.3)
    samples[3, 0] = samples[7] = np.nan
    spreads = {"sd": {"x": 1, "v": 2, "f": 0.5}, "noise": {"x": 0.3, "y": 0.5}, "process_noise": {"x": 0.1, "v": 0.2}}
    kalman = odeml.Filter(odeml.parse(LINEAR), method, set={"x": 1, "v": 0}, members=20_000, **spreads)
    for time, (x, y) in zip(times, samples):
        kalman.step(time, {"x": x, "y": y})
    means, covariances = exact_kalman(times, samples)
    assert kalman.covariance.to_numpy() == pytest.approx(covariances[-1], abs=accuracy)
    assert kalman.mean.to_numpy() == pytest.approx(means[-1], abs=accuracy)
    smoothed, errors = kalman.smooth()
    assert smoothed.to_numpy() == pytest.approx(means, abs=accuracy)
    assert errors.to_numpy() == pytest.approx(np.sqrt(np.einsum("kii->ki", covariances)), abs=accuracy)


def test_a_filter_names_what_is_wrong():
    with pytest.raises(odeml.OptionError, match="needs the noise of x, y"):
        odeml.Filter(odeml.parse(LINEAR))
    kalman = odeml.Filter(odeml.parse(LINEAR), noise=1, time=5)
    with pytest.raises(odeml.DataError, match="cannot go to t = 1"):
        kalman.step(1, {"x": 0})
    with pytest.raises(odeml.DataError, match="z: expected observables"):
        kalman.step(6, {"z": 0})


def test_the_ukf_on_lorenz63_from_halved_parameters():
    truth = reference("lorenz63")["truth"]
    halved = {name: value / 2 for name, value in truth.items()}
    result = odeml.fit(bundled("lorenz63"), shared("twin/lorenz63.csv"), method="ukf", start="data", set=halved)
    assert values(result) == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("method", ["ukf", "ekf", "enkf"])
def test_parameters_of_very_different_sizes(method):
    model = odeml.parse(
        "param top = 2e4 in [0, 1e5]\nparam k = 2e-4 in [0, 1e-3]\nstate x\nx' = k * (top - x)\nobserve x"
    )
    t = np.linspace(0, 4e4, 80)
    result = odeml.fit(model, {"t": t, "x": 3.5e4 * (1 - np.exp(-1e-4 * t)) + noise(80, 100)}, method=method)
    assert_recovers(result, {"top": 3.5e4, "k": 1e-4})
    assert values(result) == pytest.approx({"top": 3.5e4, "k": 1e-4}, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"method": "ukf"}, {"alpha": [0.5, 0.01], "dt": 0.05}], ids=str)
def test_the_drive_of_the_fitzhugh_nagumo_neuron_is_tracked(options, tmp_path):
    text = bundled_text("fitzhugh_nagumo")
    truly = text.replace("param z in [-2, 0.5] drift 0.04", "let z = -0.4 - abs(sin(pi * t / 160))").replace(
        "set z = -0.8", ""
    )
    result = odeml.fit(odeml.parse(text), odeml.simulate(odeml.parse(truly)), **options)
    drive = -0.4 - np.abs(np.sin(np.pi * result.states.index / 160))
    assert np.corrcoef(result.states["z"], drive)[0, 1] > 0.95
    assert (np.abs(result.states["z"] - drive) < 2 * result.states_stderr["z"]).mean() > 0.9


def test_exact_methods_say_which_can_track():
    with pytest.raises(odeml.OptionError, match="use the method 'penalty', 'ukf'"):
        odeml.fit(bundled("fitzhugh_nagumo"), {"t": [0, 1, 2], "x1": [0, 1, 2]}, method="constrained")


@pytest.mark.parametrize("method", ["ukf", "ekf", "enkf"])
def test_a_short_series_is_not_taken_for_process_noise(method):
    result = odeml.fit(odeml.parse(DECAY), decay_data(), method=method, start="data")
    assert not result.warnings
    assert result.details["noise"]["x"] == pytest.approx(0.02, rel=0.3)


def test_a_map_is_iterated():
    model = odeml.parse("state x\nnext x = x + x(t - 1)\nx(0) = 1\nhistory x = 0")
    assert odeml.simulate(model, until=6)["x"].tolist() == [1, 1, 2, 3, 5, 8, 13]


@pytest.mark.parametrize("method", ["penalty", "constrained", "ukf", "ekf"])
def test_henon_without_the_bias_of_regression(method):
    data = odeml.simulate(bundled("henon"))
    x = data["x1"].to_numpy()
    regression = np.linalg.lstsq(np.column_stack([-(x[1:-1] ** 2), x[:-2]]), x[2:] - 1)[0]
    assert abs(regression[0] / 1.4 - 1) > 0.02
    result = odeml.fit(bundled("henon"), data, method=method)
    assert values(result) == pytest.approx({"a": 1.4, "b": 0.3}, rel=0.02)
    assert len(result.predict(until=505)) == 7


def test_the_pseudo_inverse_is_numpys():
    root = noise((5, 3), 1.0)
    singular = root @ root.T
    assert pseudo_inverse(singular, 1e-12) == pytest.approx(np.linalg.pinv(singular, 1e-12, hermitian=True))


@pytest.mark.parametrize("n_rows", [1, 2, 7, 10])
def test_the_median_is_numpys(n_rows):
    table = noise((n_rows, 3), 1.0)
    table[0, 1] = np.nan
    np.testing.assert_array_equal(median(table), np.median(table, axis=0))
