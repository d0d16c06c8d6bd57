"""Which fit is the result, and how it is finished. The truth is SciPy's least squares over a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import curve_fit, minimize

import odeml
from odeml.errors import NumericalError
from odeml.methods.penalty.problem import PenaltyProblem
from odeml.problem.start import Path
from tests.support import DECAY, bundled, bundled_text, codes, decay_data, noise, retuned, values

EXACT_METHODS = ["penalty", "constrained", "shooting"]


def decay(t, k, first):
    return first * np.exp(-k * t)


def best_decay(data):
    best = curve_fit(decay, data["t"], data["x"], [1, 4], xtol=1e-14, ftol=1e-14)[0]
    return best[0], np.sum((decay(data["t"], *best) - data["x"]) ** 2)


def wrong_decay(n):
    t = np.linspace(0, 4, n)
    return {"t": t, "x": 4 / (1 + t) ** 1.5 + noise(n, 0.01)}


@pytest.mark.parametrize(("n", "options"), [(40, {}), (200, {}), (200, {"start": "data"})], ids=str)
def test_a_wrong_model_gets_its_likeliest_solution_with_the_model_error_beside_it(n, options):
    data = wrong_decay(n)
    result = odeml.fit(odeml.parse(DECAY), data, jobs=1, **options)
    rate, rss = best_decay(data)
    assert (values(result)["k"], result.rss) == pytest.approx((rate, rss), rel=1e-4)
    assert codes(result) == ["poor_fit"] and result.check["agrees"]
    soft = result.details["soft_fit"]
    assert soft["rss"] < result.rss / 10 and "that of a soft fit" in repr(result)
    # The true slope less the soft fit's equation.
    track = result.tracks[0]
    missing = -6 / (1 + track.times) ** 2.5 + soft["parameters"]["k"] * 4 / (1 + track.times) ** 1.5
    assert np.corrcoef(track.model_error[:, 0], missing)[0, 1] > 0.8


def test_a_long_driven_series_with_a_wrong_model_gets_its_likeliest_solution():
    t = np.linspace(0, 60, 300)
    text = "param k, g in [0.1, 5]\nstate x\nx' = g * sin(t) - k * x\nx(0) = 0\nobserve x"

    def response(t, k, g):
        return g * (k * np.sin(t) - np.cos(t) + np.exp(-k * t)) / (1 + k**2)

    data = {"t": t, "x": response(t, 1, 2) + 0.1 * np.sin(0.3 * t) + noise(300, 0.01)}
    result = odeml.fit(odeml.parse(text), data, jobs=1)
    assert list(values(result).values()) == pytest.approx(curve_fit(response, t, data["x"], [1, 2])[0], rel=1e-4)
    assert codes(result) == ["poor_fit"] and result.details["search"][0]["kind"] == "attempt"


def test_a_wrong_map_gets_its_likeliest_solution():
    t = np.arange(80.0)
    data = {"t": t, "x": 4 / (1 + t / 20) ** 1.5 + noise(80, 0.005)}
    result = odeml.fit(odeml.parse("param a in [0, 1]\nstate x\nnext x = a * x\nobserve x"), data, jobs=1)
    best = curve_fit(lambda t, a, first: first * a**t, t, data["x"], [0.95, 4])[0]
    assert values(result)["a"] == pytest.approx(best[0], rel=1e-4) and codes(result) == ["poor_fit"]


def test_chaos_with_a_wrong_model_gets_a_soft_fit_and_says_why():
    forced = bundled_text("lorenz63").replace("- beta * z", "- beta * z + 0.6 * x")
    data = odeml.simulate(odeml.parse(forced), noise=0.05)
    result = odeml.fit(bundled("lorenz63"), data, jobs=1)
    assert values(result) == pytest.approx({"sigma": 10, "rho": 46, "beta": 2.67}, rel=0.1)
    assert any("chaos leaves no single solution" in warning.message for warning in result.warnings)
    assert result.rss < 1e-3 * data["x"].var() * result.n_data and "soft_fit" not in result.details


JUMP = "param k, r in [0.1, 3]\nstate a, b\na' = -k * a\nb' = a / 5 - r * b\na(0) = 0\nb(0) = 0\nat 2: a += 5\n"


def test_the_fall_back_to_shooting_weighs_the_columns_as_the_pyomo_model_does(monkeypatch):
    model = odeml.parse(JUMP + "observe a\nobserve b")
    data = odeml.simulate(model, until=8, dt=0.25, noise=0.02, set={"k": 0.6, "r": 1}, seed=1)
    plain = odeml.fit(model, data, method="constrained").parameters
    retuned(monkeypatch, "methods.finishing.pipeline", most_work=0.0)
    result = odeml.fit(model, data)
    assert result.parameters["stderr"].tolist() == pytest.approx(plain["stderr"].tolist(), rel=0.3)
    assert result.details["finished_by"] == "shooting"
    assert "the Pyomo model would be too large, so the fit was finished by shooting" in repr(result)


@pytest.mark.parametrize("n", [11, 30, 300])
def test_columns_of_a_wrong_model_are_weighed_by_their_own_residuals(n):
    t = np.linspace(0, 4, n)
    data = {"t": t, "a": 4 * np.exp(-0.7 * t) + noise(n, 0.02), "b": 4 / (1 + t) + noise(n, 0.02, 1)}
    result = odeml.fit(odeml.parse(DECAY.replace("observe x", "observe a = x\nobserve b = x")), data, jobs=1)

    def cost(p):
        return sum(n / 2 * np.log(2 * np.pi * np.e * np.mean((decay(t, *p) - data[c]) ** 2)) for c in "ab")

    assert result.log_likelihood == pytest.approx(-minimize(cost, [0.7, 4], method="Nelder-Mead").fun, abs=0.002)


@pytest.mark.parametrize(("method", "solver"), [("penalty", "lm"), ("constrained", "ipopt")])
def test_after_shots_the_pyomo_model_finishes_the_fit(method, solver):
    result = odeml.fit(odeml.parse(DECAY), decay_data(), method=method, jobs=1)
    solvers = [stage["solver"] for stage in result.stages]
    assert solvers[:3] == ["start", "trust-region", solver]
    assert "finished_by" not in result.details


def spoil_the_pyomo_model(monkeypatch, spoiled):
    solve = PenaltyProblem.solve
    monkeypatch.setattr(PenaltyProblem, "solve", lambda problem: spoiled(solve(problem)))


def at_a_worse_solution(solution):
    """The same as a solver that has converged to another, worse minimum: an exact solution with a larger rate."""
    (track,) = solution.tracks
    rate = 1.005 * solution.parameters[0]
    states = decay(track.times, rate, track.states[0, 0])[:, None]
    fitted = Path(track.times, states).at(solution.task.dataset.times)
    return replace(solution, parameters=np.array([rate]), tracks=[replace(track, states=states, fitted=fitted)])


def off_the_equations(solution):
    (track,) = solution.tracks
    return replace(solution, tracks=[replace(track, fitted=solution.task.dataset.column("x")[:, None])])


def failing(solution):
    raise NumericalError("a matrix is singular")


SPOILERS = [
    (at_a_worse_solution, "in log likelihood below the search's best"),
    (off_the_equations, "no solution of the equations"),
    (lambda solution: replace(solution, reason="it gave up"), "stopped, since it gave up"),
    (failing, "since a matrix is singular"),
]


@pytest.mark.parametrize(("spoiled", "reason"), SPOILERS)
def test_the_result_is_never_worse_than_the_searchs_best(monkeypatch, spoiled, reason):
    spoil_the_pyomo_model(monkeypatch, spoiled)
    result = odeml.fit(odeml.parse(DECAY), decay_data(), jobs=1)
    assert (values(result)["k"], result.rss) == pytest.approx(best_decay(decay_data()), rel=1e-6)
    assert result.converged and result.method == "penalty" and result.settings["alpha"] is None
    assert reason in result.details["fell_back_because"]
    assert repr(result).splitlines()[0].endswith("the penalty fit converged (finished by shooting)")


def test_a_stiffer_cost_is_tried_before_shooting(monkeypatch):
    spoil_the_pyomo_model(monkeypatch, lambda s: at_a_worse_solution(s) if s.settings["alpha"][0] > 1e-8 else s)
    result = odeml.fit(odeml.parse(DECAY), decay_data(), jobs=1)
    assert "finished_by" not in result.details and result.settings["alpha"][0] < 1e-8


@pytest.mark.parametrize("method", ["penalty", "constrained"])
def test_ipopt_by_name_runs_however_large_the_model_is(monkeypatch, method):
    retuned(monkeypatch, "methods.finishing.pipeline", most_work=0.0)
    result = odeml.fit(odeml.parse(DECAY), decay_data(), method=method, solver="ipopt", jobs=1)
    assert "ipopt" in [stage["solver"] for stage in result.stages] and "finished_by" not in result.details


@pytest.mark.parametrize(("spoiled", "reason"), SPOILERS)
def test_ipopt_by_name_fails_with_the_reason(monkeypatch, spoiled, reason):
    spoil_the_pyomo_model(monkeypatch, spoiled)
    try:
        result = odeml.fit(odeml.parse(DECAY), decay_data(), solver="ipopt", jobs=1)
    except NumericalError as error:
        assert spoiled is failing and reason in str(error) and "without --solver ipopt" in str(error)
    else:
        assert not result.converged and reason in result.warnings[0].message and "finished_by" not in result.details


def test_a_dead_time_is_found_and_its_error_bar_is_not_taken_from_a_grid():
    t = np.linspace(0, 40, 81)
    text = "param tau in [0.5, 20]\nparam dead in [0, 10]\ninput u hold\nstate x\n"
    text += "x' = (u(t - dead) - x) / tau\nx(0) = 0\nobserve x"

    def step(t, tau, dead):
        return 1 - np.exp(-np.maximum(t - 5 - dead, 0) / tau)

    data = {"t": t, "u": 1.0 * (t >= 5), "x": step(t, 6, 3.2) + noise(81, 0.01)}
    best, covariance = curve_fit(step, t, data["x"], [6, 3.2])
    result = odeml.fit(odeml.parse(text), data, jobs=1)
    assert result.parameters["value"].tolist() == pytest.approx(best, rel=1e-4)
    assert result.parameters["stderr"].tolist() == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-2)
    assert result.details["finished_by"] == "shooting" and codes(result) == []


def test_a_small_ripple_on_a_large_trend_is_searched_for():
    text = "param q in [0, 20]\nparam a in [0, 5]\nparam w in [1, 6]\nstate x\n"
    text += "x' = q + a * sin(w * t)\nx(0) = 0\nobserve x"
    t = np.linspace(0, 20, 200)
    data = {"t": t, "x": 10 * t + (1 - np.cos(3.7 * t)) / 3.7 + noise(200, 0.02)}
    for seed in range(3):
        assert values(odeml.fit(odeml.parse(text), data, seed=seed, jobs=1))["w"] == pytest.approx(3.7, rel=0.01)


def test_a_chosen_grid_that_keeps_a_fit_from_the_solution_says_so():
    t = np.linspace(0, 40, 81)
    text = "param tau in [0.5, 20]\nparam dead in [0, 10]\ninput u hold\nstate x\n"
    text += "x' = (u(t - dead) - x) / tau\nx(0) = 0\nobserve x"
    data = {"t": t, "u": 1.0 * (t >= 5), "x": 1 - np.exp(-np.maximum(t - 8.2, 0) / 3) + noise(81, 0.002)}
    result = odeml.fit(odeml.parse(text), data, dt=0.5, jobs=1)
    assert any("below a solution of the equations" in warning.message for warning in result.warnings)
    assert codes(odeml.fit(odeml.parse(DECAY), decay_data(), dt=0.05, jobs=1)) == []


def test_a_method_without_a_pyomo_model_says_that_ipopt_did_not_run():
    assert codes(odeml.fit(odeml.parse(DECAY), decay_data(), method="shooting", solver="ipopt", jobs=1)) == ["unused"]


def test_ipopt_by_name_also_finishes_a_soft_fit_and_is_its_only_solver():
    model = bundled("lorenz63")
    result = odeml.fit(model, odeml.simulate(model), solver="ipopt", no_refine=True, jobs=1)
    assert {stage["solver"] for stage in result.stages} == {"ipopt"} and result.converged


def test_a_value_known_at_a_later_time_is_met_on_pyomo_and_nearly_met_by_the_fall_back(monkeypatch):
    model = odeml.parse("param k in [0, 5]\nstate y, x\ny' = -y\nx' = -k * x\nx(2) = 1\nobserve z = x + y")
    t = np.linspace(0, 4, 21)
    data = {"t": t, "z": np.exp(-0.3 * (t - 2)) + 2 * np.exp(-t) + noise(21, 0.01)}
    exact = odeml.fit(model, data, jobs=1)
    retuned(monkeypatch, "methods.finishing.pipeline", most_work=0.0)
    near = odeml.fit(model, data, jobs=1)
    assert "finished_by" not in exact.details and near.details["nearly_met"] == ["x(2)"]
    assert values(near) == pytest.approx(values(exact), rel=1e-2) and near.parameters["stderr"]["k"] > 0


def coasting():
    """Give a body that friction slows, its data, and the standard errors of k, x(0) and x'(0) from its closed form."""

    def position(t, k, first, speed):
        return first + speed * (1 - np.exp(-k * t)) / k

    t = np.linspace(0, 3, 100)
    data = {"t": t, "x": position(t, 1, 1, 1) + noise(len(t), 1e-3)}
    covariance = curve_fit(position, t, data["x"], [1, 1, 1])[1]
    return odeml.parse("param k in [0.01, 5]\nstate x\nx'' = -k * x'\nobserve x"), data, np.sqrt(covariance.diagonal())


def errors_of(result):
    return np.append(result.parameters["stderr"], result.initial["stderr"])


@pytest.mark.parametrize("alpha", [1e-7, 1e-12])
def test_error_bars_that_rounding_spoils_are_not_given_in_silence(alpha):
    model, data, errors = coasting()
    result = odeml.fit(model, data, alpha=alpha, grid="radau", solver="lm", jobs=1)
    is_right = errors_of(result) == pytest.approx(errors, rel=0.02)
    assert is_right == (alpha == 1e-7)
    assert ("rounding" in codes(result)) == (not is_right)


def test_shooting_finishes_a_fit_whose_error_bars_rounding_spoils(monkeypatch):
    model, data, errors = coasting()
    monkeypatch.setattr("odeml.methods.penalty.STIFFNESSES", (1e13,))
    result = odeml.fit(model, data, solver="lm", jobs=1)
    assert result.details["fell_back_because"] == "rounding spoils the Pyomo model's error bars"
    assert errors_of(result) == pytest.approx(errors, rel=1e-3)
    assert codes(result) == []
