"""Steps found by iterating, and steps that are corrected, against dense algebra and SciPy."""

import numpy as np
import pyomo.core as pyo
import pytest
from scipy.optimize import least_squares

from odeml.compiler.program import Program
from odeml.solvers import lm, steps
from odeml.solvers.banded import BorderedFactor
from odeml.solvers.conjugate import conjugate_gradients
from odeml.solvers.monitor import Monitor

N_STATES = 8
N_TIMES = 12
NONE = np.empty(0, int)


def ring_residuals(x, p):
    """Euler steps of Lorenz-96, and a measurement of every state."""
    measured = np.random.default_rng(0).normal(size=(N_TIMES, N_STATES))
    residuals = [x[n, i] - measured[n, i] for n, i in np.ndindex(N_TIMES, N_STATES)]
    for n, i in np.ndindex(N_TIMES - 1, N_STATES):
        slope = x[n, (i - 1) % N_STATES] * (x[n, (i + 1) % N_STATES] - x[n, (i - 2) % N_STATES]) - x[n, i] + p
        residuals.append(3 * (x[n + 1, i] - x[n, i] - 0.1 * slope))
    return residuals


@pytest.fixture(scope="module")
def ring():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N_TIMES), range(N_STATES), initialize=0.5)
    m.p = pyo.Var(initialize=1.0)
    m.objective = pyo.Objective(expr=sum(residual**2 for residual in ring_residuals(m.x, m.p)))
    return Program(m)


@pytest.fixture
def factorisations(monkeypatch):
    """Let this small band count as wide, and as dear, and list its factorisations."""
    monkeypatch.setattr(steps, "TUNING", steps.Tuning(iteration_work=10, row_work=0, entry_work=0, tolerance=1e-12))
    made = []
    factor = BorderedFactor.factor
    monkeypatch.setattr(BorderedFactor, "factor", lambda *arguments: made.append(factor(*arguments)))
    return made


def dense_step(program, x, held):
    jacobian = program.squares.jacobian(x).toarray()[:, ~held]
    step = np.zeros(program.n)
    step[~held] = np.linalg.solve(jacobian.T @ jacobian + 0.01 * np.eye((~held).sum()), np.ones((~held).sum()))
    return step


def step_by(solver, program, x, held, limits=None):
    solver.set_matrix(program.linearize(x).matrix, np.full(program.n, 0.01), held)
    return solver.solve(np.ones(program.n), limits)


def test_conjugate_gradients_solve_or_give_up():
    right = np.ones(50)
    sizes = np.linspace(1, 30, 50)
    assert conjugate_gradients(sizes.__mul__, np.copy, right, 1e-12, 100) == pytest.approx(1 / sizes, rel=1e-5)
    assert conjugate_gradients(sizes.__mul__, np.copy, right, 1e-12, 6) is None
    assert conjugate_gradients((sizes - 20).__mul__, np.copy, right, 1e-12, 100) is None
    assert not conjugate_gradients(sizes.__mul__, np.copy, 0 * right, 1e-12, 100).any()


def test_separate_chains_need_no_factorisation(ring, factorisations):
    rng = np.random.default_rng(1)
    x = rng.normal(size=ring.n)
    held = rng.random(ring.n) < 0.1
    solver = steps.StepSolver(ring.linearize(x).matrix, N_STATES, 1)
    assert step_by(solver, ring, x, held) == pytest.approx(dense_step(ring, x, held), abs=1e-5)
    assert not factorisations


def test_iterations_that_fail_give_way_and_are_tried_ever_more_rarely(ring, factorisations, monkeypatch):
    tries = []
    monkeypatch.setattr(steps, "conjugate_gradients", lambda *_: tries.append(len(factorisations)))
    x = ring.variables.read()
    held = np.zeros(ring.n, bool)
    solver = steps.StepSolver(ring.linearize(x).matrix, N_STATES, 1)
    for _ in range(12):
        assert step_by(solver, ring, x, held) == pytest.approx(dense_step(ring, x, held))
    assert tries == [0, 2, 5, 10]


def test_a_step_beyond_a_limit_is_left_to_the_factorisation(ring, factorisations):
    x = ring.variables.read()
    held = np.zeros(ring.n, bool)
    upper = np.full(ring.n, np.inf)
    upper[-1] = dense_step(ring, x, held)[-1] / 2
    solver = steps.StepSolver(ring.linearize(x).matrix, N_STATES, 1)
    assert step_by(solver, ring, x, held, (np.full(ring.n, -np.inf), upper))[-1] == pytest.approx(upper[-1])
    assert solver.was_limited


@pytest.mark.parametrize("iterations_work", [True, False])
def test_the_optimum_is_scipys_even_if_iterations_find_nothing(ring, factorisations, monkeypatch, iterations_work):
    if not iterations_work:
        monkeypatch.setattr(steps, "conjugate_gradients", lambda *_: np.zeros(ring.n))
    x = ring.variables.read()
    outcome = lm.LevenbergMarquardt(ring, Monitor(), NONE, NONE, 1, N_STATES).solve(x, 1e-12, 100)
    expected = least_squares(lambda x: ring_residuals(x[:-1].reshape(N_TIMES, -1), x[-1]), x, ftol=1e-12)
    assert outcome.converged
    assert outcome.x == pytest.approx(expected.x, abs=1e-4)
    if iterations_work:
        assert 1 <= len(factorisations) < outcome.iterations / 2


def test_repeated_corrections_follow_a_curved_valley_in_fewer_steps(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: -0.6, 1: 0.8})
    m.objective = pyo.Objective(
        expr=1e6 * (m.x[0] ** 2 + m.x[1] ** 2 - 1) ** 2 + (m.x[0] - 0.8) ** 2 + (m.x[1] - 0.6) ** 2
    )
    program = Program(m)

    def solved():
        return lm.LevenbergMarquardt(program, Monitor(), NONE, NONE, 1).solve(program.variables.read(), 1e-10, 200)

    repeated = solved()
    monkeypatch.setattr(lm, "MOST_CORRECTIONS", 1)
    assert repeated.x == pytest.approx([0.8, 0.6])
    assert repeated.iterations < solved().iterations
