"""The noise, judged from the data alone."""

import numpy as np
import pytest

import odeml
from odeml.problem.floor import noise_floor
from tests.support import DECAY, noise


@pytest.mark.parametrize("uneven", [False, True])
def test_the_noise_floor_needs_no_model(uneven):
    t = np.sort(np.random.default_rng(0).uniform(0, 30, 2000)) if uneven else np.linspace(0, 30, 2000)
    task = odeml.api.fitting.read_task(odeml.parse(DECAY), {"t": t, "x": 5 * np.sin(3 * t) + noise(2000, 0.1)}, {})
    assert noise_floor(task.dataset, task.model.observables[0]).size == pytest.approx(0.1, rel=0.06)
