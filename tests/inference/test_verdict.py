"""The warnings about residuals and bounds."""

import re

import numpy as np
import pytest

import odeml
from tests.support import DECAY, codes, decay_data, noise


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting", "ukf"])
def test_a_poor_fit_names_the_column_and_the_stretch(method):
    data = decay_data(400)
    data["x"] += 0.3 * np.exp(-(((data["t"] - 2.5) / 0.1) ** 2))
    result = odeml.fit(odeml.parse(DECAY), data, method=method)
    message = next(warning.message for warning in result.warnings if warning.code == "poor_fit")
    assert "'x'" in message
    first, last = map(float, re.search(r"t from ([\d.]+) to ([\d.]+)", message).groups())
    assert 1.5 < first < 2.5 < last < 3.5


def test_noise_of_uneven_size_is_no_poor_fit():
    t = np.linspace(0, 4, 400)
    data = {"t": t, "x": 4 * np.exp(-0.7 * t) * (1 + noise(400, 0.02))}
    assert codes(odeml.fit(odeml.parse(DECAY), data)) == []


def test_following_the_noise_is_an_overfit():
    assert "overfit" in codes(odeml.fit(odeml.parse(DECAY), decay_data(200), alpha=0.999999))
    overstated = odeml.parse(DECAY.replace("observe x", "observe x ~ normal(0.1)"))
    assert codes(odeml.fit(overstated, decay_data(), method="constrained")) == ["overfit"]


def test_a_state_on_its_bound_is_named():
    result = odeml.fit(odeml.parse(DECAY.replace("[0, 10]", "[0, 3.9]")), decay_data(), method="constrained")
    assert any("x reaches its bound 3.9" in warning.message for warning in result.warnings)
