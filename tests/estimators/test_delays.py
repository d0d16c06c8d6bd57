from math import factorial

import numpy as np
import pytest

import odeml
from tests.support import assert_recovers, bundled, codes, noise, shared, values

both = pytest.mark.parametrize("method", ["penalty", "constrained"])
TIMES = np.arange(151) / 10


def lagging(t, tau):
    """x' = -x(t - tau) with x = 1 before 0, by the method of steps."""
    return sum((-1) ** k * (t - (k - 1) * tau).clip(0) ** k / factorial(k) for k in range(int(t.max() / tau) + 2))


def test_simulation_matches_the_method_of_steps():
    model = odeml.parse("state x\nx' = -x(t - 1.37)\nhistory x = 1\nobserve x\nobserve late = x(t - 0.5)")
    data = odeml.simulate(model, until=15, dt=0.1)
    assert data["x"].to_numpy() == pytest.approx(lagging(TIMES, 1.37), abs=1e-6)
    assert data["late"].to_numpy() == pytest.approx(lagging(TIMES - 0.5, 1.37), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "constrained"}, {"alpha": [0.5, 0.01]}], ids=str)
@pytest.mark.parametrize(
    "history", ["", "history x = 1", "param c in [0, 3]\nhistory x = c"], ids=["estimated", "given", "level"]
)
def test_an_unknown_delay(options, history):
    model = odeml.parse(f"param tau in [0.2, 4]\nstate x\nx' = -x(t - tau)\n{history}\nobserve x")
    result = odeml.fit(model, {"t": TIMES, "x": lagging(TIMES, 1.37) + noise(151, 0.006)}, **options)
    assert values(result)["tau"] == pytest.approx(1.37, abs=0.01)
    assert 0 < result.parameters["stderr"]["tau"] < 0.01
    assert result.converged
    assert "poor_fit" not in codes(result)


def test_a_prediction_uses_the_fitted_past():
    model = odeml.parse("param k in [0, 3]\nstate x\nx' = -k * x(t - 1.37)\nobserve x")
    table = odeml.fit(model, {"t": TIMES[:100], "x": lagging(TIMES[:100], 1.37)}).predict(until=15)
    assert table["x"].to_numpy() == pytest.approx(lagging(table.index.to_numpy(), 1.37), abs=3e-3)


@both
@pytest.mark.parametrize("kind", ["", "hold"])
def test_an_unknown_delay_on_an_input(method, kind):
    model = odeml.parse(
        f"param tau in [0, 3]\nparam g in [0, 5]\ninput u {kind}\nstate x\nx' = g * u(t - tau) - x\nobserve x"
    )
    drive = {"t": np.arange(16.0), "u": np.random.default_rng(1).uniform(-1, 1, 16)}
    data = odeml.simulate(model, input=drive, until=15, dt=0.1, snr=40, set={"tau": 0.83, "g": 2, "x": 0})
    result = odeml.fit(model, data.drop(columns="u"), input=drive, method=method)
    assert values(result)["tau"] == pytest.approx(0.83, abs=0.01)
    assert_recovers(result, {"tau": 0.83, "g": 2})


def test_two_delays():
    text = (
        "param a in [0.2, 1.5]\nparam b in [1.5, 4]\nstate x\nx' = -x(t - a) - 0.6 * x(t - b)\nhistory x = 1\nobserve x"
    )
    data = odeml.simulate(odeml.parse(text), until=15, dt=0.1, snr=40, set={"a": 0.73, "b": 2.41})
    result = odeml.fit(odeml.parse(text), data, jobs=1)
    assert values(result) == pytest.approx({"a": 0.73, "b": 2.41}, abs=0.02)
    assert len(result.plot("delay").axes) == 2


def test_mackey_glass_with_the_settings_of_the_paper():
    result = odeml.fit(bundled("mackey_glass"), shared("twin/mackey_glass.csv"), jobs=1)
    assert values(result)["tau"] == pytest.approx(2.38, abs=0.02)
    assert [values(result)[name] for name in ("p1", "p2")] == pytest.approx([2, 1], rel=0.03)


@pytest.mark.slow
def test_blowflies_have_a_delay_of_about_two_weeks():
    result = odeml.fit(bundled("blowflies"), shared("measured/blowflies_population1.csv"))
    print(result)
    assert 11 < values(result)["tau"] < 17
    assert "poor_fit" in codes(result), "no solution of the equation follows this population"


@pytest.mark.parametrize("method", ["shooting", "ukf", "ekf", "enkf"])
def test_other_methods_say_which_can(method):
    with pytest.raises(odeml.OptionError, match="use the method 'penalty' or 'constrained'"):
        odeml.fit(bundled("mackey_glass"), {"t": [0, 1, 2], "y": [1, 1, 1]}, method=method)


def test_the_scan_of_rough_fits_is_lowest_at_the_true_delay():
    model = bundled("mackey_glass")
    scan = odeml.fit(model, odeml.simulate(model), jobs=1).details["delay_scan"]
    assert scan["delays"]["tau"][np.argmin(scan["cost"])] == pytest.approx(2.38, abs=0.1)
