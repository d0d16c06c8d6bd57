"""Events, switches, doses and steady states against closed forms, and their slopes against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import odeml
from odeml.data.dataset import Doses, Experiment, Signal
from odeml.dynamics.runs.integration import Accuracy, Integration


def ball(t, h, v, g, e):
    start = 0.0
    while (landing := start + (v + np.sqrt(v**2 + 2 * g * h)) / g) < t:
        h, v, start = 0.0, e * (g * (landing - start) - v), landing
    return h + v * (t - start) - g * (t - start) ** 2 / 2


def thermostat(t, x, on, k, low):
    """It heats towards 30 up to 22, and cools towards 10 down to `low`."""
    while True:
        goal, limit = (30, 22) if on else (10, low)
        if (wait := np.log((x - goal) / (limit - goal)) / k) > t:
            return goal + (x - goal) * np.exp(-k * t)
        t, x, on = t - wait, limit, not on


def pulses(t, x, width):
    return x + 10 * (t // 24 * width + min(t % 24, width))


def infusions(t, x, k, share, lag):
    """Two that overlap, each of 100 at a rate of 40."""
    since = [max(t - start - lag - length, 0) for start in (0, 1) for length in (0, 2.5)]
    return x * np.exp(-k * t) + 40 * share / k * np.dot([1, -1, 1, -1], 1 - np.exp(-k * np.array(since)))


def receptors(t, free, bound, on, off):
    """At rest with a ligand of 1, and then with one of 3. Their total is conserved."""
    before, after = ((free + bound) * on * u / (on * u + off) for u in (1, 3))
    return free + bound - after - (before - after) * np.exp(-(3 * on + off) * t)


def root_of(t, x, z, k):
    """x' = -k z with z^2 = x, and x rises by 1 at t = 1."""
    root = np.sqrt(x) - k * min(t, 1) / 2
    return root**2 if t < 1 else (np.sqrt(root**2 + 1) - k * (t - 1) / 2) ** 2


# The model, its first states and parameters, the times, and the first state as a function of all these.
CASES = {
    "ball": ("param g, e\nstate h\nh'' = -g\nwhen h < 0: h' = -e * h'", [1, 0.5, 9.81, 0.8], [0.3, 1, 2.5], ball),
    "thermostat": (
        "param k, low\nstate x, on\nx' = k * (10 + 20 * on - x)\non' = 0\nwhen x > 22: on = 0\nwhen x < low: on = 1",
        [15, 1, 0.3, 18],
        [1, 5, 40],
        thermostat,
    ),
    "pulse": ("param width\nstate x\nx' = if(mod(t, 24) < width, 10, 0)", [1, 0.1], [24.05, 1000], pulses),
    "infusion": (
        "param k, F, lag\nstate x\nx' = -k * x\ndose x += F * AMT after lag over AMT / RATE",
        [2, 0.3, 0.8, 0.4],
        [0.2, 1, 2, 3.5, 8],
        infusions,
    ),
    "steady": (
        "input u\nparam on, off\nstate free, bound\nfree -> bound: on * u * free\nbound -> free: off * bound\n"
        "start steady with u = 1",
        [2, 0.5, 0.7, 0.4],
        [0.1, 1, 3],
        receptors,
    ),
    "algebraic": ("param k\nstate x, z\nx' = -k * z\n0 = z^2 - x\nat 1: x += 1", [4, 1, 0.5], [0.5, 1, 3], root_of),
    "threshold": (
        "param a, b\nstate x\nx' = if(x < 1, a, b)",
        [0.2, 0.5, 2],
        [1, 3],
        lambda t, x, a, b: min(x + a * t, 1) + b * max(t - (1 - x) / a, 0),
    ),
}
CONDITIONS = Experiment(
    "",
    np.zeros(1),
    {},
    {"u": Signal(np.zeros(1), np.array([3.0]))},
    doses=Doses(np.array([0.0, 1.0]), {"AMT": np.full(2, 100.0), "RATE": np.full(2, 40.0)}),
)


def run(model, values, times, slopes=False):
    n = len(model.states)
    first = np.column_stack([values[:n], np.eye(n, len(values) * slopes)])
    return Integration(model, values[n:], CONDITIONS, first, Accuracy()).run(np.append(0.0, times))[1:]


@pytest.mark.parametrize("name", CASES)
def test_closed_forms_and_their_slopes(name):
    text, values, times, exact = CASES[name]
    model, values = odeml.parse(text), np.array(values, float)
    found = run(model, values, times, slopes=True)
    assert found[:, 0, 0] == pytest.approx([exact(t, *values) for t in times], rel=1e-7)
    for k, step in enumerate(1e-5 * np.eye(len(values))):
        differences = (run(model, values + step, times) - run(model, values - step, times))[:, :, 0] / 2e-5
        assert found[:, :, 1 + k] == pytest.approx(differences, rel=1e-5, abs=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_random_reactions_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    reactions = [(*rng.integers(n, size=3), bool(rng.integers(2)), 10 ** rng.uniform(-2, 3)) for _ in range(2 * n)]
    lines = [f"x[{a}] -> x[{b}]: {k!r} * x[{a}]" + f" * x[{c}]" * helped for a, b, c, helped, k in reactions]
    text = "\n".join([f"state x[0..{n - 1}]", f"x[i]' = sin(t + i)^2 - x[i] / 10 for i in 0..{n - 1}", *lines])

    def slopes(t, x):
        found = np.sin(t + np.arange(n)) ** 2 - x / 10
        for a, b, c, helped, k in reactions:
            np.add.at(found, [a, b], np.array([-1, 1]) * k * x[a] * x[c] ** helped)
        return found

    first, times = rng.uniform(0, 2, n), np.sort(rng.uniform(0, 2, 4))
    expected = solve_ivp(slopes, (0, 2), first, "Radau", times, rtol=1e-8, atol=1e-11).y.T
    assert run(odeml.parse(text), first, times)[:, :, 0] == pytest.approx(expected, rel=1e-5, abs=1e-8)


def last(text, **options):
    return odeml.simulate(odeml.parse(text), **options).iloc[-1]


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("step(sin(t) - 0.9999)", 159 * 2 * np.arccos(0.9999)),
        ("max(0, 1 - 100 * abs(t - 500))", 0.01),
        ("if(100 <= t < 100.5 or (t > 999 and not t > 999.25), 1, 0)", 0.75),
        ("if(floor(t / 100) == 3, ceil(t - 399), 0)", 1 - 99 * 98 / 2),
    ],
)
def test_no_pulse_is_stepped_over(rate, total):
    assert last(f"state x\nx' = {rate}\nx(0) = 0", times=[1000])["x"] == pytest.approx(total, rel=1e-7)


def test_assignments_use_the_values_before_and_a_sample_sees_those_after():
    text = "state a, b\na' = 0\nb' = 0\na(0) = 1\nb(0) = 2\nat 0.1 * 3: a = b, b += 10 * a"
    assert last(text, times=[0.3]).tolist() == [0.3, 2, 12]


def test_the_time_inf_is_where_the_equations_come_to_rest():
    text = "state S, I\nS -> I: 2 * S * I\nI -> : I\nS(0) = 0.99\nI(0) = 0.01"
    found = last(text, times=[1, np.inf])
    assert found["t"] == np.inf
    assert np.log(found["S"] / 0.99) == pytest.approx(2 * (found["S"] - 1), rel=1e-7)


@pytest.mark.parametrize("hold", ["", "hold"])
def test_the_way_to_rest_follows_an_input_to_its_end(hold):
    text = f"input u {hold}\nstate x, total\nx' = u - x\ntotal' = 4 - u\nx(0) = 0\ntotal(0) = 0"
    found = last(text, times=[1, np.inf], input={"t": [0, 300, 400], "u": [1, 1, 4]})
    assert found[["x", "total"]].tolist() == pytest.approx([4, 1200 if hold else 1050], rel=1e-7)


def test_a_dose_reaches_a_delayed_equation():
    text = "state x, y\nx' = 0\ny' = x(t - 1)\nx(0) = 0\ny(0) = 0\nat 2: x += 3"
    assert last(text, times=[5])["y"] == pytest.approx(6, rel=1e-8)


def test_a_branch_that_has_no_value_beyond_its_switch():
    text = "state h\nh' = if(h > 0, -sqrt(h), 0)\nh(0) = 1"
    assert odeml.simulate(odeml.parse(text), times=[1, 3])["h"].tolist() == pytest.approx([0.25, 0], abs=1e-8)


def test_many_states_in_a_ring():
    text = "state x[1..200] cyclic\nx[i]' = x[i-1] - 2 * x[i] + x[i+1] for i in 1..200\n"
    found = last(text + "x[i](0) = cos(i * pi / 10) for i in 1..200", times=[5])
    assert found["x[200]"] == pytest.approx(np.exp(-10 * (1 - np.cos(np.pi / 10))), rel=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "state h\nh'' = -2\nh(0) = 1\nh'(0) = 0\nwhen h < 0: h' = -h' / 2",
            r"event \(<model>:5\) fires without end at t = 3;",
        ),
        ("state x\nx' = 0.5 - sign(x)\nx(0) = 1", "equation for x' .* switches back and forth without end at t = 2;"),
        (
            "state x\nx'' = -x\nx(0) = 1\nstart steady",
            "before the start, no steady state is reached: x'? still changes at t =",
        ),
        ("state x\nx' = 1\nstart steady", "no steady state is reached: x still changes at t ="),
        ("state x\nx' = x\nx(0) = 1\nstart steady", "no steady state is reached: x still changes at t ="),
        (
            "state x, y, z\nx' = y\n0 = y + z\n0 = y + z + x - t\nx(0) = 1",
            "cannot be solved at t = 0: .* index above 1",
        ),
        ("state x, y\nx' = -1\n0 = y^2 - x\nx(0) = 1", r"cannot be integrated past t = (1|0\.9999)"),
    ],
)
def test_what_cannot_be_integrated_is_named(text, message):
    with pytest.raises(odeml.NumericalError, match=message):
        last(text, times=[10])


def test_an_input_that_no_equation_uses_costs_no_step():
    model, times = odeml.parse("input u hold\nstate x\nx' = -x\nobserve y = u * x"), np.arange(1000) / 1000
    conditions = Experiment("", times, {}, {"u": Signal(times, np.sin(times), hold=True)})
    integration = Integration(model, np.empty(0), conditions, np.ones((1, 1)), Accuracy())
    assert integration.run(np.array([0.0, 1.0]))[-1, 0, 0] == pytest.approx(np.exp(-1))
    assert integration.n_steps < 20


def test_observability_at_a_power_of_zero():
    text = "param n = 2\nstate x, y\nx' = 1 - x\ny' = x^n - y\nx(0) = 0\ny(0) = 0\nobserve x\nobserve y"
    table = odeml.observability(odeml.parse(text), until=3, dt=0.1, points=5).table
    assert np.isfinite(table["its nu"]).all()


@pytest.mark.parametrize(
    ("text", "rest"),
    [
        ("state x\nx' = if(t > 5000, 2, 1) - x\nx(0) = 0", 2),
        ("state x, y\nx' = y - x\ny' = 0\nx(0) = 0\ny(0) = 1\nwhen t > 5000: y = 3", 3),
        ("state x, y\nx' = 1e-4 * (4 - x)\ny' = 1e6 * (x - y)\nx(0) = 1\ny(0) = 0", 4),
    ],
)
def test_a_lull_is_not_taken_for_the_steady_state(text, rest):
    assert last(text, times=[1, np.inf])["x"] == pytest.approx(rest, rel=1e-6)
