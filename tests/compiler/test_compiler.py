"""The compiler against Pyomo's own evaluation and against finite differences."""

import numpy as np
import pyomo.core as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from odeml.compiler.program import Program
from odeml.formulation.templates import Family, Rows, item, set_cost, set_equations
from odeml.solvers.band_factors import SparseFactor
from odeml.solvers.banded import BorderedFactor

# Each is smooth for all real arguments.
UNARY = [
    pyo.sin,
    pyo.cos,
    pyo.tanh,
    pyo.atan,
    lambda a: -a,
    lambda a: pyo.sin(a) ** 3,
    lambda a: pyo.exp(pyo.cos(a)),
    lambda a: pyo.log(2 + pyo.sin(a)),
    lambda a: pyo.log10(2 + pyo.sin(a)),
    lambda a: pyo.sqrt(1 + a**2),
    lambda a: pyo.asin(pyo.sin(a) / 2) + pyo.acos(pyo.cos(a) / 3),
    lambda a: pyo.tan(pyo.sin(a)) + pyo.sinh(pyo.cos(a)) * pyo.cosh(pyo.sin(a)),
    lambda a: abs(pyo.sin(a) - 2),
    lambda a: a * pyo.floor(2.5 + pyo.sin(a) / 3) / pyo.ceil(2.5 + pyo.cos(a) / 3),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + pyo.cos(b)),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
    lambda a, b: pyo.Expr_if(pyo.sin(a) <= 2, b, a),
]
LEAVES = [
    lambda m, n: item(m.x, n, "a"),
    lambda m, n: item(m.x, n + 1, "b"),
    lambda m, n: item(m.x, n - 1, "a"),
    lambda m, n: item(m.x, item(m.shuffled, n), "a"),
    lambda m, n: item(m.x, n, "b") * item(m.data, n),
    lambda m, n: m.p[0],
    lambda m, n: m.p[1] * m.weight,
]
rules = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(lambda f, a: lambda m, n: f(a(m, n)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: lambda m, n: f(a(m, n), b(m, n)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)
# Short families are gathered by index; long ones work on slices.
sizes = st.sampled_from([5, 205])


def build(residual, equation, size):
    rng = np.random.default_rng(size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), ["a", "b"], initialize=lambda *_: rng.uniform(-1, 1))
    m.p = pyo.Var([0, 1], initialize=lambda *_: rng.uniform(0.5, 1))
    m.data = pyo.Param(range(size), initialize=lambda *_: rng.normal())
    m.shuffled = pyo.Param(range(size), initialize=dict(enumerate(rng.permutation(size).tolist())))
    m.weight = pyo.Param(initialize=0.7, mutable=True)
    rows = Rows(range(1, size - 1))
    m.cost = pyo.Expression([0])
    set_cost(m.cost[0], [(m.weight, Family(rows, lambda n: residual(m, n)))])
    m.objective = pyo.Objective(expr=m.cost[0] + equation(m, 2))
    m.equations = pyo.Constraint(pyo.Any)
    set_equations(m.equations, [("e", Family(rows, lambda n: equation(m, n)))])
    return m


def slope(function, x, direction, h=1e-5):
    return (function(x + h * direction) - function(x - h * direction)) / (2 * h)


@given(rules, rules, sizes)
def test_values_match_pyomo(residual, equation, size):
    m = build(residual, equation, size)
    program = Program(m)
    m.weight = 1.3
    program.refresh()
    x = program.variables.read()
    assert program.cost(x) == pytest.approx(pyo.value(m.objective), rel=1e-11, abs=1e-12)
    expected = [pyo.value(row.body) for row in m.equations.values()]
    assert program.constraints.values(x) == pytest.approx(expected, rel=1e-11, abs=1e-12)
    assert Program(m).cost(x) == pytest.approx(program.cost(x)), "looking at the model must not change it"


@given(rules, rules, sizes)
def test_derivatives_match_finite_differences(residual, equation, size):
    program = Program(build(residual, equation, size))
    rng, x = np.random.default_rng(1), program.variables.read()
    direction, multipliers = rng.normal(size=program.n), rng.normal(size=program.constraints.n_rows)
    close = {"rel": 1e-5, "abs": 1e-5}
    assert program.cost_gradient(x) @ direction == pytest.approx(slope(program.cost, x, direction), **close)
    for stack in program.squares, program.constraints:
        assert stack.jacobian(x) @ direction == pytest.approx(slope(stack.values, x, direction), **close)

    def lagrangian_gradient(x):
        return 0.5 * program.cost_gradient(x) + multipliers @ program.constraints.jacobian(x)

    lower = sparse.coo_array((program.hessian(x, 0.5, multipliers), program.hessian_pattern()), (program.n,) * 2)
    product = (lower + sparse.tril(lower, -1).T) @ direction
    assert product == pytest.approx(slope(lagrangian_gradient, x, direction), **close)


@given(rules, sizes, st.booleans())
def test_factorisations_solve_the_normal_equations(residual, size, general):
    program = Program(build(residual, LEAVES[0], size))
    rng, x = np.random.default_rng(2), program.variables.read()
    jacobian, matrix = program.squares.jacobian(x).toarray(), program.linearize(x).matrix
    held, right = rng.random(program.n) < 0.2, rng.normal(size=program.n)
    factor = BorderedFactor(matrix)
    if general:
        factor.inner = SparseFactor()
    factor.factor(matrix, np.ones(program.n), held)
    free = jacobian[:, ~held]
    expected = np.linalg.solve(free.T @ free + np.eye(free.shape[1]), right[~held])
    assert factor.solve(right)[~held] == pytest.approx(expected, abs=1e-8)


def test_what_is_kept_for_a_point_follows_the_weights_and_the_point():
    m = build(lambda m, n: pyo.sin(LEAVES[0](m, n) * LEAVES[6](m, n)), LEAVES[0], 5)
    program = Program(m)
    x = program.variables.read()
    for weight, shift in (0.7, 0.0), (1.3, 0.0), (1.3, 0.1):
        program.linearize(x, exact=True)
        if weight != m.weight.value:
            m.weight = weight
            program.refresh()
        x += shift
        linear = program.linearize(x)
        fresh = Program(m)
        assert program.residuals(x) == pytest.approx(fresh.residuals(x))
        assert linear.gradient == pytest.approx(fresh.linearize(x).gradient)
        assert linear.matrix.dot(x) == pytest.approx(fresh.linearize(x).matrix.dot(x))
