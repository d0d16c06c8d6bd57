"""The fast likelihood against `score`, and its gradient against finite differences."""

import numpy as np
import pytest

import odeml
from odeml.api.fitting import read_task
from odeml.dynamics.runs.integration import Accuracy
from odeml.estimators.shooting.ability import can_shoot_singly
from odeml.estimators.shooting.single import SingleShooting
from odeml.problem.rows import Reading
from odeml.problem.start import Path

CHAIN = """
param a = 0.7, b = 0.2, c = 1.3, first = 2, s = 0.3 log ~ normal(-1, 1) on log10
param lag = 1.1 ~ student(1, 2, 3)
input which
input u hold
const V = 2
state x[1..7] per V
-> x[1]: u
x[i] -> x[i+1]: pick(which, a, b) * x[i]^2 / (1 + x[i+1])  for i in 1..6
x[i] -> : c * x[i]  for i in 1..7
x[1](0) = first
start steady if which == 2 with u = 1
at lag: x[2] += first
observe y = x[2] + x[3] ~ NOISE
"""
DATA = {
    "t": [0.5, 2, 3] * 2,
    "run": [1] * 3 + [2] * 3,
    "which": [1] * 3 + [2] * 3,
    "u": [3] * 6,
    "y": [1, 2, 1.5, 0.5, 2, 1],
}


@pytest.mark.parametrize("noise", ["normal(s * x[1])", "log10normal(s)", "student(s, 4)"])
def test_cost_and_gradient(noise):
    model = odeml.parse(CHAIN.replace("NOISE", noise))
    task = read_task(model, DATA, {"group": "run"})
    shooting = SingleShooting(task, {"y": 1.0})

    def cost(values):
        score = odeml.score(model, DATA, group="run", set=dict(zip(model.parameter_names, values)))
        return -2 * (score.log_likelihood + score.log_prior)

    slopes = [(cost(task.starts + step) - cost(task.starts - step)) / 2e-5 for step in 1e-5 * np.eye(shooting.n)]
    assert 2 * shooting.evaluate(task.starts, Accuracy(), task.starts).gradient == pytest.approx(
        slopes, rel=1e-4, abs=1e-4
    )


def test_unknown_first_states_and_noise():
    model = odeml.parse("param k = 0.5\nstate x\nx' = -k * x\nobserve x")
    t, y = np.arange(4.0), np.array([3, 2, 1, 0.7])
    shooting = SingleShooting(read_task(model, {"t": t, "x": y}, {}), {"x": 1.0})
    point, gaps = shooting.evaluate(np.array([0.5, 3]), Accuracy(), np.ones(2)), 3 * np.exp(-t / 2) - y
    slopes = np.exp(-t / 2) * np.array([-3 * t, 1 + 0 * t])
    assert point.cost == pytest.approx(4 * np.log(gaps @ gaps / 4))
    assert point.gradient == pytest.approx(4 * slopes @ gaps / (gaps @ gaps))
    assert point.curvature == pytest.approx(4 * slopes @ slopes.T / (gaps @ gaps))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("param k = 0.5\nstate x\nnext x = k * x", {}),
        ("param k = 0.5 drift 0.1\nstate x\nx' = -k * x", {}),
        ("param k = 0.5\nstate x\nx' = -k * x(t - 1)", {}),
        ("param k = 0.5\nstate x\nx' = -k * x", {"segments": 2}),
    ],
)
def test_the_cost_of_a_fit_that_no_shot_can_make(text, options):
    t, y = np.arange(4.0), np.array([3, 2, 1, 0.7])
    task = read_task(odeml.parse(f"{text}\nobserve x"), {"t": t, "x": y}, options)
    shooting = SingleShooting(task, {"x": 2.0})

    def cost(x):
        return shooting.cost_of(
            Reading.along(task, task.starts, [Path(t, np.column_stack([x] * len(task.model.states)))])
        )

    assert not can_shoot_singly(task)
    assert cost(y + 0.1) == pytest.approx(4 * np.log(2 * 0.1**2))
    assert cost(y * np.nan) == np.inf
