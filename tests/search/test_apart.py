"""Experiments that share no parameter. The truth is SciPy's fit of each."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import odeml
from tests.support import codes, noise, retuned, values

DECAYS = "param k in [0, 5] per experiment\nstate x\nx' = -k * x\nobserve x"
TIMES = np.linspace(0, 4, 8)


def decay(t, k, first):
    return first * np.exp(-k * t)


def decays(n):
    tables = [{"run": k, "t": TIMES, "x": decay(TIMES, 0.2 + 0.1 * k, 3 + k) + noise(8, 0.05, k)} for k in range(n)]
    return pd.concat(map(pd.DataFrame, tables))


@pytest.mark.parametrize(
    ("method", "stated"), [("penalty", ""), ("constrained", ""), ("shooting", " ~ normal(s)\nparam s")]
)
def test_each_gets_its_own_optimum_and_all_share_the_noise(method, stated):
    data = decays(14)
    result = odeml.fit(odeml.parse(DECAYS + stated), data, group="run", method=method, jobs=1)
    fits = [curve_fit(decay, TIMES, part["x"], [1, 5], absolute_sigma=True) for _, part in data.groupby("run")]
    rss = np.sum((np.concatenate([decay(TIMES, *best) for best, _ in fits]) - data["x"]) ** 2)
    rates = result.parameters.drop("s", errors="ignore")
    assert result.rss == pytest.approx(rss, rel=1e-6) and codes(result) == []
    assert rates["value"].tolist() == pytest.approx([best[0] for best, _ in fits], rel=1e-4)
    errors = [np.sqrt(covariance[0, 0] * rss / (len(data) - 28)) for _, covariance in fits]
    assert rates["stderr"].tolist() == pytest.approx(errors, rel=1e-2)
    assert values(result).get("s", np.sqrt(rss / len(data))) == pytest.approx(np.sqrt(rss / len(data)), rel=1e-4)
    # Ten parts get eleven shots each, and the four others, having seen that, three.
    assert len(result.details["search"]) == 10 * 11 + 4 * 3


def test_each_finds_its_own_frequency_among_many_minima():
    text = "param w in [0.5, 6] per experiment\nstate x\nx'' = -w^2 * x\nx(0) = 1\nx'(0) = 0\nobserve x"
    t = np.sort(np.random.default_rng(0).uniform(0, 8, 25))
    frequencies = [0.8, 5.5, 2.1, 4.0]
    data = [{"t": t, "x": np.cos(w * t) + noise(25, 0.05, k)} for k, w in enumerate(frequencies)]
    result = odeml.fit(odeml.parse(text), data, jobs=1)
    assert list(values(result).values()) == pytest.approx(frequencies, rel=0.01)


def test_a_second_optimum_of_one_experiment_is_reported():
    text = "param k in [-3, 1] per experiment\nstate x\nx' = -k^2 * x\nobserve x"
    data = [{"t": TIMES, "x": decay(TIMES, k**2, 4) + noise(8, 0.01, 1)} for k in (1.5, 0.5)]
    result = odeml.fit(odeml.parse(text), data, jobs=1)
    first, second = (result.minima[name].to_numpy() for name in values(result))
    assert codes(result) == ["other_optimum"]
    assert first == pytest.approx([-1.5, -1.5], rel=0.02) and sorted(second) == pytest.approx([-0.5, 0.5], rel=0.02)


def test_doubt_names_the_experiments(monkeypatch):
    retuned(monkeypatch, "search.loop", work=-1.0)
    (warning,) = odeml.fit(odeml.parse(DECAYS), decays(2), group="run", jobs=1).warnings
    assert warning.code == "search_unsure" and "'0'" in warning.message and "'1'" in warning.message
