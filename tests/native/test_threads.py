"""Four threads that share a model get what one thread gets."""

import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import odeml
from odeml.basics.vectorized import on_numbers
from odeml.dynamics.smooth import PRECISE, smooth_runs
from odeml.runtime import blas
from odeml.runtime.garbage import uncollected
from tests.support import DECAY, decay_data

K = "param k in [0.3, 0.95]\n"
MODELS = {
    "event": K + "state h\nh'' = -9.81\nh(0) = 5\nh'(0) = 0\nwhen h < 0: h' = -k * h'\nobserve h",
    "doses": K + "state x\nx' = -k * x\nx(0) = 0\nat 0.3 * i + k / 10: x += k for i in 0..7\nobserve x",
    "algebraic": K + "state x, y\nx' = -y\n0 = y + y^3 - k * x\nx(0) = 2\nat 1: x += 1\nobserve y",
    "steady": K + "state x\nx' = 1 - k * x^2\nstart steady with k = 0.4\nobserve x",
    "delay": K + "state x\nx' = -k * x(t - 0.7)\nhistory x = 1\nobserve x",
}
RATES = np.linspace(0.6, 0.9, 4).tolist()


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def assert_same_in_threads(function, arguments, repeats=1):
    """The threads go first, so that they also meet while the caches are being filled."""
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(function, list(arguments) * repeats))
    np.testing.assert_equal(together, list(map(function, arguments)) * repeats)


def simulated(model, k, **options):
    return odeml.simulate(model, until=3, dt=0.1, set={"k": k}, **options)


def fitted(model, table, **options):
    result = odeml.fit(model, table, jobs=1, **options)
    return [result.parameters[["value", "stderr"]].to_numpy(), result.log_likelihood]


@pytest.mark.parametrize("kind", MODELS)
def test_simulate(kind):
    model = odeml.parse(MODELS[kind])
    assert_same_in_threads(lambda k: simulated(model, k).to_numpy(), RATES, repeats=5)


def test_score_and_predict():
    model = odeml.parse(MODELS["doses"])
    table = simulated(model, 0.8, noise=0.01, seed=1)
    assert_same_in_threads(lambda k: odeml.score(model, table, set={"k": k}).rss, RATES, repeats=2)
    result = odeml.fit(model, table, method="shooting", jobs=1)
    assert_same_in_threads(lambda until: result.predict(until, bands="covariance").to_numpy(), [4, 5, 6, 7])


def test_fit():
    model = odeml.parse(DECAY)
    assert_same_in_threads(lambda seed: fitted(model, decay_data(seed=seed)), range(4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *(("smooth", method) for method in ("constrained", "shooting", "ukf", "ekf", "enkf")),
        *((kind, "shooting") for kind in ("event", "algebraic", "steady")),
        ("doses", "constrained"),
        ("delay", "penalty"),
    ],
)
def test_fit_by_each_method(kind, method):
    model = odeml.parse(MODELS.get(kind, DECAY + "x(0) = 4"))
    tables = [simulated(model, k, noise=0.01, seed=1) for k in RATES]
    assert_same_in_threads(lambda table: fitted(model, table, method=method), tables)


def test_a_call_leaves_the_result_of_an_earlier_one_alone():
    x = ca.SX.sym("x", 2)
    function = on_numbers(x, ca.horzcat(x, x**2, -x))
    first = function(np.array([2.0, 3.0]))
    function(np.zeros(2))
    assert first.tolist() == [[2, 4, -2], [3, 9, -3]]


def test_explicit_runs_of_one_cached_model():
    model = odeml.parse(DECAY)
    times = np.linspace(0, 4, 2000)
    assert_same_in_threads(
        lambda k: smooth_runs(model).courses(np.ones((1, 1)), np.array([k]), times, PRECISE), RATES, repeats=10
    )


def overlap(first, second, look):
    """Enter `first`, then `second` in another thread, and leave in that order too. Look after each of the steps."""
    seen = []
    entered = threading.Event()
    may_leave = threading.Event()

    def hold_second():
        with second:
            entered.set()
            may_leave.wait()

    other = threading.Thread(target=hold_second)
    with first:
        seen.append(look())
        other.start()
        entered.wait()
        seen.append(look())
    seen.append(look())
    may_leave.set()
    other.join()
    return [*seen, look()]


def test_the_collector_is_off_until_the_last_thread_is_done():
    assert overlap(uncollected(), uncollected(), gc.isenabled) == [False, False, False, True]


def test_blas_has_the_least_limit_of_any_thread_and_then_its_own_again():
    libraries = blas._libraries()[0]

    def n_threads():
        return max((library["num_threads"] for library in libraries.info()), default=1)

    original = libraries.limit(limits=3)
    try:
        if n_threads() != 3:
            pytest.skip("this BLAS has no threads")
        assert overlap(blas.blas_limit(1), blas.blas_limit(2), n_threads) == [1, 1, 2, 3]
        with blas.blas_limit(1), blas.blas_limit(2):
            assert n_threads() == 2
    finally:
        with original:  # leaving it puts the numbers back
            pass
