"""Real experiments with known optima, from bounds alone and with the default method."""

import pytest

import odeml
from tests.support import codes, shared, values

slow = pytest.mark.slow
# The sum of squares, the values, and the warnings that must be among those given.
CASES = {
    "two_pools": (4.3627, {}, []),
    "break_point_tanh": (13.586, {"k1": 0.3562, "k2": 0.02266, "tb": 5.153}, []),
    "lag": (3.3406, {"tlag": 0.613}, ["other_optimum"]),
    "lag_as_delay": (3.3406, {"tlag": 0.613}, ["other_optimum"]),
    "rat43": (8786.404908, {"b2": 5.277125, "b3": 0.7596294, "b4": 1.279248}, []),
    "monod": (None, {}, ["unidentifiable"]),
    "wrong_seed": (None, {}, ["poor_fit"]),
    "outlier": (None, {}, ["outlier"]),
    "seir": (28461, {"delta": 0.1373, "eps": -0.2422, "theta": 1.682}, []),
    "building": (13.534, {}, ["poor_fit"]),
    "dead_time": (84.756, {"dead": 13.91}, ["poor_fit"]),
    "spectra": (0.0111084, {"k1": 1.9905, "k2": 0.20127}, []),
}
LONG = ("lag_as_delay", "seir", "building", "dead_time", "spectra")


def fit(name, **options):
    return odeml.fit(shared(f"../cases/fits/{name}.odeml"), shared(f"../cases/fits/{name}.csv"), jobs=1, **options)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (name in LONG)) for name in CASES])
def test_the_optimum_and_the_warnings(name):
    (rss, expected, warned), result = CASES[name], fit(name)
    assert rss is None or (result.rss, result.check["rss"]) == pytest.approx((rss, rss), rel=2e-4)
    assert {key: values(result)[key] for key in expected} == pytest.approx(expected, rel=2e-3)
    assert set(warned) <= set(codes(result))


def test_a_value_far_below_its_upper_bound_is_not_on_its_lower():
    result = fit("arrhenius", group="run", data_weight=1)
    assert result.rss == pytest.approx(0.20891, rel=1e-4) and "on_bound" not in codes(result)
    assert result.parameters["stderr"][["E1", "E2"]].tolist() == pytest.approx([2.0, 3.3], rel=0.03)


@slow
def test_a_value_that_ipopt_leaves_just_inside_its_bound():
    result = fit("methanol", method="constrained")
    assert result.rss == pytest.approx(9.02229e-3, rel=1e-5) and codes(result) == ["on_bound"]


@slow
@pytest.mark.parametrize(
    ("name", "group", "height"),
    [
        ("first_week", None, -136.905),
        ("first_week_alarm", None, -173.137),
        ("ebola", None, -304.568),
        ("diazinon", "tank", -131.800),
        ("guts_empty", "conc", -23.244),
    ],
)
def test_counts_that_look_back(name, group, height):
    result = fit(name, group=group)
    assert result.log_likelihood == pytest.approx(height, abs=2e-3)
    assert not {"not_a_solution", "search_unsure"} & set(codes(result))


@slow
@pytest.mark.parametrize(("name", "group", "rss"), [("bli", "conc", 0.13958), ("many_decays", "g", 39.9464)])
def test_many_samples_or_many_experiments(name, group, rss):
    assert fit(name, group=group).rss == pytest.approx(rss, rel=1e-4)


@slow
def test_an_input_that_is_shifted_either_way():
    result = fit("pet_shift", input=shared("../cases/fits/pet_blood.csv"))
    assert (result.rss, values(result)["shift"]) == pytest.approx((1.41728, 0.0833), rel=1e-3)


def series(name):
    return odeml.fit(shared(f"series/{name}/model.odeml"), shared(f"series/{name}/train.csv"), jobs=1)


@slow
@pytest.mark.parametrize(("name", "rss"), [("tanks", 71.246), ("herg", 7.9154)])
def test_a_real_series_gets_its_likeliest_solution_and_no_doubt_of_the_search(name, rss):
    result = series(name)
    assert (result.rss, result.check["rss"]) == pytest.approx((rss, rss), rel=1e-4)
    assert "poor_fit" in codes(result) and "search_unsure" not in codes(result)


@slow
def test_a_real_double_pendulum_gets_the_soft_fit_that_its_builders_found():
    found = values(series("double_pendulum"))
    published = {"B": 0.49135, "J": 0.55685, "G1": 58.962, "G2": 27.903}
    assert {name: found[name] for name in published} == pytest.approx(published, rel=0.003)


@slow
def test_a_drive_with_friction():
    assert values(fit("drive")) == pytest.approx({"M": 95.11, "Fv": 203.5, "Fc": 20.39, "off": -3.16}, rel=0.05)


@slow
@pytest.mark.parametrize(("name", "height"), [("Boehm", -138.222), ("Bruno", 46.6882), ("Crauste", -190.965)])
def test_a_petab_problem_from_bounds_alone(name, height):
    problem = next(shared("petab/benchmark").glob(f"{name}*/*.yaml"))
    assert odeml.fit(problem, ignore_starts=True, jobs=1).log_likelihood > height - 0.1
