"""Inputs with many corners, against the exact solution stretch by stretch."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import odeml

MODEL = "param k = 0.8\ninput u {}\nstate x, y\nx' = u - k * x\nx(0) = 1\ny(0) = 0\nobserve x\n"
# The first is solved exactly, and the others by the stepper.
SECOND_STATES = ["y' = x", "y' = max(x, 0.5)", "y' = max(u, 0)"]
MODELS = {
    (hold, second): odeml.parse(MODEL.format(hold) + f"{second}\nat 2.5: x += 1")
    for hold in ("", "hold")
    for second in SECOND_STATES
}


def exact(times, corners, levels, hold, k=0.8):
    marks = np.union1d(np.union1d(times, corners), [2.5])
    states = [1.0]
    for start, end in zip(marks, marks[1:]):  # noqa: RUF007
        level = levels[np.searchsorted(corners, start, "right") - 1] if hold else np.interp(start, corners, levels)
        slope = 0.0 if hold else (np.interp(end, corners, levels) - level) / (end - start)
        rest = level / k - slope / k**2
        states.append(
            rest + slope / k * (end - start) + (states[-1] - rest) * np.exp(-k * (end - start)) + (end == 2.5)
        )
    return np.interp(times, marks, states)


@settings(max_examples=25)
@given(st.sampled_from(list(MODELS)), st.integers(0, 1000))
def test_a_linear_state_driven_through_many_corners_and_a_jump(kind, seed):
    rng = np.random.default_rng(seed)
    corners = np.union1d(rng.uniform(0, 5, 30).round(1), [0, 5])
    levels = rng.normal(size=len(corners))
    times = np.union1d(rng.uniform(0, 5, 12).round(2), [0])
    data = odeml.simulate(MODELS[kind], times=times, input={"t": corners, "u": levels})
    assert data["x"].to_numpy() == pytest.approx(exact(times, corners, levels, kind[0]), abs=1e-7)
