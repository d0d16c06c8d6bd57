"""Linear equations: they are recognised, and their solution is the matrix exponential's to the last digits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet

import odeml
from odeml.data.dataset import Doses, Experiment, Signal
from odeml.dynamics.runs.compiled import compiled_model
from odeml.dynamics.runs.integration import Accuracy, Integration
from odeml.dynamics.runs.routes import Route

RISING = Signal(np.array([0.0, 10.0]), np.array([1.0, 3.0]))
CONDITIONS = Experiment(
    "",
    np.zeros(1),
    {},
    {
        "rising": RISING,
        "held": Signal(np.array([0.0, 4.0]), np.array([1.0, 2.0]), hold=True),
        "weight": Signal(np.zeros(1), np.array([70.0])),
    },
    doses=Doses(np.array([0.0, 12.0]), {"AMT": np.full(2, 100.0)}),
)
# So loose that only an exact solution can pass these tests.
LOOSE = Accuracy(1e-2)


def run(model, first, p, times, accuracy=LOOSE):
    y = np.column_stack([first, np.eye(len(first), len(first) + len(p))])
    return Integration(model, p, CONDITIONS, y, accuracy).run(np.append(0.0, times))[1:]


@pytest.mark.parametrize(
    ("slope", "is_linear"),
    [
        ("-k^2 * x + sin(k)", True),
        ("-k * x + k * rising + t", True),
        ("-exp(k * held) * x", True),
        ("-k * (weight / 70)^0.75 * x + rising / weight", True),
        ("-if(weight < 50, 1, k) * x", True),
        ("if(mod(t, 24) < k, 1, 0) - x", True),
        ("-if(rising > 2, 1, k) * x", True),
        ("-k * x^2", False),
        ("-k * abs(x)", False),
        ("-k * rising * x", False),
        ("-k * t * x", False),
        ("sin(t) - x", False),
        ("rising^2 - x", False),
        ("if(x < 1, k, 0)", False),
        ("step(sin(t)) - x", False),
        ("if(t == 2, 1, 0) - x", False),
        ("-x(t - k)", False),
    ],
)
def test_what_is_linear_between_breaks(slope, is_linear):
    model = odeml.parse(f"param k\ninput rising, weight\ninput held hold\nstate x\nx' = {slope}")
    route = Route(compiled_model(model), CONDITIONS, np.array([0.0, 10.0]))
    assert (route.linear is not None) == is_linear


FULL = odeml.parse(
    "param a[0..8], b\ninput rising\nstate x[0..2]\n"
    "x[i]' = a[3*i] * x[0] + a[3*i+1] * x[1] + a[3*i+2] * x[2] + i * b * rising for i in 0..2"
)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_any_matrix_with_a_rising_input(seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-2, 1.5)
    a -= np.linalg.eigvals(a).real.max() * np.eye(3)
    first = rng.normal(size=3)
    times = np.sort(rng.uniform(0, 10, 4))
    found = run(FULL, first, np.append(a, 2.0), times)
    # The input and its rate are two more states.
    whole = np.zeros((5, 5))
    whole[:3, :3] = a
    whole[:3, 3] = 2.0 * np.arange(3)
    whole[3, 4] = 1.0
    start = np.append(first, [1.0, 0.2])
    for time, y in zip(times, found):
        propagator = expm(whole * time)
        by_entries = [expm_frechet(whole * time, time * np.pad(e.reshape(3, 3), (0, 2)))[1] @ start for e in np.eye(9)]
        by_b = propagator[:, 3:] @ start[3:] / 2.0
        expected = np.column_stack([propagator @ start, propagator[:, :3], *by_entries, by_b])[:3]
        assert y == pytest.approx(expected, rel=1e-9, abs=1e-11 * np.abs(expected).max())


def test_oral_doses_with_a_lag_need_no_compiled_equations():
    text = "param ka, ke, lag\nstate gut, body\ngut -> body: ka * gut\nbody -> : ke * body\ndose gut += AMT after lag"
    model = odeml.parse(text)
    times = np.array([0.2, 1, 12.5, 30, 400])

    def bateman(ka, ke, lag):
        since = np.maximum((times - lag)[:, None].real - [0, 12], 0) > 0
        waits = ((times - lag)[:, None] - [0, 12]) * since
        return (100 * ka / (ka - ke) * (np.exp(-ke * waits) - np.exp(-ka * waits))).sum(axis=1)

    p = np.array([1.7, 0.3, 0.4])
    found = run(model, np.zeros(2), p, times)[:, 1]
    # The last value is 1e-48, and is as accurate as the first.
    assert found[:, 0] == pytest.approx(bateman(*p), rel=1e-12, abs=0)
    for k, step in enumerate(1e-30j * np.eye(3)):
        assert found[:, 3 + k] == pytest.approx(bateman(*(p + step)).imag / 1e-30, rel=1e-11, abs=0)
    assert "code" not in vars(compiled_model(model).kernels)


def test_the_far_end_of_a_chain_is_right_while_it_is_tiny():
    model = odeml.parse("state x[0..15]\nx[0]' = -x[0]\nx[i]' = x[i-1] - x[i] for i in 1..15")
    found = run(model, np.eye(16)[0], np.empty(0), [0.01])[0, :, 0]
    expected = np.exp(-0.01) * np.cumprod([1, *(0.01 / np.arange(1, 16))])
    assert found == pytest.approx(expected, rel=1e-13, abs=0)


def test_a_held_input_may_change_the_rate():
    model = odeml.parse("param k\ninput held hold\nstate x\nx' = -k * held * x")
    found = run(model, [2.0], [3.0], [3, 7])[:, 0]
    exposure = np.array([3, 4 + 2 * 3])
    assert found[:, 0] == pytest.approx(2 * np.exp(-3 * exposure), rel=1e-13, abs=0)
    assert found[:, 2] == pytest.approx(-exposure * found[:, 0], rel=1e-13, abs=0)


def test_a_switch_that_a_parameter_moves():
    model = odeml.parse("param k, end\nstate x\nx' = if(t < end, 1, 0) - k * x")
    value, _, _, by_end = run(model, [0.0], [0.5, 2.0], [5])[0, 0]
    assert value == pytest.approx(2 * (np.exp(-1.5) - np.exp(-2.5)), rel=1e-13)
    assert by_end == pytest.approx(np.exp(-1.5), rel=1e-13)


@pytest.mark.parametrize("fast", [1e3, 1e6, 1e14])
def test_a_slow_decay_beside_a_fast_exchange(fast):
    """Where squaring would lose the slow rate in the rounding of the fast one, the implicit stepper takes over."""
    model = odeml.parse("param k\nstate x, y\nx' = k * (y - x)\ny' = -y")
    found = run(model, [0.0, 1.0], [fast], [1], Accuracy(1e-9))[0, :, 0]
    assert found == pytest.approx([fast / (fast - 1) * np.exp(-1), np.exp(-1)], rel=1e-8)


def test_an_unstable_rest_is_kept_until_it_is_pushed():
    model = odeml.parse("param k, level\nstate x, y\nx' = k * (x - level) + if(t > 30, 1, 0)\ny' = x - level - y")
    rest, pushed = run(model, [20.1, 1.0], [2.0, 20.1], [20, 31])
    assert rest[0, 0] == 20.1
    assert rest[1, 0] == pytest.approx(np.exp(-20), rel=1e-12)
    assert rest[0, 1:] == pytest.approx([np.exp(40), 0, 0, 1 - np.exp(40)], rel=1e-12)
    assert pushed[0, 0] == pytest.approx(20.1 + np.expm1(2) / 2, rel=1e-12)


def test_an_overflow_is_named():
    with pytest.raises(odeml.NumericalError, match="equation for x'.* t = 6"):
        odeml.simulate(odeml.parse("state x\nx' = 100 * x\nx(0) = 1"), times=[1, 10])
