"""IPOPT through each of the two libraries that carry it."""

import signal
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import odeml
from odeml.compiler.program import Program
from odeml.solvers import ipopt
from odeml.solvers.monitor import Monitor
from tests.support import DECAY, decay_data, values


@pytest.fixture(params=["cyipopt", "casadi"], autouse=True)
def library(request, monkeypatch):
    if request.param == "cyipopt":
        pytest.importorskip("cyipopt")
    else:
        monkeypatch.setitem(sys.modules, "cyipopt", None)
        monkeypatch.delitem(sys.modules, "odeml.solvers.ipopt.via_cyipopt", raising=False)
    ipopt._library.cache_clear()
    assert ipopt._library().__module__.endswith(request.param)
    yield
    ipopt._library.cache_clear()


def solve(model, warm=False):
    program = Program(model)
    x = program.variables.read()
    settings = {"typical_cost": 1.0, "tolerance": 1e-9, "max_iterations": 300, "warm": warm}
    return ipopt.solve_with_ipopt(program, Monitor(), x, scale=np.ones(len(x)), **settings)


def test_hock_and_schittkowskis_problem_71(capfd):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.objective = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    outcome = solve(m)
    assert outcome.converged
    assert outcome.x == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("options", [{"method": "constrained"}, {"solver": "ipopt", "refine": False}], ids=str)
def test_an_added_constraint_gives_the_closed_form(options):
    t, model = np.arange(1.0, 9), odeml.parse("param a, b\nstate x\nx' = a + 2 * b * t\nx(0) = 0\nobserve x")
    x = t + 0.5 * t**2 + 0.01 * np.cos(5 * t)
    problem = odeml.formulate(model, {"t": t, "x": x}, **options)
    assert problem.solve().converged
    m = problem.pyomo
    m.mine = pyo.Constraint(expr=m.param["a"] + m.param["b"] <= 1.49)
    b = (x - 1.49 * t) @ (t**2 - t) / ((t**2 - t) @ (t**2 - t))
    assert values(problem.solve()) == pytest.approx({"a": 1.49 - b, "b": b}, rel=1e-5)


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [(Program, "hessian", MemoryError), (Program, "cost_gradient", KeyboardInterrupt), (Monitor, "report", OSError)],
)
def test_an_exception_in_a_callback_reaches_the_user(monkeypatch, capfd, owner, name, error):
    def fail(*_):
        raise error("as itself")

    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(error, match="as itself"):
        odeml.fit(odeml.parse(DECAY), decay_data(), method="constrained")
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer of the processor's time")
def test_what_a_signal_raises_inside_ipopt_reaches_the_caller(monkeypatch, capfd):
    def interrupt(*_):
        raise KeyboardInterrupt

    def start_timer(_, iteration, cost):
        if iteration == 0 and not signal.getitimer(signal.ITIMER_VIRTUAL)[0]:
            signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3)

    # Most of the time goes to IPOPT's factorisations, so the handler usually runs as a callback begins.
    t = np.linspace(0, 4, 140)
    problem = odeml.formulate(odeml.parse(DECAY), {"t": t, "x": 4 * np.exp(-t)}, method="constrained", start="data")
    program = Program(problem.pyomo)
    x = 3 * program.variables.read()
    settings = {"typical_cost": 1.0, "tolerance": 1e-9, "max_iterations": 300, "warm": False}
    monkeypatch.setattr(Monitor, "report", start_timer)
    before = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                [ipopt.solve_with_ipopt(program, Monitor(), x, scale=np.ones(len(x)), **settings) for _ in range(50)]
        assert signal.getsignal(signal.SIGVTALRM) is interrupt
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert capfd.readouterr() == ("", "")


def test_a_stop_on_a_slope_is_not_convergence():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=2.0)
    # Beside so large a constant, the cost seems to have stopped changing after a few steps.
    m.objective = pyo.Objective(expr=1e15 + (m.x - 9) ** 4)
    outcome = solve(m, warm=True)
    assert outcome.x[0] < 8
    assert "still has a slope" in outcome.reason


def test_a_redundant_equation_does_no_harm():
    model = odeml.parse("param a, b in [0, 5]\nstate x\nx' = b - a * x\nx(0) = 4\nobserve x")
    problem = odeml.formulate(model, decay_data(), method="constrained")
    m = problem.pyomo
    m.param["a"].fix(0.7), m.param["b"].fix(0.25)
    m.mine = pyo.Constraint(expr=m.param["a"] + m.param["b"] == 0.95)
    result = problem.solve()
    assert result.converged
    assert result.states["x"].iloc[-1] == pytest.approx(0.25 / 0.7 + (4 - 0.25 / 0.7) * np.exp(-2.8), rel=1e-5)
