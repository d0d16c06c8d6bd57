"""Paths, and the start that follows the data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odeml
from odeml.api.fitting import read_task
from odeml.problem.start import Path, from_data

TIMES = np.array([0.0, 1, 1, 2, 4, 4])
STATES = np.random.default_rng(0).normal(size=(len(TIMES), 2))


@given(st.lists(st.sampled_from([-1, 0, 0.5, 1, 1.5, 2, 3, 4, 5]), max_size=4))
def test_a_path_is_read_as_numpy_interpolates(times):
    expected = np.column_stack([np.interp(times, TIMES, column) for column in STATES.T])
    assert np.array_equal(Path(TIMES, STATES).at(np.array(times, float)), expected)


def test_before_a_jump_a_path_has_the_earlier_states():
    path = Path(TIMES, STATES)
    assert np.array_equal([path.before(time) for time in (-1, 1, 2, 4, 5)], STATES[[0, 1, 3, 4, 5]])
    assert path.before(3) == pytest.approx((STATES[3] + STATES[4]) / 2)


def test_states_move_onto_the_data_in_proportion_to_their_squared_ranges():
    model = odeml.parse("state a in [-10, 10]\nstate b in [-20, 20]\na' = -a\nb' = a\nobserve y = a + b")
    t = np.arange(6.0)
    task = read_task(model, {"t": t, "y": np.sin(t)}, {})
    states = from_data(task, [t], task.starts).paths[0].states
    assert states == pytest.approx(np.outer(np.sin(t), [0.2, 0.8]))
