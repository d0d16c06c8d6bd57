"""Shooting through delayed observables, inputs and states, against closed forms and finite differences."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import odeml
from odeml.api.fitting import read_task
from odeml.dynamics.runs.integration import Accuracy, Integration
from odeml.estimators.collocation import MeshRefiner
from odeml.estimators.phases import phased_constraints
from odeml.estimators.run import Run
from odeml.estimators.shooting.ability import can_shoot_singly
from odeml.estimators.shooting.fit import Shooting
from odeml.estimators.shooting.single import SingleShooting
from odeml.problem.grids import sample_grids
from odeml.solvers.monitor import Outcome
from tests.support import codes, noise, values

TIMES = np.arange(1, 13) / 2
DRIVE = {"t": np.arange(-2.0, 9), "u": np.random.default_rng(1).uniform(0, 1, 11)}
HEAD = "param k = 0.6 in [0, 3]\nparam a = 1.7 in [0, 5]\nstate x\nx(0) = a\n"
TAU = "param tau = 0.37 in [0.1, 0.45]\n"
SHIFT = "param tau = -0.37 in [-1, 1]\n"
MODELS = {
    "observed state": "x' = -k * x\nobserve y = x(t - 0.5) - x",
    "observed by an unknown delay": TAU + "x' = -k * x\nobserve y = x * x(t - tau)",
    "observed history": TAU + "history x = a * exp(k * t)\nx' = -k * x\nobserve y = x(t - 3 * tau)",
    "delayed noise": "x' = -k * x\nobserve y = x ~ normal(0.2 * x(t - 0.3))",
    "before a dose": "start steady\nx' = a - k * x\nat 0: x += 1\nobserve y = x - x(t - 1.2)",
    "observed input": SHIFT + "input u\nx' = -k * x\nobserve y = x * u(t - tau)",
    "known delay of an input": "input u\nx' = u(t + 0.8) - k * x\nobserve y = x",
    "input": SHIFT + "input u\nx' = u(t - tau) * tau - k * x\nobserve y = x + u(t - tau)",
    "held input": TAU + "input u hold\nx' = u(t - tau) - k * x * u\nobserve y = x",
    "state": TAU + "history x = k\nx' = -k * x(t - tau)\nobserve y = x",
}


def posed(name, **options):
    model = odeml.parse(HEAD + MODELS[name])
    data = {"t": TIMES, "y": np.exp(-TIMES / 3)}
    given = {"input": DRIVE} if model.inputs else {}
    return read_task(model, data, given | options), data, given


@pytest.mark.parametrize("name", MODELS)
def test_cost_and_gradient_are_those_of_the_score(name):
    task, data, given = posed(name)
    shooting = SingleShooting(task, {"y": 1.0})

    def cost(at):
        settings = dict(zip(task.model.parameter_names, at))
        return -2 * odeml.score(task.model, data, set=settings, **given).log_likelihood

    assert can_shoot_singly(task)
    point = shooting.evaluate(task.starts, Accuracy(), np.abs(task.starts))
    slopes = [(cost(task.starts + step) - cost(task.starts - step)) / 2e-5 for step in 1e-5 * np.eye(shooting.n)]
    assert 2 * point.gradient == pytest.approx(slopes, rel=1e-3, abs=1e-3)
    assert shooting.cost_of(shooting.reading(task.starts)) == pytest.approx(point.cost, rel=1e-12)
    other = shooting.evaluate(1.1 * task.starts, Accuracy())
    assert other.cost - point.cost == pytest.approx(cost(1.1 * task.starts) - cost(task.starts), abs=1e-5)


@pytest.mark.parametrize("name", ["observed by an unknown delay", "observed history", "input"])
def test_the_jacobian_over_several_nodes(name):
    task = posed(name, nodes=3)[0]
    start = SingleShooting(task, {"y": 1.0}).as_start(task.starts, sample_grids(task), Accuracy())
    problem = Shooting(task, Run(), start, Accuracy(1e-11))

    def both(x):
        at = problem.evaluate(x)
        return np.append(at.residuals, at.constraints)

    x = problem.first
    expected = np.transpose([(both(x + step) - both(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])
    at = problem.evaluate(x)
    assert np.vstack([at.jacobian.toarray(), at.constraint_jacobian.toarray()]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("lines", "is_estimated"),
    [
        ("x' = -k * x\nobserve y = x(t - 0.5002)", False),
        ("x' = -k * x\nobserve y = x(t - 0.6)", True),
        ("param tau = 0.2 in [0, 1]\nx' = -k * x\nobserve y = x(t - tau)", True),
        ("x' = -k * x(t - 0.2)\nobserve y = x", True),
    ],
)
def test_which_pasts_are_estimated(lines, is_estimated):
    task = read_task(odeml.parse(HEAD + lines), {"t": TIMES, "y": TIMES}, {})
    assert bool(task.estimated_pasts) == is_estimated
    assert can_shoot_singly(task) != is_estimated


WEEKLY = "param r in [0, 1]\nparam i0 in [0.1, 50]\nstate I, C\nI' = r * I\nC' = I\nI(0) = i0\nC(0) = 0\n"
WEEKLY += "observe cases = C - C(t - 7)"
DAYS = 7.0 * np.arange(1, 9)


def weekly(r, i0):
    return i0 / r * (np.exp(r * DAYS) - np.exp(r * (DAYS - 7)))


CASES = {"t": DAYS, "cases": weekly(0.03, 5) + noise(8, 4)}


def best_weekly():
    return least_squares(lambda p: weekly(*p) - CASES["cases"], [0.03, 5], xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "constrained"}, {"method": "constrained", "dt": 3}, {"method": "shooting", "nodes": 3}],
    ids=str,
)
def test_the_first_week_needs_no_past(options):
    result = odeml.fit(odeml.parse(WEEKLY), CASES, jobs=1, **options)
    best = best_weekly()
    assert list(values(result).values()) == pytest.approx(best.x, rel=1e-3)
    assert result.check["rss"] == pytest.approx(2 * best.cost, rel=1e-3)
    assert result.n_parameters == 3
    assert "not_a_solution" not in codes(result)


def test_nor_does_it_on_an_even_grid_that_misses_the_samples():
    exact = {"t": DAYS, "cases": weekly(0.03, 5)}
    result = odeml.fit(odeml.parse(WEEKLY), exact, jobs=1, alpha=[0.5, 1e-2], dt=0.3, set={"r": 0.04, "i0": 4})
    assert values(result) == pytest.approx({"r": 0.03, "i0": 5}, rel=1e-3)
    assert result.n_parameters == 3


def test_constraints_around_a_shot_agree_with_it():
    task = read_task(odeml.parse(WEEKLY), CASES, {"method": "constrained"})
    best = best_weekly()
    start = SingleShooting(task, {"cases": 1.0}).as_start(1.01 * best.x, sample_grids(task), Accuracy())
    refiner = MeshRefiner(task, Run())
    solution = refiner.solve_again(phased_constraints(task, refiner.settings, start, 1))
    assert solution.parameters == pytest.approx(best.x, rel=1e-5)
    assert solution.fitted[:, 0] == pytest.approx(weekly(*best.x), rel=1e-5)


SHIFTED = "param g in [0, 5]\nparam tau in [-1, 1]\ninput u\nstate x\nx' = g * u(t - tau)\nx(0) = 0\nobserve x"
RAMP = {"t": [-5, 2, 4, 20], "u": [0, 0, 1, 1]}


def ramp_response(t, g, tau):
    return g * ((t - tau - 2).clip(0) ** 2 - (t - tau - 4).clip(0) ** 2) / 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "shooting"},
        {"method": "constrained", "dt": 0.1, "set": {"g": 1, "tau": -0.2}},
        {"alpha": [0.5, 1e-2], "dt": 0.05, "set": {"g": 1, "tau": -0.2}},
    ],
    ids=str,
)
def test_an_input_may_come_early(options):
    measured = ramp_response(TIMES, 2, -0.43) + noise(12, 0.01)
    best = least_squares(lambda p: ramp_response(TIMES, *p) - measured, [2, -0.4]).x
    result = odeml.fit(odeml.parse(SHIFTED), {"t": TIMES, "x": measured}, input=RAMP, jobs=1, **options)
    assert list(values(result).values()) == pytest.approx(best, abs=3e-3)
    ahead = result.predict(until=8, input=RAMP)
    assert ahead["x"].to_numpy() == pytest.approx(ramp_response(ahead.index.to_numpy(), *best), abs=0.03)


def test_simulating_an_early_input():
    data = odeml.simulate(odeml.parse(SHIFTED), input=RAMP, times=TIMES, set={"g": 2, "tau": -0.43})
    assert data["x"].to_numpy() == pytest.approx(ramp_response(TIMES, 2, -0.43), abs=1e-7)


def test_a_state_cannot_come_early():
    model = odeml.parse("param tau in [-3, 1]\nstate x\nx' = -x(t - tau)\nhistory x = 1\nx(0) = 1\nobserve x")
    data = {"t": TIMES, "x": TIMES}
    with pytest.raises(odeml.OptionError, match="the delay of the state x is -1, but cannot be negative; bound"):
        odeml.fit(model, data)
    shooting = SingleShooting(read_task(model, data, {"set": {"tau": 0.5}}), {"x": 1.0})
    with pytest.raises(odeml.NumericalError, match="cannot be negative"):
        shooting.evaluate(np.array([-0.1]), Accuracy())


def test_an_interrupted_fit_integrates_once_and_without_slopes(monkeypatch):
    task = read_task(odeml.parse(WEEKLY), CASES, {"nodes": 1})
    best = best_weekly()
    start = SingleShooting(task, {"cases": 1.0}).as_start(best.x, sample_grids(task), Accuracy())
    widths = []
    integrate = Integration.run

    def counted(self, *arguments, **keywords):
        found = integrate(self, *arguments, **keywords)
        widths.append(found.shape[2])
        return found

    monkeypatch.setattr(Integration, "run", counted)
    run = Run()
    run.monitor.interrupt()
    solution = Shooting(task, run, start).fit(True, Outcome(best.x, 0.0, 1))
    assert widths == [1]
    assert solution.reason == "it was interrupted"
    assert solution.cost == pytest.approx(2 * best.cost, rel=1e-6)
