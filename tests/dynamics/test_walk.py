"""The native walk: that it returns to Python often, and that neither this nor a short cut changes its answer."""

import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import odeml
from odeml.api.tasks import read_task
from odeml.data.dataset import Doses, Experiment, Signal
from odeml.dynamics.runs.integration import Accuracy, Integration
from odeml.estimators.shooting.single import SingleShooting
from odeml.native.library import Entry
from odeml.native.stepper.stepper import Stepper

CORNERS = np.linspace(0, 2, 201)
LEVELS = np.random.default_rng(0).normal(size=len(CORNERS))
CONDITIONS = Experiment(
    "",
    np.zeros(1),
    {},
    {"u": Signal(CORNERS, LEVELS, hold=True)},
    doses=Doses(np.arange(40) / 20, {"AMT": np.ones(40)}),
)


def integration(text, values, most_steps=10**6):
    model = odeml.parse(text)
    n = len(model.states)
    first = np.column_stack([values[:n], np.eye(n, len(values))])
    return Integration(model, np.array(values[n:], float), CONDITIONS, first, Accuracy(1e-9, most_steps))


@pytest.mark.parametrize(
    "text",
    [
        "x' = -k * x\ndose x += AMT after k / 100 over 0.12",
        "x' = -k * x^2\ndose x += AMT",
        "x' = 9 * k - x\nwhen x > 1.2: x = 1",
        "input u hold\nx' = u - k * x^3",
    ],
)
def test_pauses_change_nothing(text, monkeypatch):
    times = np.array([0, 0.33, 1, 2])
    plain = integration(f"param k\nstate x\n{text}", [1, 2])
    expected = plain.run(times)
    calls = []
    monkeypatch.setattr(Stepper, "put_off_pause", lambda self: calls.append(setattr(self.w, "until_pause", 1)))
    paused = integration(f"param k\nstate x\n{text}", [1, 2])
    assert paused.run(times) == pytest.approx(expected, rel=1e-13)
    assert [jump[0] for jump in paused.jumps] == [jump[0] for jump in plain.jumps]
    assert len(calls) > 40


def test_forty_doses_take_one_native_call(monkeypatch):
    calls = []
    call = Entry.__call__
    monkeypatch.setattr(Entry, "__call__", lambda self, record: calls.append(record) or call(self, record))
    model = odeml.parse("param k = 1 in [0.1, 10]\nstate x\nx' = -k * x\nx(0) = 0\ndose x += AMT\nobserve x")
    rows = [(subject, t, 1.0 * (t < 40), np.nan if t < 40 else 1.0) for subject in range(5) for t in range(43)]
    data = dict(zip(["ID", "TIME", "AMT", "x"], zip(*rows)))
    shooting = SingleShooting(read_task(model, data, {}), {"x": 1.0})
    shooting.evaluate(np.ones(1), Accuracy(), np.ones(1))
    # One for the walk through all subjects, and one for their likelihood.
    assert len(calls) == 2
    assert shooting.states[0, 0] == pytest.approx(np.exp(-np.arange(1, 41)).sum(), rel=1e-13)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends a signal")
def test_a_signal_ends_a_run_that_would_take_hours():
    def interrupt(*_):
        raise KeyboardInterrupt

    endless = integration("param k\nstate x\nx'' = -k * sin(x)", [1, 0, 1], most_steps=10**12)
    endless.run(np.array([0.0, 1.0]))
    usual = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt):
            endless.run(np.array([0.0, 1e9]))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)


@pytest.mark.parametrize("stiffness", [1, 1e4])
def test_an_input_with_a_corner_at_every_sample(stiffness):
    """Its stretches are short enough for explicit steps, unless the equation is stiff."""

    def slopes(_, y, u):
        x, by_first, by_k = y
        damping = stiffness * (1 + 3 * x**2)
        return [u - stiffness * (x + x**3), -damping * by_first, -damping * by_k - x - x**3]

    expected = [np.array([1.0, 1, 0])]
    for level in LEVELS[:30]:
        expected.append(
            solve_ivp(slopes, (0, 0.01), expected[-1], "LSODA", args=(level,), rtol=1e-11, atol=1e-16).y[:, -1]
        )
    found = integration("param k\ninput u hold\nstate x\nx' = u - k * (x + x^3)", [1, stiffness]).run(CORNERS[:31])
    assert found[:, 0] == pytest.approx(np.array(expected), rel=1e-7, abs=1e-11)


@settings(max_examples=25)
@given(st.floats(0.5, 2), st.floats(0.7, 1.2))
def test_a_condition_on_an_algebraic_state_fires_once(k, share):
    text = "param k, share\nstate x, z\nx' = -k * z\n0 = z^3 + z - share * x\nwhen z < 0.3: x += 100"
    first = 0.6
    run = integration(text, [first, 0.5, k, share])
    run.run(np.array([0.0, 2.0]))
    z = brentq(lambda z: z**3 + z - share * first, 0, 1, xtol=1e-15)
    expected = (1.5 * (z**2 - 0.3**2) + np.log(z / 0.3)) / (k * share)
    assert [time for time, before, after in run.jumps if after[0, 0] > before[0, 0]] == pytest.approx([expected])


@pytest.mark.parametrize("duration", [1e-3, 1e-9, 3e-12, 1e-15, 1e-20])
def test_the_shortest_infusion_gives_its_whole_amount(duration):
    run = integration("param d\nstate x\nx' = 0\ndose x += AMT over d", [0, duration])
    assert run.run(np.array([0.0, 3.0]))[-1, 0, 0] == pytest.approx(40, rel=1e-12)


def test_joint_events_use_the_values_before_any_of_them():
    text = "state a, b\na' = 1\nb' = 0\nwhen a > 1: a = b - 5 jointly\nwhen a > 1: b = a jointly\nwhen a > 1: b += 10"
    assert integration(text, [0, 3]).run(np.array([0.0, 2.0]))[-1, :, 0] == pytest.approx([-1, 11])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dose x += AMT after -k", "the lag of the dose .* is -2 at t = 0"),
        ("dose x += AMT over t - k", "the duration of the dose .* is -2 at t = 0"),
        ("dose x += AMT * sqrt(1 - t)", "the amount of the dose .* is nan at t = 1.05"),
        ("at log(-k): x = 1", "the time of the event .* is nan"),
        ("at 1: x = sqrt(-k)", "x becomes NaN or overflows at t = 1"),
    ],
)
def test_an_impossible_action_is_named(line, message):
    with pytest.raises(odeml.NumericalError, match=message):
        integration(f"param k\nstate x\nx' = -k * x\n{line}", [1, 2]).run(np.array([0.0, 2.0]))
