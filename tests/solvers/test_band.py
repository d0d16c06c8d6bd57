"""The band's factorisation, and borders with variables of their own in each section, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pyomo.core as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse

from odeml.compiler.program import Program
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.band_factors import BandFactor, NotPositiveDefinite
from odeml.solvers.banded import BorderedFactor
from odeml.solvers.covariance import BandedInverse
from odeml.solvers.lm import LevenbergMarquardt
from odeml.solvers.monitor import Monitor
from odeml.solvers.nullspace import allowed_directions
from odeml.solvers.sparse_lu import solver_for


def random_band(n, bandwidth, density=1.0):
    rng = np.random.default_rng(n)
    offsets = np.arange(min(bandwidth, n - 1) + 1)
    diagonals = rng.normal(size=(len(offsets), n)) * (rng.random((len(offsets), n)) < density) / len(offsets)
    diagonals[0] = 4
    lower = sparse.dia_array((diagonals, -offsets), (n, n)).toarray()
    return SimpleNamespace(offsets=offsets, diagonals=diagonals, n_band=n), lower + np.tril(lower, -1).T


@given(st.integers(1, 150), st.integers(0, 60), st.sampled_from([0.05, 1.0]))
def test_solves_and_inverse_match_the_dense_ones(n, bandwidth, density):
    matrix, dense = random_band(n, bandwidth, density)
    rng, factor = np.random.default_rng(0), BandFactor(matrix)
    held, shift, right = rng.random(n) < 0.1, rng.random(n), rng.normal(size=(3, n))
    dense = (dense + np.diag(shift)) * np.outer(~held, ~held) + np.diag(held)
    factor.factor(matrix, shift, held)
    inverse, chosen = np.linalg.inv(dense), n // 2 + rng.permutation(min(bandwidth + 1, n - n // 2))
    assert factor.backward(factor.forward(right)) == pytest.approx(right @ inverse)
    diagonal, joint = factor.inverse(chosen)
    assert diagonal == pytest.approx(inverse.diagonal())
    assert joint == pytest.approx(inverse[np.ix_(chosen, chosen)])


@pytest.mark.parametrize(("n", "bandwidth"), [(1, 0), (7, 6), (514, 9), (1030, 600)])
def test_the_product_with_a_band_is_the_dense_one(n, bandwidth):
    matrix, dense = random_band(n, bandwidth)
    x = np.random.default_rng(0).normal(size=n)
    assert BorderedMatrix.band_times(matrix, x) == pytest.approx(dense @ x)


def test_two_threads_give_the_same_bits_and_the_same_refusal():
    matrix, dense = random_band(1500, 200)
    right, nothing, found = np.ones((1, 1500)), np.zeros(1500, bool), []
    for jobs in 1, 2:
        (factor := BandFactor(matrix, jobs)).factor(matrix, np.zeros(1500), nothing)
        found.append(factor.backward(factor.forward(right)))
        with pytest.raises(NotPositiveDefinite):
            factor.factor(matrix, -5.0 * (np.arange(1500) == 700), nothing)
    assert (found[0] == found[1]).all()
    assert found[0] @ dense == pytest.approx(right)


def sections(seed, n=30, size=6):
    """Chains with two shared parameters and up to two of their own, of which one sets the chain's first value."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(n), range(size), initialize=lambda *_: rng.normal())
    m.shared = pyo.Var(range(2), initialize=0.8)
    m.own = pyo.Var(range(2), range(n), initialize=lambda *_: rng.uniform(0.5, 1))
    m.known, terms = pyo.ConstraintList(), [m.own[0, 0] - m.own[0, 1], m.own[1, 2] * m.shared[0]]
    for e in range(n):
        m.known.add(m.x[e, 0] == m.own[0, e] ** 2 * m.shared[1])
        terms += [m.x[e, k] - rng.normal() for k in range(size)]
        terms += [m.x[e, k + 1] - m.own[e % 5 > 0, e] * pyo.sin(m.x[e, k]) - m.shared[k % 2] for k in range(size - 1)]
    m.objective = pyo.Objective(expr=sum(term**2 for term in terms))
    program = Program(m)
    x = program.complete(program.variables.read())
    held = program.held | (rng.random(program.n) < 0.1) & (np.arange(program.n) >= program.n_band)
    held[program.defined] = True
    steps = 1e-6 * np.eye(program.n)[~held]
    moves = np.array([program.complete(x + step) - program.complete(x - step) for step in steps]).T / 2e-6
    return program, x, held, moves


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_variables_of_one_section_share_lines_and_give_the_dense_answers(seed):
    program, x, held, moves = sections(seed)
    assert program.layout.partition.n_sections == 30
    assert program.layout.n_lines < program.layout.partition.n_border / 4
    jacobian, linear = program.squares.jacobian(x) @ moves, program.linearize(x)
    normal, free = jacobian.T @ jacobian, np.flatnonzero(~held)
    assert linear.gradient[free] == pytest.approx(jacobian.T @ program.residuals(x), abs=1e-7)
    (factor := BorderedFactor(linear.matrix)).factor(linear.matrix, np.ones(program.n), held)
    step = factor.solve(linear.gradient)
    assert step[free] == pytest.approx(np.linalg.solve(normal + np.eye(len(free)), linear.gradient[free]), abs=1e-7)
    assert linear.matrix.dot(step)[free] == pytest.approx(normal @ step[free], abs=1e-6)

    chosen, expected = np.arange(program.n_band, program.n), moves @ np.linalg.inv(normal) @ moves.T
    inverse = BandedInverse(program, x, held, np.zeros((0, program.n)))
    covariance = inverse.covariance(chosen, np.arange(5), np.ones(program.n))
    assert covariance.variances == pytest.approx(expected.diagonal(), rel=1e-6)
    assert covariance.joint == pytest.approx(expected[np.ix_(chosen, chosen)], rel=1e-6, abs=1e-9)


def test_the_hessian_of_sections_is_put_in_its_places():
    program, x, _, _ = sections(0)
    lower = sparse.coo_array((program.hessian(x, 1.0, np.zeros(30)), program.hessian_pattern()), (program.n,) * 2)
    step = 1e-6 * np.random.default_rng(0).normal(size=program.n)
    change = (program.cost_gradient(x + step) - program.cost_gradient(x - step)) / 2
    assert (lower + sparse.tril(lower, -1).T) @ step == pytest.approx(change, rel=1e-5, abs=1e-12)


@settings(max_examples=20)
@given(st.integers(1, 30) | st.just(80), st.integers(0, 2), st.booleans())
@example(80, 1, False)
@example(3, 1, False)
@example(3, 1, True)
def test_allowed_directions_are_an_orthonormal_null_space(n, n_restricted, repeats_a_row):
    rng = np.random.default_rng(n)
    inner = sparse.block_diag([rng.normal(size=(4, 4 + e % 3)) for e in range(n)])
    outer = sparse.hstack([rng.normal(size=(4 * n, 2)), sparse.block_diag([rng.normal(size=(4, 1)) for _ in range(n)])])
    constraints = sparse.csr_array(sparse.block_array([[inner, outer], [None, rng.normal(size=(n_restricted, n + 2))]]))
    stated = sparse.csr_array(sparse.vstack([constraints, 2 * constraints[[0]]])) if repeats_a_row else constraints
    basis = allowed_directions(stated, inner.shape[1])[:]
    assert basis.T @ basis == pytest.approx(np.eye(constraints.shape[1] - constraints.shape[0]), abs=1e-9)
    assert np.abs(constraints @ basis).max() < 1e-9


@pytest.mark.parametrize(("value", "expected"), [(1.0, True), (1.1, False), (0.0, False)])
def test_the_exact_hessian_tells_a_minimum_from_a_slope_and_from_a_saddle(value, expected):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var([0, 1], initialize=value), pyo.Var(initialize=value)
    m.objective = pyo.Objective(expr=(m.x[0] * m.p - 1) ** 2 + 0.1 * (m.x[0] - m.p) ** 2 + (m.x[1] - m.p) ** 2)
    program, none = Program(m), np.empty(0, int)
    solver = LevenbergMarquardt(program, Monitor(), none, none, 1)
    assert solver.is_minimum(program.variables.read(), 1e-8) == expected


def test_dense_rows_are_set_aside_and_the_solution_is_the_same():
    rng, n = np.random.default_rng(0), 400
    inner, border = sparse.diags_array([1.0, -3.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)), rng.normal(size=(n, 3))
    matrix, right = sparse.block_array([[inner, border], [border.T, np.eye(3)]], format="csc"), rng.normal(size=n + 3)
    assert solver_for(matrix)(right) == pytest.approx(np.linalg.solve(matrix.toarray(), right))


@pytest.mark.parametrize("growth", [0.99, 1.0, 1.024, 1.03, 1.04, 1.3])
def test_allowed_directions_where_the_first_state_is_known(growth):
    n = 500
    steps = sparse.eye_array(n) - growth * sparse.eye_array(n, k=-1)
    constraints = sparse.csr_array(sparse.hstack([steps, 0.01 * np.random.default_rng(0).normal(size=(n, 3))]))
    basis = allowed_directions(constraints, n)[:]
    expected = np.linalg.svd(constraints.toarray())[2][n:].T
    assert np.abs(basis @ basis.T - expected @ expected.T).max() < 1e-7
