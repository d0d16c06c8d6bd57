"""Variable projection: which values it takes, and its optima against SciPy's."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import least_squares, lsq_linear

import odeml
from odeml.api.fitting import read_task
from odeml.dynamics.runs.integration import Accuracy
from odeml.estimators.shooting.descent import Descent, Limits
from odeml.estimators.shooting.linear import linear_blocks
from odeml.estimators.shooting.single import SingleShooting
from tests.support import noise

TIMES = np.linspace(0, 6, 12)
N_BANDS = 60
SPECTRA = "param k = 2 in [0, 5]\nparam eA, eB = 0.5 in [0, 1] per band\nstate a\na' = -k * a\na(0) = 1\n"
SPECTRA += "observe A = eA * a + eB * (1 - a)"


def amounts(k):
    return np.column_stack([np.exp(-k * TIMES), 1 - np.exp(-k * TIMES)])


# Some of the true values lie beyond the bounds.
MEASURED = amounts(0.7) @ np.random.default_rng(2).uniform(-0.1, 1.1, (2, N_BANDS)) + noise((12, N_BANDS), 0.01)
DATA = {"t": np.repeat(TIMES, N_BANDS), "band": np.tile(np.arange(N_BANDS), 12), "A": MEASURED.ravel()}


def best_spectra(k):
    return np.transpose([lsq_linear(amounts(k), column, (0, 1), method="bvls").x for column in MEASURED.T])


def descent_of(task):
    shooting = SingleShooting(task, dict.fromkeys(task.model.columns, 1.0))
    lower, upper, is_log = np.transpose(
        [(u.parameter.lower, u.parameter.upper, u.parameter.log) for u in task.unknowns]
    )
    assert shooting.linear_blocks
    return Descent(shooting, Limits(lower, upper, is_log > 0, np.ones(shooting.n)), task.starts, Accuracy(1e-10))


def test_spectra_within_their_bounds():
    descent = descent_of(read_task(odeml.parse(SPECTRA), DATA, {}))
    assert descent.values[1:] == pytest.approx(best_spectra(2).ravel(), abs=1e-7)
    assert descent.run(20, 1e-9)
    k = least_squares(lambda p: (amounts(*p) @ best_spectra(*p) - MEASURED).ravel(), [0.7], ftol=1e-13).x[0]
    assert descent.values == pytest.approx([k, *best_spectra(k).ravel()], abs=1e-5)
    assert np.isin(descent.values, [0, 1]).any()


def test_a_sparse_curvature_is_that_of_the_closed_form():
    task = read_task(odeml.parse(SPECTRA), DATA, {})
    values = np.append(0.8, np.linspace(0.1, 0.9, 2 * N_BANDS))
    point = SingleShooting(task, {"A": 1.0}).evaluate(values, Accuracy(), np.ones(len(values)))

    def gaps(at):
        return (amounts(at[0]) @ at[1:].reshape(2, -1) - MEASURED).ravel()

    slopes = np.array([(gaps(values + step) - gaps(values - step)) / 2e-6 for step in 1e-6 * np.eye(len(values))])
    variance = np.mean(gaps(values) ** 2)
    assert sparse.issparse(point.matrix)
    assert point.gradient == pytest.approx(slopes @ gaps(values) / variance, rel=1e-5, abs=1e-5)
    assert point.curvature == pytest.approx(slopes @ slopes.T / variance, rel=1e-5, abs=1e-5)


def test_a_prior_and_an_estimated_noise():
    text = "param k = 2 in [0, 5]\nparam c = 1 ~ normal(2, 0.1)\nparam d, e = 0\nparam s = 1\nstate x\nx' = -k * x\n"
    y = 3 * np.exp(-0.7 * TIMES) + 0.5 + noise(12, 0.05)
    model = odeml.parse(text + "x(0) = 1\nobserve y = c * x + d + e * t ~ normal(s)")
    descent = descent_of(read_task(model, {"t": TIMES, "y": y}, {}))
    assert descent.run(100, 1e-12)

    def roots(p):
        k, c, d, e, s = p
        return [*(c * np.exp(-k * TIMES) + d + e * TIMES - y) / s, (c - 2) / 0.1, np.sqrt(24 * np.log(1e3 * s))]

    best = least_squares(roots, descent.values + 0.02, xtol=1e-14, ftol=1e-15).x
    assert descent.values == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("observed", "linear"),
    [
        ("c * x + d / (1 + x)", "cd"),
        ("c * (x + d)", "c"),
        ("if(x > c, d, 0)", "d"),
        ("x / c + abs(d)", ""),
        ("c * x + d ~ normal(c)", "d"),
        ("c * x + d ~ lognormal(1)", ""),
        ("k * x + c + exp(d)", "c"),
    ],
)
def test_what_counts_as_linear(observed, linear):
    model = odeml.parse(f"param k, c, d = 1\nstate x\nx' = -k * x\nobserve y = {observed}")
    task = read_task(model, {"t": TIMES, "y": 1 + TIMES}, {})
    assert "".join(task.unknowns[k].name for block in linear_blocks(task) for k in block.ravel()) == linear


def test_nothing_but_linear_values():
    model = odeml.parse("param c, d = 1\nstate x\nx' = 1\nx(0) = 0\nobserve y = c * x + d")
    y = 2 * TIMES - 1 + noise(12, 0.1)
    descent = descent_of(read_task(model, {"t": TIMES, "y": y}, {}))
    assert descent.run(1, 1e-9)
    assert descent.values == pytest.approx(np.polyfit(TIMES, y, 1), rel=1e-8)


def test_one_offset_does_not_join_all_bands():
    task = read_task(odeml.parse(f"param offset = 0\n{SPECTRA} + offset"), DATA, {})
    assert [block.shape for block in linear_blocks(task)] == [(N_BANDS, 2)]
