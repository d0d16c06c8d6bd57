"""A warning names only the parameters that the data leaves undetermined."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import odeml
from tests.support import noise

ARRHENIUS = """
param A = 2e10 in [1e3, 1e40] log
param E = 150e3 in [50e3, 600e3]
input Temp
state x
x' = -A * exp(-E / (8.314 * Temp)) * x
x(0) = 1
observe x
"""
TIMES = np.linspace(0, 20, 11)


def decay(points, log_a, energy):
    t, temperature = points
    return np.exp(-np.exp(log_a - energy / (8.314 * temperature)) * t)


@pytest.mark.parametrize(
    ("sd", "error_of_log_a", "messages"),
    [
        (0.003, (0.25, 0.5), []),
        (0.01, (1, 3), ["the data does not determine A; fix a parameter, or measure more"]),
        (0.1, (7, 20), ["the data does not determine A, E separately; fix a parameter, or measure more"]),
    ],
)
def test_an_arrhenius_law_at_two_close_temperatures(sd, error_of_log_a, messages):
    points = np.tile(TIMES, 2), np.repeat([688.0, 696.0], len(TIMES))
    measured = decay(points, np.log(2e10), 150e3) + noise(22, sd)
    _, covariance = curve_fit(decay, points, measured, [np.log(2e10), 150e3])
    errors = np.sqrt(covariance.diagonal())
    assert error_of_log_a[0] < errors[0] < error_of_log_a[1]

    data = {"t": points[0], "Temp": points[1], "run": points[1], "x": measured}
    result = odeml.fit(odeml.parse(ARRHENIUS), data, group="run", method="shooting", start="simulate")
    assert result.parameters["stderr"]["E"] == pytest.approx(errors[1], rel=0.01)
    assert [warning.message for warning in result.warnings if warning.code == "unidentifiable"] == messages
