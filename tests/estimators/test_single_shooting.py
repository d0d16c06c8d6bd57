"""The fast likelihood against `score`, and its gradient against finite differences."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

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


MIXED = """
param k = 0.5 per run ~ lognormal(0, 1)
param scale = 2, s = 0.4 ~ gamma(2, 1)
state x, z
x' = -k * x * z
z' = x - z
z(0) = scale
observe a = x
observe b = scale * z
observe c = x + z ~ normal(s * z)
"""


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([2, 60]))
def test_columns_with_and_without_a_stated_noise(seed, n_runs):
    """With many runs the curvature is added up sparsely. The longer runs have more rows than one chunk."""
    rng = np.random.default_rng(seed)
    runs = np.repeat(np.arange(n_runs), 180 // n_runs)
    data = {"run": runs, "t": np.tile(np.linspace(0, 2, 180 // n_runs), n_runs)}
    data |= {name: np.where(rng.random(180) < 0.05, np.nan, rng.uniform(1, 2, 180)) for name in "abc"}
    shooting = SingleShooting(read_task(odeml.parse(MIXED), data, {"group": "run"}), dict.fromkeys("abc", 1.0))
    values = rng.uniform(0.5, 1.5, shooting.n)
    shooting.evaluate(values, Accuracy())
    shooting.weights = {"a": 3.0, "b": 0.5, "c": 2.0}
    point = shooting.evaluate(values, Accuracy(), values)
    assert sparse.issparse(point.matrix) == (n_runs == 60)
    assert point.cost == pytest.approx(shooting.cost_of(shooting.reading(values)), rel=1e-12)
    step = 1e-5 * rng.normal(size=shooting.n)
    rise = shooting.evaluate(values + step, Accuracy()).cost - shooting.evaluate(values - step, Accuracy()).cost
    assert 2 * point.gradient @ step == pytest.approx(rise / 2, rel=1e-4)
    with mock.patch("odeml.estimators.shooting.scorer.LEAST_SPARSE", np.inf):
        dense = shooting.evaluate(values, Accuracy(), values)
    assert dense.curvature == pytest.approx(point.curvature)
    assert dense.gradient == pytest.approx(point.gradient)
