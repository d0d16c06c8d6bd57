"""The default method, from bounds alone, on few points. The truth is SciPy's least squares over a closed form."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import odeml
from tests.support import codes, noise, retuned, values

POOLS = (
    "param k1 {0}\nparam k2 {0}\nparam A {0}\nparam B {0}\nstate a, b\n"
    "a' = -k1 * a\nb' = -k2 * b\na(0) = A\nb(0) = B\nobserve y = a + b\n"
)
TIMES = np.array([0, 0.5, 1, 2, 4, 8, 16, 32, 64.0])


def two_pools(t, k1, k2, a, b):
    return a * np.exp(-k1 * t) + b * np.exp(-k2 * t)


def pools_data(time_unit=1.0):
    return {"t": TIMES / time_unit, "y": two_pools(TIMES, 0.9, 0.04, 70, 30) + noise(9, 0.5)}


def least_squares(curve, data, start):
    found = curve_fit(curve, data["t"], data["y"], start, xtol=1e-14, ftol=1e-14)[0]
    return found, float(np.sum((curve(data["t"], *found) - data["y"]) ** 2))


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
@pytest.mark.parametrize(("bounds", "unit"), [("in [0, 100]", 1), ("in [0, 1e12]", 1), ("in [0, 1e12]", 1e4), ("", 1)])
def test_two_pools_whatever_the_bounds(bounds, unit, method):
    data = pools_data(unit)
    best, rss = least_squares(two_pools, data, [0.9 * unit, 0.04 * unit, 70, 30])
    result = odeml.fit(odeml.parse(POOLS.format(bounds)), data, method=method, jobs=1)
    assert (result.rss, result.check["rss"]) == pytest.approx((rss, rss), rel=1e-4)
    assert sorted([values(result)["k1"], values(result)["k2"]]) == pytest.approx(sorted(best[:2]), rel=1e-3)
    assert codes(result) == ["other_optimum"]


def test_both_optima_of_an_absorption_are_listed():
    text = "param ka, ke log in [0.01, 10]\nparam D in [1, 1000]\nstate g, c\ng' = -ka * g\nc' = ka * g - ke * c\n"
    t = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
    data = {"t": t, "c": 20 * 1.2 * (np.exp(-0.2 * t) - np.exp(-1.2 * t)) + noise(10, 0.2)}
    result = odeml.fit(odeml.parse(text + "g(0) = D\nc(0) = 0\nobserve c"), data, jobs=1)
    first, second = (result.minima.iloc[k] for k in range(2))
    assert codes(result) == ["other_optimum"]
    assert (first["ka"], first["ke"]) == pytest.approx((second["ke"], second["ka"]), rel=0.01)
    narrowed = odeml.parse(text.replace("1000", "50") + "g(0) = D\nc(0) = 0\nobserve c")
    assert codes(odeml.fit(narrowed, data, jobs=1)) == []


def test_the_answer_is_the_same_on_any_number_of_cores(monkeypatch):
    retuned(monkeypatch, "search.local.shots", worth_parallel=0.0)
    retuned(monkeypatch, "search.stopping", quiet_shots=150)
    alone, together = (odeml.fit(odeml.parse(POOLS.format("in [0, 100]")), pools_data(), jobs=n) for n in (1, 2))
    assert values(alone) == values(together) and alone.details["search"] == together.details["search"]


def test_a_search_that_is_cut_short_says_so_and_does_not_blame_the_data(monkeypatch):
    retuned(monkeypatch, "search.loop", work=-1.0)
    result = odeml.fit(odeml.parse(POOLS.format("= 1 in [0, 100]")), pools_data(), jobs=1)
    assert "search_unsure" in codes(result)
    assert not any("measure more" in warning.message for warning in result.warnings)


def test_a_fit_that_is_out_of_time_is_no_worse_than_its_start():
    model = odeml.parse(POOLS.format("in [0, 100]"))
    start = {"k1": 0.8, "k2": 0.05, "A": 65, "B": 33}
    result = odeml.fit(model, pools_data(), set=start, time_limit=1e-9, jobs=1)
    assert result.rss <= odeml.score(model, pools_data(), set=start).rss * (1 + 1e-6)
    assert {"not_converged", "search_unsure"} <= set(codes(result))


def test_starts_can_be_ignored():
    fits = [
        odeml.fit(odeml.parse(POOLS.format(f"{start} in [0, 100]")), pools_data(), ignore_starts=True, jobs=1)
        for start in ("", "= 3", "= 77")
    ]
    assert fits[0].details["search"] == fits[1].details["search"] == fits[2].details["search"]


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
@pytest.mark.parametrize("upper", [10, 1e12])
def test_on_bound_does_not_depend_on_the_width_of_the_bounds(upper, method):
    model = odeml.parse(f"param k, c in [0, {upper}]\nstate x\nx' = c - k * x\nobserve x")
    t = np.linspace(0, 8, 12)
    for level, is_on_bound in (1.0, False), (-0.3, True):
        result = odeml.fit(model, {"t": t, "x": level + 5 * np.exp(-0.7 * t) + noise(12, 0.02)}, method=method, jobs=1)
        assert result.parameters["on_bound"].to_dict() == {"k": False, "c": is_on_bound}


def test_stiff_kinetics_over_ten_decades():
    text = "param a, b, c log in [1e-4, 1e8]\nstate x, y, z\nx' = -a * x + b * y * z\n"
    text += "y' = a * x - b * y * z - c * y^2\nz' = c * y^2\nx(0) = 1\ny(0) = 0\nz(0) = 0\n"
    model, truth = odeml.parse(text + "observe x ~ lognormal(0.02)\nobserve y ~ lognormal(0.02)"), [0.04, 1e4, 3e7]
    data = odeml.simulate(model, times=np.geomspace(1e-4, 1e4, 13), set=dict(zip("abc", truth)))
    result = odeml.fit(model, data, jobs=1)
    assert result.log_likelihood >= odeml.score(model, data, set=dict(zip("abc", truth))).log_likelihood
    assert list(values(result).values()) == pytest.approx(truth, rel=0.1) and codes(result) == []


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
def test_the_best_fit_presses_on_the_bound_of_a_state(method):
    def logistic(t, r, first, last):
        """The solution from `first` that is at `last` at t = 9."""
        top = (1 - np.exp(-9 * r)) / (1 / last - np.exp(-9 * r) / first)
        return top / (1 + (top / first - 1) * np.exp(-r * t))

    data = {"t": np.arange(10.0), "y": logistic(np.arange(10.0), 1, 2, 104) + noise(10, 1)}
    rss = least_squares(lambda t, r, first: logistic(t, r, first, 100), data, [1, 2])[1]
    model = odeml.parse("param r, K in [0, 1000]\nstate x in [0, 100]\nx' = r * x * (1 - x / K)\nobserve y = x")
    result = odeml.fit(model, data, method=method, jobs=1)
    assert result.rss == pytest.approx(rss, rel=0.01) and "on_bound" in codes(result)


@pytest.mark.parametrize("bounds", ["in [0, 1000]", ""])
def test_a_rate_of_encounter_in_a_large_population(bounds):
    text = f"param b, g {bounds}\nstate S, I\nS' = -b * S * I\nI' = b * S * I - g * I\nS(0) = 1e7\nI(0) = 10\n"
    model, truth = odeml.parse(text + "observe y = I / 1e4 ~ poisson"), {"b": 2e-7, "g": 0.5}
    result = odeml.fit(model, odeml.simulate(model, times=np.arange(1.0, 20, 2), set=truth), jobs=1)
    assert values(result) == pytest.approx(truth, rel=0.1)
