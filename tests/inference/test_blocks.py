"""With many experiments the covariance is kept by blocks. All that comes of it must be what the whole matrix gives."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import odeml
from odeml.analysis.diagnosis import parameter_hessian
from odeml.analysis.study.keys import fingerprint
from odeml.basics import blocked
from odeml.basics.blocked import Blocked
from odeml.inference.spectrum import largest_axes, least_eigenvalue
from odeml.solvers import nullspace
from odeml.solvers.covariance import reduced_hessian, whiten
from odeml.solvers.tall import triangle_of

N = 42
CHAIN = """
param level = 0.5
param k = 1 in [0.1, 5] log per experiment
param b = 0.7
state x, y
x' = -k * (x - level)
y' = x - b * y
derive ratio = k / b
observe x
"""
MODELS = {
    "one noise": CHAIN + "y(0) = 0",
    "two noises": CHAIN + "observe y",
    "a stated noise": "param sd = 0.05\n" + CHAIN + "observe y ~ normal(sd)",
    "all shared": CHAIN.replace(" per experiment", "") + "observe y",
    "none shared": "param k = 1 per experiment\nstate x\nx' = -k * (x - 0.5)\nderive half = 0.69 / k\nobserve x",
    "a prior": CHAIN.replace("b = 0.7", "b = 0.7 ~ normal(0.7, 0.01)") + "observe y",
    "a bound": CHAIN.replace("[0.1, 5]", "[0.95, 5]") + "observe y",
    "a known end": CHAIN + "observe y\nx(4) = 0.54",
    "a bound on a state": CHAIN.replace("state x, y", "state x in [0, 2.52]\nstate y") + "observe y",
    "a state unseen": CHAIN,
    "flat in each": "param a = 1 per experiment\n" + CHAIN.replace("-k *", "-a * k *") + "observe y",
    "nearly flat": CHAIN.replace("observe x", "param c = 1\nobserve x = x + c * (1 + 1e-3 * t^3)") + "observe y",
    "flat in all": "param c = 1\n" + CHAIN.replace("b * y", "b * c * y") + "observe y",
}
METHODS = {
    "penalty": {"alpha": 1e-2, "grid": "radau", "dt": 0.5, "solver": "lm"},
    "constrained": {"method": "constrained"},
    "shooting": {"method": "shooting", "nodes": 2},
    "one node": {"method": "shooting", "nodes": 1},
    "ekf": {"method": "ekf", "process_noise": 1e-3, "sweeps": 2},
}
QUICK = [("two noises", "penalty"), ("two noises", "one node"), ("two noises", "ekf")]


@cache
def table():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 4, 9)
    k = rng.uniform(0.9, 1.1, (N, 1))
    x = 0.5 + 2 * np.exp(-k * t)
    y = 0.5 / 0.7 * (1 - np.exp(-0.7 * t)) + 2 * (np.exp(-k * t) - np.exp(-0.7 * t)) / (0.7 - k)
    columns = {"x": rng.normal(x, 0.02).ravel(), "y": rng.normal(y, 0.05).ravel()}
    return pd.DataFrame({"t": np.tile(t, N), "run": np.repeat(np.arange(N), len(t)), **columns})


@cache
def fitted(model, method, most_whole):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocked, "MOST_WHOLE", most_whole)
        # These fits are small enough for the dense null space, which has no blocks.
        patch.setattr(nullspace, "MOST_DENSE_UNKNOWNS", most_whole)
        return odeml.fit(odeml.parse(MODELS[model]), table(), group="run", start="data", **METHODS[method])


@pytest.fixture
def few_are_many(monkeypatch):
    monkeypatch.setattr(blocked, "MOST_WHOLE", 20)


def cases():
    slow = [(model, method) for model in MODELS for method in METHODS if (model, method) not in QUICK]
    return QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in slow if case != ("a known end", "ekf")]


@pytest.mark.parametrize(("model", "method"), cases())
def test_blocks_give_what_the_whole_matrix_gives(model, method):
    found = fitted(model, method, 20)
    expected = fitted(model, method, 1000)
    assert isinstance(found._correlations, Blocked)
    assert not isinstance(expected._correlations, Blocked)
    # With three shared parameters, a filter's blocks of the Hessian would save too little room.
    is_whole = model == "all shared" or (method == "ekf" and model in ("nearly flat", "flat in all"))
    assert is_whole or isinstance(found.details["curvature"]["hessian"], dict)
    for name in ("parameters", "initial", "derived", "states_stderr"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(found.correlation, expected.correlation, atol=1e-5)
    hessian = parameter_hessian(expected).to_numpy()
    np.testing.assert_allclose(parameter_hessian(found), hessian, rtol=1e-5, atol=1e-9 * hessian.max())
    assert found.warnings == expected.warnings


@pytest.mark.slow
def test_separate_segments_of_many_experiments_give_the_same_by_blocks(monkeypatch):
    model = odeml.parse("param k = 1\nstate x\nx' = -k * (x - 0.5)\nobserve x")
    options = {"group": "run", "start": "data", "method": "shooting", "segments": 2, "separate": True}
    expected = odeml.fit(model, table(), **options)
    monkeypatch.setattr(blocked, "MOST_WHOLE", 20)
    found = odeml.fit(model, table(), **options)
    assert isinstance(found._correlations, Blocked)
    np.testing.assert_allclose(found.correlation, expected.correlation)
    pd.testing.assert_frame_equal(found.initial, expected.initial)


def test_a_result_by_blocks_is_saved_and_used_without_the_square(tmp_path, monkeypatch):
    result = fitted("two noises", "one node", 20)
    expected = fitted("two noises", "one node", 1000)
    to_array = Blocked.toarray

    def only_small(matrix):
        assert matrix.shape[0] < N
        return to_array(matrix)

    with monkeypatch.context() as patch:
        patch.setattr(Blocked, "toarray", only_small)
        patch.setattr("odeml.report.storage._draw_figures", lambda *_: {})
        result.save(tmp_path)
        loaded = odeml.load_result(tmp_path)
        drawn = loaded.plot("correlation").axes[0].images[0].get_array()
        bands = loaded.predict(until=5, dt=1, bands="covariance")
    assert np.asarray(drawn) == pytest.approx(expected.correlations[: len(drawn), : len(drawn)], abs=1e-6)
    pd.testing.assert_frame_equal(bands, expected.predict(until=5, dt=1, bands="covariance"), rtol=1e-5)
    np.testing.assert_array_equal(loaded.correlations, result.correlations)
    pd.testing.assert_frame_equal(parameter_hessian(loaded), parameter_hessian(result))
    assert fingerprint(loaded._correlations) == fingerprint(result._correlations)
    assert [json.loads(fit.to_json())["format"] for fit in (loaded, expected)] == [2, 1]


def arrow_matrix(rng):
    """Give 30 blocks of up to three columns, of which one has no rows, beside two shared columns; all shuffled."""
    blocks = sparse.block_diag([rng.normal(size=(5 * (k != 3), 1 + k % 3)) for k in range(30)]).toarray()
    matrix = np.hstack([blocks, rng.normal(size=(len(blocks), 2))])
    matrix[:, 5] = 2 * matrix[:, 4]  # flat within a block
    return matrix, rng.permutation(matrix.shape[1])


@pytest.mark.parametrize("is_flat_in_all", [False, True])
def test_least_squares_by_blocks_are_those_of_the_dense_matrix(few_are_many, is_flat_in_all):
    matrix, order = arrow_matrix(np.random.default_rng(0))
    if is_flat_in_all:
        matrix[:, -1] = matrix[:, :-1].sum(axis=1)
    matrix = matrix[:, order]
    normal = matrix.T @ matrix
    triangle = triangle_of(sparse.csr_array(matrix))
    root, flat = whiten(triangle)
    assert triangle.nnz + root.nnz + flat.nnz < 10 * len(normal)
    assert (triangle.T @ triangle).toarray() == pytest.approx(normal)
    assert normal @ (root @ root.T) @ normal == pytest.approx(normal, abs=1e-8)
    assert flat.shape[1] == 2 + is_flat_in_all == np.linalg.matrix_rank(flat.toarray())
    assert matrix @ flat == pytest.approx(0, abs=1e-10)

    kept = (order % 2 == 0) | (order >= len(order) - 2)
    across = normal[kept][:, ~kept]
    schur = normal[kept][:, kept] - across @ np.linalg.pinv(normal[~kept][:, ~kept], 1e-10) @ across.T
    moves = sparse.eye_array(len(order), format="csr")[np.flatnonzero(kept)]
    assert reduced_hessian(triangle, moves).toarray() == pytest.approx(schur, abs=1e-8)


def test_a_block_that_is_flat_only_with_a_shared_column_leaves_that_its_error(few_are_many):
    matrix = sparse.block_diag([np.eye(3, 2)] * 30).toarray()
    matrix[:3, :2] = [[1, 1], [0, 1e-5], [0, 0]]
    matrix = np.column_stack([matrix, np.tile([1e-3, 1, 1e-3], 30)])
    root = blocked.whole(whiten(sparse.csr_array(matrix))[0])
    assert (root[-1] ** 2).sum() == pytest.approx((whiten(matrix)[0][-1] ** 2).sum())


def test_the_extreme_eigenvalues_by_blocks_are_those_of_the_whole(few_are_many):
    rng = np.random.default_rng(0)
    sizes = np.append([3e4, 3e4, 1.1e4, 9e3, 1e9], rng.uniform(0.01, 900, 95))
    shared = 20 * rng.normal(size=(100, 2))
    covariance = Blocked(sparse.csr_array(np.diag(sizes)), shared, shared)
    values, axes = np.linalg.eigh(covariance.toarray())
    found, directions = largest_axes(covariance, 1e4)
    assert found == pytest.approx(values[values > 1e4])
    assert np.abs(directions @ axes[:, values > 1e4]) == pytest.approx(np.eye(len(found)), abs=1e-6)
    units = covariance.diagonal() ** -0.5
    correlations = blocked.scaled(covariance, units, units)
    assert least_eigenvalue(correlations) == pytest.approx(np.linalg.eigvalsh(correlations.toarray())[0], abs=1e-3)
