"""Posteriors against closed forms, and what the sampler refuses or warns of."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import odeml
from benchmarks.posterior import LYNX_HARE
from odeml.analysis.sampling.chains import library
from odeml.analysis.sampling.coordinates import Coordinates
from odeml.analysis.sampling.posterior import Posterior
from odeml.analysis.sampling.summary import _doubts
from odeml.inference.restore import start_of, task_of
from tests.support import DECAY, bundled, decay_data, noise, shared

TIMES = np.arange(1.0, 9)
LINE = {"t": TIMES, "x": 0.05 * TIMES + noise(8, 0.5, seed=3)}
QUICK = {"chains": 1, "draws": 1200, "jobs": 1}


def fitted(text, data=LINE):
    return odeml.fit(odeml.parse(text), data, method="shooting", start="data")


def assert_matches(row, law):
    error = law.std() / np.sqrt(row["ess"])
    assert row["mean"] == pytest.approx(law.mean(), abs=3.5 * error)
    assert row["sd"] == pytest.approx(law.std(), rel=0.12)
    assert law.cdf([row["ci_low"], row["ci_high"]]) == pytest.approx([0.025, 0.975], abs=0.02)


def test_a_normal_posterior_cut_by_a_bound():
    result = fitted("param c = 1 in [0, inf] ~ normal(0, 0.1)\nstate x\nx' = c\nx(0) = 0\nobserve x ~ normal(0.5)")
    precision = TIMES @ TIMES / 0.5**2 + 0.1**-2
    mean, sd = TIMES @ LINE["x"] / 0.5**2 / precision, precision**-0.5
    assert mean < 2 * sd
    assert_matches(odeml.sample(result, **QUICK).table.loc["c"], stats.truncnorm(-mean / sd, np.inf, mean, sd))


def test_a_line_of_unstated_noise_has_students_posterior_and_students_bands(tmp_path):
    result = fitted("param c\nstate x\nx' = c\nobserve x\nderive twice = 2 * c")
    result.save(tmp_path)
    found = odeml.sample(result, output=tmp_path, **QUICK)
    line = stats.linregress(TIMES, LINE["x"])
    assert_matches(found.table.loc["c"], stats.t(6, line.slope, line.stderr))
    assert_matches(found.table.loc["twice"], stats.t(6, 2 * line.slope, 2 * line.stderr))
    assert list(found.table) == ["mean", "sd", "ci_low", "ci_high", "r_hat", "ess"]
    assert list(found.table.index) == ["c", "sd(x)", "x(start)", "twice"]
    opened = library("arviz").from_netcdf(tmp_path / "sample.nc").posterior
    assert float(opened["c"].mean()) == pytest.approx(found.table["mean"]["c"])

    # With these priors the predictive distribution is the classical one, which the covariance gives exactly.
    exact, drawn = (odeml.load_result(tmp_path).predict(12, dt=4, bands=way) for way in ("covariance", "draws"))
    assert (np.abs(drawn - exact) < 0.08 * (exact["x new high"] - exact["x new low"]).to_numpy()[:, None]).all(
        axis=None
    )
    pd.testing.assert_frame_equal(result.predict(12, dt=4, bands=found), drawn)
    fitted("param c = 1 in [0.5, 2]\nstate x\nx' = c\nobserve x").save(tmp_path)
    with pytest.raises(odeml.OptionError, match="are of another fit"):
        odeml.load_result(tmp_path).predict(12, bands="draws")


@pytest.mark.parametrize(
    ("declared", "log_prior"),
    [
        ("in [0.1, 5]", lambda k: 0),
        ("in [0.1, 5] log", lambda k: -np.log(k)),
        ("= 1 ~ lognormal(0, 0.1)", stats.lognorm(0.1).logpdf),
        ("in [0.1, 5] log ~ gamma(2, 3)", None),
        ("= 1 in [-inf, 3] ~ normal(1, 0.05)", stats.norm(1, 0.05).logpdf),
    ],
)
def test_the_density_is_likelihood_times_prior_and_its_gradient_is_exact(declared, log_prior):
    model = odeml.parse(f"param k {declared}\nstate x\nx' = -k * x\nx(0) = 4\nobserve x ~ normal(0.3)")
    result, data = odeml.fit(model, decay_data(9), method="shooting", start="data"), decay_data(9)
    posterior, gaps = Posterior(task_of(result), start_of(result), {}), []
    for k in 0.6, 0.7, 0.9:
        u = posterior.coordinates.of(np.array([k]))
        height, mapped = posterior.height(u), posterior.coordinates.at(u)
        expected = stats.norm(4 * np.exp(-k * data["t"]), 0.3).logpdf(data["x"]).sum()
        expected += log_prior(k) if log_prior else odeml.score(model, data, set={"k": k}).log_prior
        gaps.append(height.value - np.log(abs(mapped.slopes[0])) - expected)
        change = posterior.height(u + 1e-4).value - posterior.height(u - 1e-4).value
        assert height.gradient[0] == pytest.approx(change / 2e-4, rel=1e-3, abs=1e-3)
    assert np.ptp(gaps) < 1e-4


@given(st.sampled_from([-np.inf, 0.0, 0.2]), st.sampled_from([np.inf, 9.0]), st.booleans(), st.floats(0.3, 8))
def test_coordinates_go_there_and_back_with_their_slopes(lower, upper, is_log, value):
    coordinates = Coordinates(*(np.array([item]) for item in (lower, upper, is_log, False)))
    u = coordinates.of(np.array([value]))
    here, above, below = (coordinates.at(u + step) for step in (0, 1e-6, -1e-6))
    assert here.values == pytest.approx(value)
    assert here.slopes == pytest.approx((above.values - below.values) / 2e-6, rel=1e-5)
    assert here.volume == pytest.approx(np.log(abs(here.slopes[0])))
    assert here.volume_slopes == pytest.approx((above.volume - below.volume) / 2e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param a = 1\nparam b = 1\nstate x\nx' = a + b\nx(0) = 0\nobserve x", "improper.* a from below, a from above"),
        ("param k = 3 in [0, inf]\nparam c\nstate x\nx' = k * (c - x)\nx(0) = 0\nobserve x", "improper.* k from above"),
        ("param c = 0.1 log\nstate x\nx' = c\nobserve x", "improper.* c from below"),
    ],
)
def test_an_improper_posterior_is_refused(text, message):
    with pytest.raises(odeml.OptionError, match=message):
        odeml.sample(fitted(text), jobs=1)


def test_chaos_is_refused(cli):
    odeml.fit(bundled("lorenz63"), odeml.simulate(bundled("lorenz63")), output="fit")
    status, _, err = cli("sample", "fit")
    assert (status, "the series is chaotic" in err) == (2, True)


def test_an_optimum_that_the_chains_miss_and_too_few_draws_are_warned_of(cli):
    text = "param a in [-3, 3]\nstate x\nx' = -a^2 * x\nx(0) = 4\nobserve x ~ normal(0.02)"
    odeml.fit(odeml.parse(text), decay_data(9), output="fit")
    status, out, err = cli("sample", "fit", "--draws", 40, "--chains", 2, "--jobs", 1, "--json")
    assert status == 0
    assert {"few_draws", "other_optimum"} <= {warning["code"] for warning in json.loads(out)["warnings"]}
    assert "warning (other_optimum): the chains never reached" in err
    assert "the chains never reached" in Path("fit/report.html").read_text(encoding="utf-8")


def test_chains_that_disagree_and_divergences_are_warned_of():
    table = pd.DataFrame({"r_hat": [1.2], "ess": [900], "ess_tail": [900]}, ["k"])
    doubts = _doubts(fitted(DECAY, decay_data()), table, pd.DataFrame({"k": [0.7, 0.8]}), np.array([True, False]))
    assert [doubt.code for doubt in doubts] == ["r_hat", "divergences"]


@pytest.mark.slow
def test_lynx_and_hare_match_a_separate_long_chain():
    found = odeml.sample(odeml.fit(odeml.parse(LYNX_HARE), shared("measured/lynx_hare.csv")))
    known = {"a": (0.549, 0.064), "b": (0.0279, 0.0042), "c": (0.797, 0.089), "d": (0.0240, 0.0035)}
    for name, (mean, sd) in known.items():
        assert found.table["mean"][name] == pytest.approx(mean, abs=sd / 10)
        assert found.table["sd"][name] == pytest.approx(sd, rel=0.1)
    assert found.table["mean"][["hare_noise", "lynx_noise"]].tolist() == pytest.approx([0.248, 0.252], abs=0.0043)
    assert found.table["r_hat"].max() < 1.01
    assert not found.warnings


@pytest.mark.slow
def test_the_draws_are_the_same_here_in_other_processes_and_on_a_cluster():
    from distributed import LocalCluster

    result, options = fitted(DECAY, decay_data()), {"draws": 30, "chains": 2}
    with LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster:
        places = {"jobs": 1}, {"jobs": 2}, {"scheduler": cluster.scheduler_address}
        first, *others = (odeml.sample(result, **options, **where).tables["draws"] for where in places)
    for other in others:
        pd.testing.assert_frame_equal(first, other)
