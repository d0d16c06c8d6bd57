"""Prediction bands against the classical ones of a straight line, and against their coverage."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.stats import binom

import odeml
from benchmarks import coverage
from odeml.analysis.study.running import Study
from tests.support import DECAY, bundled, decay_data, noise

TIMES = np.arange(10.0)


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
@pytest.mark.parametrize("on_logs", [False, True])
def test_a_straight_line_has_the_classical_bands(method, on_logs):
    line, back = 1 + 0.2 * TIMES + noise(10, 0.1), np.exp if on_logs else np.asarray
    text = "param s\nx' = c * x\nobserve y = x ~ lognormal(s)" if on_logs else "x' = c\nobserve y = x"
    model = odeml.parse(f"param c in [0, 1]\nstate x in [0, 100]\n{text}")
    table = odeml.fit(model, {"t": TIMES, "y": back(line)}, method=method).predict(
        15, since=0, dt=5, bands=True, level=0.9
    )
    fit, t = stats.linregress(TIMES, line), table.index.to_numpy()
    share = 1 / 10 + (t - TIMES.mean()) ** 2 / (10 * TIMES.var())
    reach = stats.t.ppf(0.95, 8) * fit.stderr * np.sqrt(10 * TIMES.var())
    for title, width in ("y", reach * np.sqrt(share)), ("y new", reach * np.sqrt(1 + share)):
        for end, sign in ("low", -1), ("high", 1):
            assert table[f"{title} {end}"].to_numpy() == pytest.approx(
                back(fit.intercept + fit.slope * t + sign * width), rel=1e-3
            )


def test_new_counts_have_the_quantiles_of_their_noise():
    model = odeml.parse("param c in [1, 99]\nstate x\nx' = 0\nx(0) = c\nobserve y = x ~ poisson")
    result = odeml.fit(model, odeml.simulate(model, until=400, dt=1, set={"c": 6.5}), method="shooting", start="data")
    last = result.predict(401, bands="covariance").iloc[-1]
    assert last[["y new low", "y new high"]].tolist() == stats.poisson(last["y"]).ppf([0.025, 0.975]).tolist()


def test_bands_add_columns_and_change_none():
    result = odeml.fit(odeml.parse(DECAY), decay_data(), start="data")
    plain, banded = result.predict(6), result.predict(6, bands=True)
    assert list(banded) == ["x", "x low", "x high", "x new low", "x new high"]
    assert banded[["x"]].equals(plain)
    assert banded.attrs["notes"] == []


def test_on_chaos_the_band_widens_and_says_that_it_is_rough():
    result = odeml.fit(bundled("lorenz63"), odeml.simulate(bundled("lorenz63")))
    table = result.predict(result.states.index[-1] + 4, bands=True)
    widths = (table["y high"] - table["y low"]).to_numpy()
    assert widths[-50:].mean() > 5 * widths[0] > 0
    assert "the bands are rough" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": True}, "does not determine a, b"),
        ({"bands": "draws"}, "holds no draws"),
        ({"bands": "wide"}, "expected covariance, draws"),
        ({"since": -3}, "expected a time of the fit, from 0 to 4"),
    ],
)
def test_what_has_no_bands_says_why(options, message):
    model = odeml.parse("param a, b in [0.1, 3]\nstate x\nx' = -a * b * x\nobserve x")
    with pytest.raises(odeml.OptionError, match=message):
        odeml.fit(model, decay_data(), method="shooting", start="data").predict(6, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", coverage.PREDICTED)
def test_bands_hold_new_measurements(name):
    found = coverage.rates(Study().run(coverage.band_repeat, "penalty", [(name, seed) for seed in range(200)]))
    assert 0.93 <= found["new measurements"] <= 0.97, found


def test_binomial_bands_are_in_counts():
    model = odeml.parse("param k in [0.01, 2]\nstate x\nx' = -k * x\nx(0) = 1\nobserve y = x ~ binomial(40)")
    result = odeml.fit(model, odeml.simulate(model, times=np.arange(1, 41) / 5, set={"k": 0.3}))
    row = result.predict(until=8, since=0, dt=4, bands=True).iloc[1]
    assert row["y low"] < row["y"] < row["y high"]
    assert [row["y new low"], row["y new high"]] == pytest.approx(binom.ppf([0.025, 0.975], 40, row["x"]), abs=1)


def test_a_folder_of_format_1_gives_bands():
    folder = Path(__file__).parents[1] / "release" / "format1" / "estimated_noise"
    result = odeml.load_result(folder)
    table, name = result.predict(result.dataset.times.max() + 1, bands=True), result.model.state_names[0]
    assert (table[f"{name} low"] < table[f"{name} high"]).all()
