import json

import numpy as np
import pandas as pd
import pytest

import odeml
from tests.measured import CASES
from tests.support import DECAY, bundled, decay_data, noise, shared, values

DRIVEN = "param g = 1 in [0, 5]\ninput u hold\nstate x\nx' = g * u - x\nx(0) = 0\nobserve x"


@pytest.fixture(scope="module")
def decay():
    return odeml.fit(odeml.parse(DECAY), decay_data(), method="constrained")


@pytest.fixture(scope="module")
def driven():
    t = np.linspace(0, 4, 21)
    return odeml.fit(odeml.parse(DRIVEN), {"t": t, "u": 1.0 * (t < 4), "x": 2 - 2 * np.exp(-t)}, method="constrained")


def test_a_prediction_continues_the_fit(decay):
    table = decay.predict(until=6)
    assert table.index[[0, -1]].tolist() == [4, 6]
    assert table["x"].to_numpy() == pytest.approx(
        decay.initial["value"]["x"] * np.exp(-values(decay)["k"] * table.index)
    )


@pytest.mark.parametrize("with_the_fitted_part", [False, True])
def test_the_prediction_error_is_the_mean_square(decay, with_the_fitted_part):
    later = pd.DataFrame({"t": [4.5, 5.2, 6], "x": [0.3, 0.2, 0.1]})
    expected = decay.initial["value"]["x"] * np.exp(-values(decay)["k"] * later["t"])
    data = pd.concat([pd.DataFrame(decay_data()).iloc[:-1], later]) if with_the_fitted_part else later
    assert decay.predict(data=data).attrs["prediction_error"] == pytest.approx(((later["x"] - expected) ** 2).mean())


def test_new_inputs_drive_the_prediction(driven):
    end = driven.predict(until=6, data={"t": [4, 6], "u": [3, 3]})["x"].iloc[-1]
    assert end == pytest.approx(6 + (2 - 2 * np.exp(-4) - 6) * np.exp(-2), rel=1e-5)
    with pytest.raises(odeml.OptionError, match="the input u is known only up to t = 4"):
        driven.predict(until=6)


def test_another_record_is_predicted_from_its_start(driven):
    t = np.linspace(0, 3, 7)
    table = driven.predict(data={"t": t, "u": np.full(7, -1), "x": 2 * np.exp(-t) - 2})
    assert table.attrs["n_compared"] == 7
    assert table.attrs["prediction_error"] < 1e-9


@pytest.mark.slow
def test_the_tanks_validation_record():
    table = CASES["tanks"].fit(method="constrained").predict(data=shared("measured/cascaded_tanks_validation.csv"))
    assert table.attrs["prediction_error"] ** 0.5 == pytest.approx(0.669, abs=1e-3)


def test_compare_sets_methods_side_by_side():
    data, truth = odeml.simulate(bundled("lotka_volterra"), truth=True)
    comparison = odeml.compare(bundled("lotka_volterra"), data, truth=truth, holdout=0.2)
    table, exact = comparison.table, comparison.results["constrained"]
    assert list(table.index) == ["penalty", "constrained"]
    assert exact.n_data == 34
    assert table["a"]["constrained"] == values(exact)["a"]
    assert table["prediction error"]["constrained"] == pytest.approx(
        exact.predict(data=data[17:]).attrs["prediction_error"]
    )
    assert (table["equation error"] < 1e-5).all(), "with the right model, alpha falls until the equations hold"
    soft = odeml.compare(bundled("lotka_volterra"), data, alpha=0.5).table
    assert soft["equation error"]["constrained"] < 1e-5 < soft["equation error"]["penalty"]
    assert (table["state error"] < 9).all()
    assert len(comparison.plot().axes) == 6


def test_a_method_that_fails_is_a_row_that_says_why():
    model = odeml.parse("param k in [0, 3]\nstate x\nx' = -k * x(t - 1)\nhistory x = 1\nobserve x")
    data = {"t": np.arange(11) / 10, "x": 1 - 0.05 * np.arange(11) + noise(11, 1e-3)}
    comparison = odeml.compare(model, data, methods="constrained,shooting")
    assert comparison.table["k"]["constrained"] == pytest.approx(0.5, abs=0.01)
    assert "cannot take delays; use the method 'penalty' or 'constrained'" in comparison.table["status"]["shooting"]


def test_the_commands(cli):
    cli("example", "sir")
    status, out, _ = cli("compare", "sir.odeml", "sir.csv", "--json", "-o", "both")
    assert (status, [row["method"] for row in json.loads(out)["table"]]) == (0, ["penalty", "constrained"])
    cli("fit", "sir.odeml", "sir.csv", "-o", "fit")
    assert cli("predict", "fit", "--until", 16)[1].splitlines()[0] == "time,S,I,in_bed"
    assert cli("predict", "fit", "--until", 3)[0] == cli("predict", "nowhere", "--until", 16)[0] == 2
