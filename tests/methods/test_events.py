"""Fits through events, by every method, against least squares on the closed form."""

import numpy as np
import pandas as pd
import pytest
from pyomo.core import Constraint
from scipy.optimize import least_squares

import odeml
from tests.dynamics.test_events import ball, infusions, receptors, root_of, thermostat
from tests.support import SHARED

METHODS = ["penalty", "constrained", "shooting"]
DOSES = pd.DataFrame({"t": [0.0, 1.0], "AMT": 100, "RATE": 40})


def boluses(t, k, share):
    return sum(share * 10 * np.exp(-k * (t - given)) for given in (0, 2, 4) if given <= t)


def hill(t, top, n):
    return top * t ** (n + 1) / (n + 1)


def weekly(t, rate, day):
    return np.diff([rate * (min(s, day) + max(s - day, 0) / 3) for s in (max(t - 2, 0), t)])[0]


# The model, the true parameters, the last time, the noise, and the observable as a function of the time and those.
CASES = {
    "ball": (
        "param g = 9 in [5, 15]\nparam e = 0.7 in [0.6, 0.95]\nstate h\nh'' = -g\nh(0) = 1\nh'(0) = 0\n"
        "when h < 0: h' = -e * h'\nobserve y = h",
        [9.81, 0.8],
        1.6,
        0.01,
        lambda t, *p: ball(t, 1, 0, *p),
    ),
    "thermostat": (
        "param k in [0.2, 0.5]\nparam low in [16, 20]\nstate x, on\nx' = k * if(on == 1, 30 - x, 10 - x)\non' = 0\n"
        "x(0) = 15\non(0) = 1\nwhen x > 22: on = 0\nwhen x < low: on = 1\nobserve y = x",
        [0.3, 18],
        7,
        0.1,
        lambda t, *p: thermostat(t, 15, True, *p),
    ),
    "infusion": (
        "param k, F, lag in [0.01, 2]\nstate x\nx' = -k * x\nx(0) = 0\ndose x += F * AMT after lag over AMT / RATE\n"
        "observe y = x",
        [0.3, 0.8, 0.4],
        8,
        1,
        lambda t, *p: infusions(t, 0, *p),
    ),
    "steady": (
        "input u\nparam on, off, total in [0.1, 5]\nstate free, bound\nfree -> bound: on * u * free\n"
        "bound -> free: off * bound\nfree(0) = total\nstart steady with u = 1\nobserve y = free",
        [0.7, 0.9, 2.5],
        2,
        0.003,
        lambda t, on, off, total: receptors(t, total, 0, on, off),
    ),
    "algebraic": (
        "param k in [0.1, 1]\nparam first in [2, 9]\nstate x, z\nx' = -k * z\n0 = z^2 - x\nx(0) = first\n"
        "at 1: x += 1\nobserve y = z^2",
        [0.5, 4],
        3,
        0.05,
        lambda t, k, first: root_of(t, first, 0, k),
    ),
    "threshold": (
        "param a, b in [0.1, 5]\nstate x\nx' = if(x < 1, a, b)\nx(0) = 0\nobserve y = x",
        [0.7, 2],
        3,
        0.05,
        lambda t, a, b: min(a * t, 1) + b * max(t - 1 / a, 0),
    ),
    "bolus": (
        "param k, F in [0.1, 2]\nstate x\nx' = -k * x\nx(0) = 0\nat 2 * i: x += 10 * F for i in 0..2\nobserve y = x",
        [0.5, 0.8],
        6,
        0.1,
        boluses,
    ),
    "delayed observable": (
        "param rate in [1, 9]\nparam day in [1, 9]\nstate x\nx' = if(t < day, rate, rate / 3)\nx(0) = 0\n"
        "history x = 0\nobserve y = x - x(t - 2)",
        [3, 4.6],
        9,
        0.1,
        weekly,
    ),
    "power of zero": (
        "param top, n in [0.5, 4]\nstate x, y\nx' = 1\ny' = top * x^n\nx(0) = 0\ny(0) = 0\nobserve y",
        [2, 1.7],
        2,
        0.03,
        hill,
    ),
}


def problem(name, further_times=()):
    """Give the model and the data, and the optimum of the closed form with its standard errors."""
    text, truth, until, noise, exact = CASES[name]
    times = np.append(np.linspace(0, until, 25), further_times)
    y = np.array([exact(t, *truth) for t in times]) + noise * np.random.default_rng(1).standard_normal(len(times))
    best = least_squares(lambda p: [exact(t, *p) for t in times] - y, truth, "3-point", xtol=1e-13, ftol=1e-13)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (len(y) - len(truth)))
    data = pd.DataFrame({"t": times, "y": y, "u": 3.0})
    return odeml.parse(text), pd.concat([DOSES, data]) if "AMT" in text else data, best.x, errors


def assert_agrees(result, values, errors, share=0.02):
    assert not result.warnings
    assert result.check["agrees"]
    assert (np.abs(result.parameters["value"] - values) < share * errors).all()
    assert result.parameters["stderr"].tolist() == pytest.approx(errors, rel=share)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_the_optimum_and_its_error_bars(name, method):
    model, data, values, errors = problem(name)
    assert_agrees(odeml.fit(model, data, method=method), values, errors)


@pytest.mark.parametrize("method", METHODS)
def test_a_measurement_of_the_steady_state(method, tmp_path):
    model, data, values, errors = problem("steady", [np.inf, np.inf])
    data.to_csv(tmp_path / "data.csv", index=False)
    result = odeml.fit(model, tmp_path / "data.csv", method=method)
    assert_agrees(result, values, errors)
    assert result.fitted.index[-1] == result.states.index[-1] == np.inf
    assert result.initial["value"]["free"] == pytest.approx(result.fitted["y"].iloc[0])


@pytest.mark.parametrize("method", ["ukf", "ekf", "enkf"])
@pytest.mark.parametrize("name", ["bolus", "infusion", "power of zero"])
def test_the_filters_take_known_times(name, method):
    model, data, _, _ = problem(name)
    options = {"fix": {"lag": 0.4}} if name == "infusion" else {}
    exact = odeml.fit(model, data, method="shooting", **options).parameters
    # An ensemble's answer is random, so its median over three seeds is judged.
    seeds = range(3 if method == "enkf" else 1)
    found = [odeml.fit(model, data, method=method, seed=seed, **options).parameters["value"] for seed in seeds]
    assert (np.abs(np.median(found, axis=0) - exact["value"]) <= 0.5 * exact["stderr"]).all()


def test_a_filter_names_the_methods_for_an_estimated_time():
    model, data, _, _ = problem("infusion")
    with pytest.raises(
        odeml.OptionError, match="cannot estimate the time of an event or a dose; use the method 'penalty'"
    ):
        odeml.fit(model, data, method="ukf")


def test_a_filter_steps_stiff_equations():
    model = odeml.parse(
        "param k in [0.1, 2]\nstate x, y\nx' = -k * x\ny' = 1e7 * (x - y)\nx(0) = 1\ny(0) = 0\nobserve y"
    )
    data = odeml.simulate(model, times=np.arange(1, 21) / 5, set={"k": 0.6}, noise=0.003, seed=1)
    assert odeml.fit(model, data, method="ekf").parameters["value"]["k"] == pytest.approx(0.6, rel=0.02)


def test_a_result_with_doses_is_saved_predicted_and_profiled(tmp_path):
    model, data, values, errors = problem("infusion")
    odeml.fit(model, data).save(tmp_path / "fit")
    result = odeml.load_result(tmp_path / "fit")
    later = pd.DataFrame({"t": [10, 14], "AMT": [100, np.nan], "RATE": [0, np.nan], "y": [np.nan, 1]})
    k, share, lag = values
    expected = infusions(14, 0, *values) + 100 * share * np.exp(-k * (4 - lag))
    assert result.predict(data=later)["x"].iloc[-1] == pytest.approx(expected, rel=1e-3)
    interval = odeml.profile(result, parameters="lag", jobs=1).table.loc["lag"]
    assert [interval["low"], interval["high"]] == pytest.approx(
        lag + errors[2] * np.array([-2.07, 2.07]), abs=0.3 * errors[2]
    )


def test_a_mesh_point_moves_with_a_changed_pyomo_model():
    model, data, values, _ = problem("infusion")
    formulated = odeml.formulate(model, data, method="constrained")
    formulated.pyomo.later = Constraint(expr=formulated.pyomo.param["lag"] == (lag := values[2] + 0.02))
    held = odeml.fit(model, data, method="shooting", fix={"lag": lag})
    assert formulated.solve().rss == pytest.approx(held.rss, rel=1e-6)


def test_the_states_have_a_row_before_and_after_each_jump():
    model, data, (_, share), _ = problem("bolus")
    for method in METHODS:
        assert np.diff(odeml.fit(model, data, method=method).states.loc[2.0, "x"]) == pytest.approx(
            [10 * share], rel=1e-3
        )


def test_every_new_word_as_a_name():
    names = "at, when, dose, start, steady, after, over, with, and, or, not, ceil"
    text = "".join(f"const {name} = 1\n" for name in names.split(", "))
    text += "param floor in [0, 5]\ninput mod\nstate x\nobserve x\nx' = -floor * x * mod(t - 1) * "
    text += names.replace(",", " *") + " * if(not < 2 and and > 0 or or < 0, 1, 0)"
    times = np.linspace(0, 3, 12)
    result = odeml.fit(odeml.parse(text), {"t": times, "x": np.exp(-0.7 * times), "mod": np.ones(12)})
    assert result.parameters["value"]["floor"] == pytest.approx(0.7, rel=1e-3)
    states = "".join(f"{name}' = -{name}\n{name} (0) = 1\n" for name in names.split(", "))
    assert (
        len(odeml.parse(f"state {names}\n{states}at 1: at += when\nwhen when < 1: dose = 0\nat -> dose: at").states)
        == 12
    )


def test_a_date_is_a_time_on_the_tables_clock():
    days = np.arange(0, 30, 2)
    data = {"date": pd.Timestamp("2020-03-01") + pd.to_timedelta(days, "D"), "x": np.minimum(days, 15) * 0.5}
    model = odeml.parse('param k\nstate x\nx\' = if(t < "2020-03-16", k, 0)\nobserve x')
    assert odeml.fit(model, pd.DataFrame(data)).parameters["value"]["k"] == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(odeml.DataError, match="needs a table whose times are dates"):
        odeml.fit(model, {"t": days, "x": data["x"]})


def test_a_value_known_after_the_first_row_does_not_stop_the_search():
    model = odeml.parse("param w in [0.5, 3]\nstate x\nx'' = -w^2 * x\nx(1) = 1\nobserve x")
    times = np.linspace(0, 60, 200)
    result = odeml.fit(model, {"t": times, "x": np.cos(1.3 * (times - 1))}, start="filter")
    assert result.parameters["value"]["w"] == pytest.approx(1.3, rel=1e-3)


# Each value with its standard error, where one is published, and the sum of squares.
PUBLISHED = {
    "doses": ({"ka": (1.486, None), "CL": (1.923, None), "V": (28.18, None)}, 27.402),
    "break_point": ({"k1": (0.3562, None), "k2": (0.02266, None), "tb": (5.153, 0.41)}, 13.586),
    "lag": ({"tlag": (0.613, 0.23)}, 3.3406),
    "robertson_dae": ({"a": (0.039646, None), "b": (10121, None), "c": (3.0033e7, None)}, None),
    "pendulum": ({"p": (9.966, 0.021)}, None),
}


@pytest.mark.skipif(not (SHARED.parent / "cases").is_dir(), reason="the cases are not in ../shared")
@pytest.mark.parametrize("method", ["penalty", *(pytest.param(m, marks=pytest.mark.slow) for m in METHODS[1:])])
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_cases(name, method):
    (expected, rss), case = PUBLISHED[name], SHARED.parent / "cases" / "fits" / name
    result = odeml.fit(case.with_suffix(".odeml"), case.with_suffix(".csv"), method=method)
    assert rss is None or result.rss == pytest.approx(rss, rel=1e-4)
    for parameter, (value, error) in expected.items():
        assert result.parameters["value"][parameter] == pytest.approx(value, rel=5e-4)
        assert error is None or result.parameters["stderr"][parameter] == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("condition", ["u > 0.5", "t >= 2"])
def test_an_event_on_a_node_fires_once(condition, method):
    text = (
        f"input u hold\nparam k, a in [0.1, 3]\nstate x\nx' = -k * x\nx(0) = 1\nwhen {condition}: x += a * u\nobserve x"
    )
    t = np.arange(9) / 2
    data = {"t": t, "u": 1.0 * (t >= 2), "x": np.exp(-t) + 2 * (t >= 2) * np.exp(2 - t)}
    result = odeml.fit(odeml.parse(text), data, method=method, nodes=2, set={"k": 0.8, "a": 1.5})
    assert result.parameters["value"].tolist() == pytest.approx([1, 2], rel=1e-5)
    assert result.check["agrees"]


@pytest.mark.parametrize("method", METHODS)
def test_the_size_of_an_event_that_never_happens_is_undetermined(method):
    model, data, _, _ = problem("bolus")
    result = odeml.fit(odeml.parse(model.text + "\nparam late in [1, 9]\nat 100: x += late"), data, method=method)
    assert [warning.code for warning in result.warnings] == ["unidentifiable"]
    assert result.parameters["stderr"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(("beyond", "warned"), [("b", True), ("a + b * (x - 1)", False)])
def test_a_smooth_grid_warns_of_a_jump_but_not_of_a_bend(beyond, warned):
    model = odeml.parse(CASES["threshold"][0].replace("a, b)", f"a, {beyond})"))
    data = odeml.simulate(model, until=3, dt=0.05, set={"a": 0.7, "b": 1.2}, noise=0.01, seed=1)
    result = odeml.fit(model, data, alpha=0.1, start="data")
    assert any("does not follow the switch" in warning.message for warning in result.warnings) == warned


def test_a_jump_is_not_taken_for_the_noise_of_its_column():
    text = "param k, r in [0.1, 3]\nstate a, b\na' = -k * a\nb' = a / 5 - r * b\na(0) = 0\nb(0) = 0\nat 2: a += 5\n"
    model = odeml.parse(text + "observe a\nobserve b")
    data = odeml.simulate(model, until=8, dt=0.25, noise=0.02, set={"k": 0.6, "r": 1}, seed=1)
    found, exact = (odeml.fit(model, data, method=method).parameters["stderr"] for method in METHODS[:2])
    assert found.tolist() == pytest.approx(exact.tolist(), rel=0.3)


@pytest.mark.parametrize("method", ["penalty", "ukf"])
def test_a_parameter_may_drift_between_doses(method):
    model = odeml.parse(
        "param k = 0.5 drift 0.02\nstate x\nx' = -k * x\nx(0) = 0\nat 3 * i: x += 5 for i in 0..4\nobserve x"
    )
    data, truth = odeml.simulate(model, until=15, dt=0.25, noise=0.03, seed=1, truth=True)
    states = (result := odeml.fit(model, data, method=method)).states
    assert np.interp(truth["t"], states.index, states["k"]) == pytest.approx(truth["k"], abs=0.05)
    assert result.check["agrees"]


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED.parent / "cases").is_dir(), reason="the cases are not in ../shared")
@pytest.mark.parametrize(
    ("method", "known_at", "rss", "capacity"),
    [*((method, -180, 4.155e-5, 20480) for method in METHODS), ("constrained", 0, 9.703e-5, 25703)],
)
def test_the_battery(method, known_at, rss, capacity):
    """The published optimum has the states at 0 in the first row. Held at t = 0, the closed form has the other."""
    case = SHARED.parent / "cases" / "fits" / "battery"
    model = odeml.parse(case.with_suffix(".odeml").read_text().replace("(0)", f"({known_at})"))
    result = odeml.fit(model, case.with_suffix(".csv"), method=method)
    assert (result.rss, result.parameters["value"]["C1"]) == pytest.approx((rss, capacity), rel=5e-4)
