"""Explicit steps at each width that has code of its own, and their work space."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from odeml.dynamics.flow import Flow, allowed_error
from odeml.native.alignment import give_work_space
from odeml.native.records import Crossing, address


@pytest.mark.parametrize("n_members", [1, 4, 7, 13, 16, 17, 70])
def test_every_member_follows_the_equations(n_members):
    def rates(maths, x, v, k, u, t):
        return [maths.fmin(v, 9) + maths.fmax(u, -9), -k * maths.sin(x) - v / (2 + x * x) + t]

    z = ca.SX.sym("z", 3)
    u = ca.SX.sym("u")
    t = ca.SX.sym("t")
    rhs = ca.vertcat(*rates(ca, *z.elements(), u, t))
    flow = Flow(z, u, t, rhs, n_members, allowed_error(z[:2], ca.SX(1e-10), ca.SX(1e-10)))
    members = np.random.default_rng(0).uniform(0.5, 2, (n_members, 3))
    found = flow.advance(members, 1.0, 2.0, np.array([0.5]), np.array([1.0]))

    def plain(time, states):
        return np.ravel(rates(np, *states.reshape(2, -1), members[:, 2], time / 2, time))

    exact = solve_ivp(plain, (1, 2), members[:, :2].T.ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert found[:, :2] == pytest.approx(exact.reshape(2, -1).T, abs=1e-8)
    assert found[:, 2].tolist() == members[:, 2].tolist()


def test_work_space_is_aligned_and_its_arrays_are_apart():
    record = Crossing()
    arrays = give_work_space(record, members=(3, 5), base=(1,), rate=(0,), errors=(9,))
    for number, (name, array) in enumerate(arrays.items(), 1):
        assert not array.any()
        assert getattr(record, name) % 64 == 0
        assert not array.size or getattr(record, name) == address(array)
        array[:] = number
    assert [array.sum() for array in arrays.values()] == [15, 2, 0, 36]
