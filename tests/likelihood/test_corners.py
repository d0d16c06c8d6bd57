"""Fits at the edges of what a noise can say, each against a closed form or a plainer fit of the same data."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import odeml
from odeml.errors import DataError, ModelError

T = np.linspace(0, 10, 21)
X = 5 * np.exp(-0.4 * T)
NOISE = np.random.default_rng(0).standard_normal((3, 21))
DECAY = "param k in [0, 5]\nstate x\nx' = -k*x\nx(0) = 5\n"
DATA = pd.DataFrame({"t": T, "y": X + 0.2 * NOISE[0]})


def fit(text, data=DATA, **options):
    return odeml.fit(odeml.parse(text), data, **{"method": "constrained"} | options)


def test_only_what_must_be_positive_has_an_interval_on_a_log_scale():
    text = DECAY.replace("[0, 5]", "[0.01, 5] log") + "observe y = x\n"
    text += "derive d = k - 0.38\nderive half = log(2)/k\nderive flat = min(k, 0.1)"
    found = fit(text).derived
    assert found.ci_high["d"] - found.value["d"] == pytest.approx(found.value["d"] - found.ci_low["d"])
    assert found.ci_high["half"] * found.ci_low["half"] == pytest.approx(found.value["half"] ** 2)
    assert np.isnan(found.stderr["flat"])


def test_a_noise_parameter_leaves_a_start_of_zero():
    y = X + 0.09 * X**-0.5 * NOISE[0]

    def cost(p):
        return -stats.norm.logpdf(y, mean := 5 * np.exp(-p[0] * T), np.exp(p[1]) * mean ** p[2]).sum()

    best = optimize.minimize(cost, [0.4, -2, -0.5], method="Nelder-Mead", options={"fatol": 1e-9})
    result = fit(DECAY + "param s\nparam p in [-2, 2]\nobserve y = x ~ normal(s*x^p)", DATA.assign(y=y))
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


def test_the_logarithm_of_a_size_has_a_symmetric_interval():
    text = DECAY + "param ls in [-3, 3]\nobserve y = 7*x ~ normal(exp(ls))"
    result = fit(text, DATA.assign(y=7 * DATA.y))
    found = result.parameters.loc["ls"]
    assert found.value == pytest.approx(np.log(result.rss / 21) / 2, abs=1e-4)
    assert found.ci_high - found.value == pytest.approx(found.value - found.ci_low)


def test_limits_that_say_nothing_leave_the_error_bars_alone():
    alone = fit(DECAY + "observe y = x").parameters.stderr["k"]
    both = fit(DECAY + "observe y = x\nobserve z = x/100", DATA.assign(z="<1")).parameters.stderr["k"]
    assert both == pytest.approx(alone, rel=0.01)


def test_a_prediction_takes_the_label_of_the_new_data():
    def runs(*strains):
        rates = {"wt": 0.1, "mut": 0.8, "new": 1}
        return [pd.DataFrame({"t": T, "strain": s, "y": 5 * np.exp(-rates[s] * T)}) for s in strains]

    result = fit(DECAY.replace("5]", "5] per strain") + "observe y = x", runs("wt", "mut"))
    assert result.predict(data=runs("mut", "wt")).attrs["prediction_error"] < 1e-8
    with pytest.raises(DataError, match=r"k\[new\]"):
        result.predict(data=runs("new", "wt"))


def test_rows_with_other_labels_are_no_replicates():
    gels = [pd.DataFrame({"t": T, "gel": g, "y": g * X + 0.02 * NOISE[g - 1]}) for g in (1, 3)]
    assert not fit(DECAY + "param s per gel\nobserve y = s*x", pd.concat(gels), method="penalty").warnings


def test_a_decay_over_many_decades_has_its_likelihood():
    times = np.linspace(0, 100, 21)
    y = (median := 5 * np.exp(-0.4 * times)) * np.exp(0.2 * NOISE[0])
    model = odeml.parse(DECAY + "observe y = x ~ lognormal(0.2)")
    found = odeml.score(model, {"t": times, "y": y}, set={"k": 0.4}).log_likelihood
    assert found == pytest.approx(stats.lognorm.logpdf(y, 0.2, scale=median).sum(), abs=1e-4)


def test_counts_at_their_limit_are_a_solution():
    y = np.random.default_rng(0).binomial(30, X / 5)
    assert fit("param k in [0, 5]\nstate x\nx' = -k*x\nobserve y = x ~ binomial(30)", {"t": T, "y": y}).check["agrees"]


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
def test_exact_data_with_a_relative_noise(method):
    result = fit(DECAY + "param s\nobserve y = x ~ normal(s*x)", DATA.assign(y=X), method=method)
    assert result.parameters.value["k"] == pytest.approx(0.4, rel=1e-5)
    assert all(warning.code != "search_unsure" for warning in result.warnings)


def test_a_missing_number_of_trials_is_named():
    data = pd.DataFrame({"t": [0, 1, 2, 3], "n": [30, 60, np.nan, 30], "y": [30, 40, 20, 9]})
    with pytest.raises(DataError, match="row 3: the number of trials .* is not given"):
        fit(DECAY + "input n\nobserve y = x/5 ~ binomial(n)", data)


def test_a_median_in_place_of_its_logarithm_is_named():
    with pytest.raises(ModelError, match="expected the logarithm of the median, found 1000"):
        odeml.parse(DECAY + "param q ~ lognormal(1000, 1)")
