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
    "building": (None, {}, ["poor_fit", "not_a_solution"]),
}
LONG = ("lag_as_delay", "seir", "building")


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
def test_a_drive_with_friction():
    assert values(fit("drive")) == pytest.approx({"M": 95.11, "Fv": 203.5, "Fc": 20.39, "off": -3.16}, rel=0.05)


@slow
@pytest.mark.parametrize(("name", "height"), [("Boehm", -138.222), ("Bruno", 46.6882), ("Crauste", -190.965)])
def test_a_petab_problem_from_bounds_alone(name, height):
    problem = next(shared("petab/benchmark").glob(f"{name}*/*.yaml"))
    assert odeml.fit(problem, ignore_starts=True, jobs=1).log_likelihood > height - 0.1
