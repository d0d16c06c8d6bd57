import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odeml
from tests.support import DECAY

ROBERTSON = """
param k1 = 0.04 in [1e-4, 10] log
param k2 = 1e4 in [10, 1e7] log
param k3 = 3e7 in [1e4, 1e10] log
state a, b, c
a' = -k1 * a + k2 * b * c
b' = k1 * a - k2 * b * c - k3 * b^2
c' = k3 * b^2
a(0) = 1
b(0) = 0
c(0) = 0
"""


def robertson(times):
    def slopes(_, y):
        first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [second - first, first - second - third, third]

    return solve_ivp(slopes, (0, times[-1]), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-16).y


def test_closed_form():
    data = odeml.simulate(odeml.parse(DECAY), until=3, dt=0.5, set={"k": 0.7, "x": 4})
    assert data["x"].to_numpy() == pytest.approx(4 * np.exp(-0.7 * np.arange(7) / 2), rel=1e-8)


def test_a_stiff_model():
    times = np.geomspace(1e-3, 1e4, 8)
    data = odeml.simulate(odeml.parse(ROBERTSON), times=times)
    assert pytest.approx(robertson(times), rel=1e-5) == data[["a", "b", "c"]].to_numpy().T


def test_a_short_pulse_is_not_stepped_over():
    model = odeml.parse("state x\nx' = step(t - 50) - step(t - 50.1)\nx(0) = 0")
    assert odeml.simulate(model, until=100, dt=50)["x"].iloc[-1] == pytest.approx(0.1)


def test_noise_has_its_size_and_follows_the_seed():
    model, options = odeml.parse(DECAY), {"until": 4, "dt": 0.001, "truth": True}
    data, truth = odeml.simulate(model, snr=20, seed=3, **options)
    assert (data["x"] - truth["x"]).std() == pytest.approx(truth["x"].std() / 10, rel=0.05)
    assert data.equals(odeml.simulate(model, snr=20, seed=3, **options)[0])
    assert not data.equals(odeml.simulate(model, snr=20, seed=4, **options)[0])


def test_blowing_up_names_the_equation_and_the_time():
    with pytest.raises(odeml.NumericalError, match=r"equation for x'.* t = (1|0\.9999)"):
        odeml.simulate(odeml.parse("state x\nx' = x^2\nx(0) = 1"), until=2, dt=0.1)
