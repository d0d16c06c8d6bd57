"""The Pyomo model is the problem that is solved."""

import io

import pyomo.environ as pyo
import pytest

import odeml
from tests.support import bundled, values

CASES = {"even grid": {"alpha": [0.9, 0.1], "dt": 0.25}, "automatic": {}, "constrained": {"method": "constrained"}}


@pytest.fixture(params=CASES.values(), ids=CASES)
def problem(request):
    return odeml.formulate(bundled("sir"), odeml.simulate(bundled("sir")), **request.param)


def test_the_plain_copy_has_the_reported_cost_and_writes_nl(problem, tmp_path):
    result = problem.solve()
    plain = problem.to_pyomo()
    assert pyo.value(plain.objective) == pytest.approx(result.cost, rel=1e-10)
    plain.write(str(tmp_path / "fit.nl"))
    assert (tmp_path / "fit.nl").read_text().startswith("g")


def test_looking_does_not_change_the_answer(problem):
    before = problem.solve()
    problem.pyomo.pprint(ostream=io.StringIO())
    assert pyo.value(problem.pyomo.objective) == pytest.approx(before.cost, rel=1e-10)
    assert problem.solve().cost == pytest.approx(before.cost, rel=1e-7)


def test_an_added_constraint_holds(problem):
    free, m = problem.solve(), problem.pyomo
    limit = sum(values(free).values()) - 0.1
    m.mine = pyo.Constraint(expr=m.param["beta"] + m.param["gamma"] <= limit)
    result = problem.solve()
    assert sum(values(result).values()) == pytest.approx(limit, abs=1e-6)
    assert result.cost > free.cost


def test_a_fixed_or_bounded_variable_holds(problem):
    problem.pyomo.param["gamma"].fix(0.4)
    problem.pyomo.param["beta"].setub(1.6)
    result = problem.solve()
    assert values(result) == pytest.approx({"beta": 1.6, "gamma": 0.4}, abs=1e-6)
    assert result.parameters.loc["gamma", "fixed"]
    assert result.parameters.loc["beta", "on_bound"]
