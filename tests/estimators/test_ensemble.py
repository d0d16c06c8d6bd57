"""The ensemble filter's machine code, against the same filter in plain NumPy."""

import casadi as ca
import numpy as np
import pytest

import odeml
from odeml.dynamics.flow import Flow
from odeml.estimators.filters import ensemble
from odeml.estimators.filters.ensemble import Ensemble
from odeml.estimators.filters.kalman import Stops
from odeml.estimators.filters.space import Space

DRIVEN = """
param k in [0.1, 5] log
input u
state x in [-0.6, 0.9]
state v
x' = v
v' = -k * sin(x) - 0.2 * v + u + 0.1 * t
observe x
observe y = x * v + u
observe w = v + x^2
"""
MAP = "param r in [2, 4]\nstate x in [0, 1]\nnext x = r * x * (1 - x)\nobserve x"


def filter_of(text, n_members, seed=0):
    model = odeml.parse(text)
    space = Space(model, model.parameters, list(range(len(model.parameters))))
    return Ensemble(space, np.ones(space.n), 1e-4, n_members, np.random.default_rng(seed))


def stops_for(space, n_stops):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.uniform(0.05, 0.2, n_stops))
    before, after = rng.normal(0, 0.3, (2, n_stops, len(space.model.inputs)))
    values = rng.normal(0.4, 0.2, (n_stops, len(space.model.observables)))
    values[rng.random(values.shape) < 0.3] = np.nan
    return Stops(times, before, after, values, rng.uniform(0.2, 0.5, values.shape))


def plain_filter(space, members, diffusion, stops, rng):
    """Give the last members, the misfit, and the smoother's means and covariances."""
    n_members = len(members)
    symbols = space.z, space.u, space.t
    allowed = None if space.model.is_map else 1e-4 * (1 + ca.fabs(space.z))
    flow = Flow(*symbols, space.bounded_rhs, n_members, allowed, ensemble.OUTLIERS, ensemble.MOST_STEPS)
    observer = Flow(*symbols, space.signal, n_members)
    n = space.n
    misfit = 0.0
    steps = []
    for k, time in enumerate(stops.times):
        if k:
            earlier = members
            start = stops.times[k - 1]
            moved = flow.advance(members, start, time, stops.after[k - 1], stops.before[k])
            members = moved + rng.standard_normal(moved.shape) * diffusion * np.sqrt(time - start)
            members = members.clip(space.lower, space.upper)
            steps.append((earlier.mean(axis=0), members.mean(axis=0), np.cov(earlier.T, members.T)))
        present = ~np.isnan(stops.values[k])
        if present.any():
            noise = stops.noise[k, present]
            seen = observer.advance(members, time, time, stops.after[k], stops.after[k])[:, present]
            joint = np.cov(members.T, seen.T)
            of_values = joint[n:, n:] + np.diag(noise**2)
            gaps = stops.values[k, present] - seen
            gap = gaps.mean(axis=0)
            misfit += gap @ np.linalg.solve(of_values, gap) + np.linalg.slogdet(of_values)[1]
            perturbations = noise * rng.standard_normal(seen.shape)
            innovations = gaps + perturbations - perturbations.mean(axis=0)
            members = members + innovations @ np.linalg.solve(of_values, joint[n:, :n])
            members = members.clip(space.lower, space.upper)
    means = [members.mean(axis=0)]
    covariances = [np.cov(members.T)]
    for before, after, joint in reversed(steps):
        gain = joint[:n, n:] @ np.linalg.inv(joint[n:, n:])
        means.append(before + gain @ (means[-1] - after))
        covariances.append(joint[:n, :n] + gain @ (covariances[-1] - joint[n:, n:]) @ gain.T)
    return members, misfit, np.array(means[::-1]), np.array(covariances[::-1])


@pytest.mark.parametrize(("text", "n_members"), [(DRIVEN, 21), (DRIVEN, 150), (MAP, 40)], ids=["few", "many", "map"])
def test_it_gives_the_numbers_of_the_plain_filter(text, n_members, monkeypatch):
    monkeypatch.setattr(ensemble, "NORMALS_IN_BLOCK", 700)
    kalman = filter_of(text, n_members)
    space = kalman.space
    stops = stops_for(space, 40)
    middle = [0.5, 3.0] if space.model.is_map else [0.5, 0.0, 0.0]
    kalman.place(np.random.default_rng(2).normal(middle, 0.3, (n_members, space.n)))
    kalman.diffusion = np.linspace(0.2, 0.05, space.n)
    rng = np.random.default_rng(0)
    members, misfit, means, covariances = plain_filter(space, kalman.members.copy(), kalman.diffusion, stops, rng)

    kalman.go(stops, range(13))
    kalman.go(stops, range(13, 40))

    assert kalman.members == pytest.approx(members, abs=1e-10)
    assert kalman.misfit == pytest.approx(misfit, abs=1e-9)
    assert kalman.smoothed()[0] == pytest.approx(means, abs=1e-9)
    assert kalman.smoothed()[1] == pytest.approx(covariances, abs=1e-9)
    assert kalman.rng.random() == rng.random()


def test_a_free_run_follows_the_equations():
    kalman = filter_of("param k\nstate x\nx' = -k * x\nobserve y = 2 * x", 10)
    rates = np.linspace(0.5, 2, 10)
    kalman.place(np.column_stack([np.ones(10), rates]))
    members, signals = kalman.run_freely(0.1, 8)
    exact = np.exp(-np.outer(0.1 * np.arange(1, 9), rates))
    assert members[:, :, 0] == pytest.approx(exact, rel=1e-4)
    assert signals[:, :, 0] == pytest.approx(2 * exact, rel=1e-4)


ROOT_IN_RATE = "state x\nx' = 1e-9 * sqrt(x)\nobserve x"
ROOT_IN_MAP = "state x\nnext x = sqrt(x)\nobserve x"
ROOT_IN_SIGNAL = "state x\nx' = 0\nobserve y = sqrt(x)"
# The value at the second stop says next to nothing.
TWO_STOPS = Stops(
    np.array([2.0, 3.0]), np.empty((2, 0)), np.empty((2, 0)), np.array([[np.nan], [1.0]]), np.full((2, 1), 1e9)
)


@pytest.mark.parametrize(("text", "power"), [(ROOT_IN_RATE, 1), (ROOT_IN_MAP, 0.5), (ROOT_IN_SIGNAL, 1)])
def test_lost_members_become_copies_of_different_others(text, power):
    kalman = filter_of(text, 41)
    first = np.arange(1.0, 42)
    is_lost = np.isin(first, [1, 2, 41])
    kalman.place(np.where(is_lost, -1, first)[:, None])
    kalman.go(TWO_STOPS, range(2))
    origins = (kalman.members[:, 0] ** (1 / power)).round(4)
    assert origins[~is_lost].tolist() == first[~is_lost].tolist()
    assert len(set(origins[is_lost]) & set(first[~is_lost])) == 3
    assert kalman.mean == pytest.approx(kalman.members.mean(axis=0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROOT_IN_RATE, "at t = 2 the filter cannot step the equations"),
        (ROOT_IN_MAP, "at t = 2 the filter meets a NaN"),
        (ROOT_IN_SIGNAL, "at t = 3 the filter meets a NaN"),
    ],
)
def test_the_loss_of_all_members_is_an_error(text, message):
    kalman = filter_of(text, 10)
    kalman.place(np.full((10, 1), -1.0))
    with pytest.raises(odeml.NumericalError, match=message):
        kalman.go(TWO_STOPS, range(2))
