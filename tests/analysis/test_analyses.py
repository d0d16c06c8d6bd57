"""Identifiability, profiles, landscapes and observability."""

import json

import numpy as np
import pytest
from scipy import stats

import odeml
from tests.support import DECAY, bundled, bundled_text, codes, decay_data, noise, values

TIMES = np.linspace(0, 2, 15)
LINEAR = "param a, b\nstate x\nx' = a + 2 * b * t\nx(0) = 0\nobserve x"
DESIGN, MEASURED = np.column_stack([TIMES, TIMES**2]), 1.5 * TIMES - 0.4 * TIMES**2 + noise(15, 0.05)


def message(result, code):
    return next(warning.message for warning in result.warnings if warning.code == code)


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting", "ukf"])
@pytest.mark.parametrize("rate", ["a * b", "a + b", "a / b"])
def test_what_is_determined_is_said_in_words(method, rate):
    model = odeml.parse(f"param a, b in [0.1, 3]\nstate x\nx' = -({rate}) * x\nobserve x")
    said = message(odeml.fit(model, decay_data(), method=method), "unidentifiable")
    assert f"the data determines only {rate}, not a, b separately" in said


def test_an_unseen_initial_value_is_named():
    model = odeml.parse(DECAY + "state y\ny' = x")
    assert "the initial y" in message(odeml.fit(model, decay_data(), method="constrained"), "unidentifiable")


@pytest.fixture(scope="module")
def colpitts():
    """Seen through y1 alone, with the true values as starts."""
    text = bundled_text("colpitts", settings=False).replace("param q in [-10, 10]", "").replace("set q = 1.3", "")
    model = odeml.parse(text.replace("eta = y1 + y3 + q", "y1"))
    return model, odeml.simulate(model, until=40, dt=0.1, noise=0.05), dict(model.simulation["set"])


def test_colpitts_has_one_flat_direction_unless_p1_and_p4_are_fixed(colpitts):
    model, data, truth = colpitts
    free = odeml.fit(model, data, set=truth, start="data")
    assert "p1, p2, p4" in message(free, "unidentifiable")
    eigenvalues = odeml.diagnose(free).table["Hessian eigenvalue"]
    assert eigenvalues[1] < 1e-3 * eigenvalues[2]
    assert codes(odeml.fit(model, data, fix={"p1": 5, "p4": 6.3})) == []


def test_colpitts_has_two_minima_in_p1_and_p4(colpitts):
    model, data, _ = colpitts
    result = odeml.fit(model, data, fix={"p2": 0.08, "p3": 0.7}, starts=6, jobs=1)
    minima = result.minima[~result.minima["poor_fit"]].sort_values("p1")[["p1", "p4"]]
    assert minima.to_numpy() == pytest.approx(np.array([[5, 6.3], [6.3, 5]]), abs=0.02)
    landscape = odeml.landscape(result, ranges={"p1": (4.4, 6.9), "p4": (4.4, 6.9)}, points=5, jobs=1)
    assert landscape.tables["minima"].sort_values("p1")[["p1", "p4"]].to_numpy() == pytest.approx(
        minima.to_numpy(), abs=0.01
    )


@pytest.mark.parametrize("method", ["constrained", "shooting"])
def test_a_linear_model_has_the_analytic_profile_and_hessian(method):
    result = odeml.fit(odeml.parse(LINEAR), {"t": TIMES, "x": MEASURED}, method=method)
    best, (rss,), *_ = np.linalg.lstsq(DESIGN, MEASURED)
    reach = stats.t.ppf(0.975, 13) * np.sqrt(rss / 13 * np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
    limits = odeml.profile(result, jobs=1).table[["low", "high"]].to_numpy()
    assert limits == pytest.approx(np.column_stack([best - reach, best + reach]), rel=1e-5)
    assert odeml.diagnose(result).tables["hessian"].to_numpy() == pytest.approx(2 * DESIGN.T @ DESIGN, rel=1e-6)


def test_the_penalty_profile_and_hessian_match_the_minimised_cost():
    options = {"alpha": 0.01, "start": "data"}
    result = odeml.fit(odeml.parse(LINEAR), {"t": TIMES, "x": MEASURED}, **options)
    limits = odeml.profile(result, jobs=1).table[["low", "high"]].to_numpy()
    assert limits == pytest.approx(result.parameters[["ci_low", "ci_high"]].to_numpy(), rel=1e-5)
    moved = odeml.fit(
        odeml.parse(LINEAR), {"t": TIMES, "x": MEASURED}, fix=dict(result.parameters["value"] + [0.1, 0.2]), **options
    )
    hessian = odeml.diagnose(result).tables["hessian"].to_numpy()
    assert moved.cost - result.cost == pytest.approx([0.1, 0.2] @ hessian @ [0.1, 0.2] / 2, rel=1e-6)


def test_the_landscape_of_a_linear_model_is_its_paraboloid():
    result = odeml.fit(odeml.parse(LINEAR), {"t": TIMES, "x": MEASURED}, method="constrained")
    table = odeml.landscape(result, points=3, jobs=1).table
    expected = [[((DESIGN @ [a, b] - MEASURED) ** 2).sum() for a in table.columns] for b in table.index]
    assert table.to_numpy() == pytest.approx(np.array(expected), rel=1e-6)


def test_an_open_interval_is_said_to_be_so():
    model = odeml.parse("param k = 3 in [0.1, 1000] log\nstate x\nx' = k * (1 - x)\nx(0) = 0\nobserve x ~ normal(0.05)")
    data = {"t": np.arange(1.0, 7), "x": [0.96, 1.02, 0.97, 1.04, 1.01, 0.95]}
    analysis = odeml.profile(odeml.fit(model, data, method="constrained"), jobs=1)
    assert analysis.table["high"]["k"] == np.inf
    assert analysis.table["low"]["k"] == pytest.approx(-np.log(0.04 + 1.96 * 0.05), rel=0.05)
    assert "the interval of k is open above" in analysis.notes[0]


def test_consistency_falls_where_an_equation_is_wrong():
    data = odeml.simulate(bundled("lotka_volterra"), dt=0.1, noise=0.1)
    wrong = odeml.fit(bundled("lotka_volterra"), data, fix={"c": 0.3}, alpha=0.99, start="data")
    consistency = odeml.diagnose(wrong).tables["consistency"]["R"]
    assert consistency["L"] < 0.8 < 0.95 < consistency["H"]
    assert values(wrong)["a"] == pytest.approx(0.5, rel=0.05)


def test_uncertainties_match_the_closed_form():
    model = odeml.parse("param k = 0.5\nstate x\nx' = -k * x\nx(0) = 2\nobserve x")
    analysis = odeml.observability(model, until=1, points=1, delays=[0.3], dimension=3)
    t = np.array([0, 0.3, 0.6])
    jacobian = np.column_stack([np.exp(-0.5 * t), -2 * t * np.exp(-0.5 * t)])
    expected = np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal())
    assert analysis.tables["median_nu"].iloc[0].to_numpy() == pytest.approx(expected, rel=1e-5)


def test_sets_are_ranked_and_a_blind_one_is_named():
    model = odeml.parse("param k = 1\nstate a, b\na' = -k * a\nb' = k * a - 0.2 * b\na(0) = 1\nb(0) = 0")
    analysis = odeml.observability(model, until=2, size=1, points=5)
    assert list(analysis.table.index) == ["b", "a"]
    assert analysis.notes == ["of these sets, measure b", "a does not determine b"]


@pytest.mark.parametrize("command", ["diagnose", "profile --jobs 1", "landscape --points 3 --jobs 1"])
def test_commands_print_a_table_and_save_a_figure(cli, tmp_path, command):
    name, *flags = command.split()
    odeml.fit(bundled("sir"), odeml.simulate(bundled("sir")), output="fit")
    status, out, _ = cli(name, "fit", *flags, "-o", "fit", "--json")
    assert (status, json.loads(out)["analysis"]) == (0, name)
    assert {f"{name}.csv", f"{name}.png"} <= {path.name for path in (tmp_path / "fit").iterdir()}


def test_a_fit_with_no_value_to_spare_says_so():
    result = odeml.fit(odeml.parse(DECAY), {"t": [0, 1], "x": [4, 2]}, method="constrained")
    assert "no more values than unknowns" in message(result, "unidentifiable")
