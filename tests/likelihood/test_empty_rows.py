"""Rows that carry no information: counts of 0 out of 0, and weights of 0."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import odeml
from tests.support import DECAY, decay_data

SURVIVAL = odeml.parse(
    "param k = 0.5 in [0.01, 2]\ninput n\nstate x\nx' = -k * x\nx(0) = 1\nobserve alive = x ~ binomial(n)"
)
COUNTS = pd.DataFrame({"t": range(1, 9), "n": [20, 20, 0, 20, 20, 20, 0, 0], "alive": [17, 9, 0, 8, 3, 4, 0, 0]})


def log_likelihood(k):
    return stats.binom.logpmf(COUNTS["alive"], COUNTS["n"], np.exp(-k * COUNTS["t"])).sum()


def test_the_score_of_empty_trials():
    score = odeml.score(SURVIVAL, COUNTS)
    assert score.log_likelihood == pytest.approx(log_likelihood(0.5))
    assert score == pytest.approx(odeml.score(SURVIVAL, COUNTS[COUNTS["n"] > 0]), rel=1e-6)
    assert score.n_data == 5


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
def test_a_fit_with_empty_trials(method):
    best = optimize.minimize_scalar(lambda k: -log_likelihood(k), bounds=(0.01, 2))
    result = odeml.fit(SURVIVAL, COUNTS, method=method)
    assert result.parameters["value"]["k"] == pytest.approx(best.x, rel=1e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert result.n_data == 5
    assert result.warnings == []


def test_an_experiment_of_empty_trials_is_saved_and_predicted(tmp_path):
    tables = [COUNTS, COUNTS.assign(n=0, alive=0)]
    odeml.fit(SURVIVAL, tables, method="shooting", start="data", output=tmp_path / "fit")
    assert len(pd.read_csv(tmp_path / "fit" / "residuals.csv")) == 5
    predicted = odeml.load_result(tmp_path / "fit").predict(data=tables, since=0, bands=True)
    assert predicted.attrs["n_compared"] == 5
    assert np.isfinite(predicted.to_numpy()).all()
    assert predicted["alive new high"].iloc[-1] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alive": [17, 9, 1, 8, 3, 4, 0, 0]}, "row 3: the number of trials .* is not positive at t = 3$"),
        ({"n": [20, 20, 0, 20, 20, 0, np.nan, 0], "alive": 0}, "row 7: the number of trials .* is not given"),
        ({"n": 0, "alive": 0}, "every count of 'alive' is 0 out of 0"),
    ],
)
def test_what_is_no_empty_trial_is_refused(changes, message):
    with pytest.raises(odeml.DataError, match=message):
        odeml.score(SURVIVAL, COUNTS.assign(**changes))


def weighted(law):
    return odeml.parse(DECAY.replace("observe x", f"param s\ninput w\nobserve x ~ {law}"))


WEIGHTED = pd.DataFrame(decay_data(n=6)).assign(w=[1, 0, 2, 0, 1, 1])


@pytest.mark.parametrize(
    "law",
    ["normal(s / sqrt(w))", "normal(1 / w)", "laplace(s * w)", "normal(s * x / sqrt(w))", "student(s * log(w), 3)"],
)
def test_rows_whose_noise_can_never_be_are_named(law):
    with pytest.raises(odeml.DataError, match="row 2: the size of the noise .*; likewise in [^;]*row 4; with w = 0 "):
        odeml.fit(weighted(law), WEIGHTED.assign(w=2 * WEIGHTED["w"]))


def test_a_noise_in_proportion_to_a_state_that_starts_at_zero():
    model = odeml.parse("param c\nparam s\nstate x\nx' = c\nx(0) = 0\nobserve x ~ normal(s * x)")
    with pytest.raises(odeml.DataError, match="row 1: the size of the noise .* at t = 0; no fit can mend that"):
        odeml.fit(model, {"t": [0, 1, 2, 3], "x": [0, 1.1, 1.9, 3.2]})


def test_a_weight_of_zero_where_nothing_is_measured():
    data = WEIGHTED.assign(x=WEIGHTED["x"].where(WEIGHTED["w"] > 0))
    rows = data.dropna()
    right = stats.norm(4 * np.exp(-rows["t"]), 0.5 / np.sqrt(rows["w"])).logpdf(rows["x"]).sum()
    score = odeml.score(weighted("normal(s / sqrt(w))"), data, set={"s": 0.5, "x": 4})
    assert score.log_likelihood == pytest.approx(right)


@pytest.mark.parametrize("size", ["s - 1000 * w", "w * (x - 5) - s", "sqrt(-s - w)"])
def test_a_noise_that_only_the_start_makes_impossible_is_not_blamed_on_the_data(size, cli, tmp_path):
    (tmp_path / "model.odeml").write_text(weighted(f"normal({size})").text)
    WEIGHTED.to_csv(tmp_path / "data.csv", index=False)
    assert cli("check", "model.odeml", "data.csv")[0] == 0
