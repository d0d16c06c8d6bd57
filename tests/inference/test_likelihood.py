"""The likelihood that is reported: `score`, `rank`, and the check behind them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import odeml
from tests.support import DECAY, ROOT, bundled, decay_data, noise, shared

T, KNOWN = np.arange(1.0, 6), "param k = 0.5 ~ exponential(2)\nstate x\nx' = -k * x\nx(0) = 20\n"
X = 20 * np.exp(-0.5 * T)


def test_score_is_the_full_density_of_the_table(cli):
    Path("m.odeml").write_text(KNOWN + "observe a = x ~ lognormal(0.2)\nobserve b = x ~ poisson\nobserve c = x")
    Path("d.csv").write_text("t;a;b;c\n1;11,5;>=14;12\n2;8;6;7\n3;4;<= 3;\n4;<2,5;0;3\n5;;1;2\n")
    a, b, gaps = stats.lognorm(0.2, scale=X), stats.poisson(X), np.array([12, 7, 3, 2]) - X[[0, 1, 3, 4]]
    expected = (
        a.logpdf([11.5, 8, 4, 1, 1])[:3].sum()
        + a.logcdf(2.5)[3]
        + stats.norm.logpdf(gaps, 0, np.sqrt(np.mean(gaps**2))).sum()
    )
    expected += b.logsf(13)[0] + b.logcdf(3)[2] + b.logpmf([0, 6, 0, 0, 1])[[1, 3, 4]].sum()
    status, out, _ = cli("score", "m.odeml", "d.csv", "--json")
    assert status == 0
    assert json.loads(out)["log_likelihood"] == pytest.approx(expected, rel=1e-7)
    assert json.loads(out)["log_prior"] == pytest.approx(stats.expon.logpdf(0.5, scale=2))


def test_score_takes_values_by_name_and_asks_for_those_it_lacks():
    model, data = odeml.parse(DECAY.replace("observe x", "observe x ~ normal(0.02)")), decay_data()
    rss = ((data["x"] - 4 * np.exp(-0.7 * data["t"])) ** 2).sum()
    found = odeml.score(model, data, set={"k": 0.7, "x": 4})
    assert (found.rss, found["chi2"]) == pytest.approx((rss, rss / 0.02**2), rel=1e-6)
    with pytest.raises(odeml.OptionError, match="no value for x at the first time.*--set x=VALUE"):
        odeml.score(model, data)


def test_a_soft_fit_has_the_likelihood_of_the_equations_solution():
    data = decay_data(100)
    data["x"] += 0.3 * np.sin(5 * data["t"])
    result = odeml.fit(odeml.parse(DECAY), data, alpha=0.9999)
    rss = ((data["x"] - result.initial["value"]["x"] * np.exp(-result.parameters["value"]["k"] * data["t"])) ** 2).sum()
    assert result.check == {"rss": pytest.approx(rss, rel=1e-6), "pieces": 1, "agrees": False}
    assert result.log_likelihood == pytest.approx(-50 * (np.log(2 * np.pi * rss / 100) + 1))
    ranked = odeml.rank({"soft": result, "exact": odeml.fit(odeml.parse(DECAY), data, method="constrained")})
    assert ranked.table["status"].str.startswith("not_a_solution").to_dict() == {"exact": False, "soft": True}


@pytest.mark.parametrize("name", ["lorenz63", "henon", "mackey_glass", "fitzhugh_nagumo"])
def test_the_check_follows_chaos_maps_delays_and_drift(name):
    model = bundled(name, settings=False)
    result = odeml.fit(model, odeml.simulate(model, **{"until": 30} if name == "lorenz63" else {}), jobs=1)
    assert result.check["rss"] == pytest.approx(result.rss, rel=0.05)
    assert result.check["pieces"] > 1 or name not in ("lorenz63", "henon")


def test_segments_are_integrated_each_from_its_own_start():
    t = np.arange(40) / 10
    data = {"t": t, "x": np.where(t < 2, 4 * np.exp(-0.7 * t), 3 * np.exp(-0.7 * (t - 2))) + noise(40, 0.002)}
    result = odeml.fit(odeml.parse(DECAY), data, method="shooting", segments=2)
    assert (result.check["rss"], result.n_parameters) == pytest.approx((result.rss, 4), rel=1e-4)


def test_a_result_of_the_first_release_gains_a_likelihood():
    old = odeml.load_result(ROOT / "tests" / "release" / "format1" / "constrained")
    assert old.log_likelihood == pytest.approx(-6.5 * (np.log(2 * np.pi * old.rss / 13) + 1), rel=1e-5)


def test_rank_prefers_two_pools_to_one(cli):
    data = shared("../cases/fits/two_pools.csv")
    one = odeml.parse("param k in [0, 5]\nstate x\nx' = -k * x\nobserve parent = x")
    odeml.fit(one, data, output="one")
    odeml.fit(shared("../cases/fits/two_pools.odeml"), data, output="two")
    status, out, _ = cli("rank", "one", "two", "-o", "ranked")
    assert (status, out.splitlines()[-1]) == (0, "AIC and BIC prefer two")
    assert pd.read_csv("ranked/rank.csv")["n_parameters"].tolist() == [5, 3]


def test_rank_takes_only_fits_of_the_same_data():
    data, model = decay_data(), odeml.parse(DECAY)
    first = odeml.fit(model, data)
    renamed = odeml.fit(odeml.parse(DECAY.replace("observe x", "observe y = x")), {"t": 60 * data["t"], "y": data["x"]})
    assert odeml.rank(first, renamed).table["delta_aic"].max() < 1e-3
    for other in decay_data(seed=1), decay_data(40), {"t": data["t"], "x": data["x"][::-1]}:
        with pytest.raises(odeml.DataError, match="fits of different data"):
            odeml.rank(first, odeml.fit(model, other, method="constrained"))


@pytest.mark.parametrize(
    ("noise_text", "cells", "message"),
    [
        ("poisson", "3,-1", "d.csv, line 3, column 'y': found -1, but a count is whole and not negative"),
        ("negbin(2)", "2.5,1", "d.csv, line 2, column 'y': found 2.5, but a count is whole"),
        ("poisson", "3,<0", "d.csv, line 3, column 'y': found <0"),
        ("binomial(5)", "3,6", "d.csv, line 3: the count of the observable y (m.odeml:5) is not within its trials"),
        (
            "normal(2 - t)",
            "3,1",
            "d.csv, line 3: the size of the noise of the observable y (m.odeml:5) is not positive",
        ),
        ("normal(-x)", "3,1", "d.csv, line 2: the size of the noise of the observable y (m.odeml:5) is not positive"),
        ("laplace(0)", "3,1", "m.odeml:5:25: expected a positive b, found 0"),
        ("student(1)", "3,1", "m.odeml:5:15: expected ~ student(sd, nu)"),
        ("poisson(x)", "3,1", "expected ~ poisson; the observable is its mean"),
        ("gaussian(1)", "3,1", "did you mean 'normal'?"),
        (
            "normal(1)\nparam c in [0, 1] ~ normal(50, 1)",
            "3,1",
            "m.odeml:6:19: this prior has no mass within the bounds [0, 1]",
        ),
        ("normal(1)\nparam c in [-2, -1] ~ gamma(2, 1)", "3,1", "m.odeml:6:21: this prior has no mass"),
        ("normal(c)\nparam c per gel", "3,1", "no column for the parameter that is per 'gel'"),
        ("normal(1)\nderive q = k * x", "3,1", "m.odeml:6:12: 'q' must be made of parameters and constants"),
    ],
)
def test_bad_input_is_named_by_line(cli, noise_text, cells, message):
    Path("m.odeml").write_text(f"{KNOWN}observe y = x ~ {noise_text}")
    Path("d.csv").write_text("t,y\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells.split(","), 1)))
    status, out, err = cli("fit", "m.odeml", "d.csv")
    assert (status, out) == (2, "")
    assert message in err


def test_the_new_words_are_still_names():
    text = "param poisson = 0.5, per = 1\nstate derive, student\n"
    text += "derive' = -poisson * derive\nstudent' = per\nderive(0) = 2\n"
    model = odeml.parse(text + "student(0) = 0\nobserve derive\nderive gamma = 2 * poisson")
    assert odeml.simulate(model, times=[2])["derive"].tolist() == pytest.approx([2 / np.e])
