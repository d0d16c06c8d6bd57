"""NumPy, the tape and LLVM compute what CasADi itself does, for every instruction."""

import ctypes
from itertools import product

import casadi as ca
import numpy as np
import pytest

from odeml.basics.vectorized import ArrayFunction
from odeml.dynamics.flow import Flow
from odeml.native.stepper.emit import MachineCode

UNARY = "neg sq twice inv not fabs sign floor ceil sqrt exp log sin cos tan asin acos atan sinh cosh tanh"
BINARY = "add sub mul div lt le eq ne and or fmin fmax pow constpow if_else_zero"
POINTS = np.array(list(product([-1.5, 0.0, 0.3, 2.0], repeat=2)))


def by_numpy(x, outputs):
    with np.errstate(all="ignore"):
        return [ArrayFunction(x, outputs)(list(point)) for point in POINTS]


def by_tape(x, outputs):
    flow = Flow(x, ca.SX(0, 1), ca.SX.sym("t"), outputs, len(POINTS))
    return flow.advance(POINTS, 0.0, 1.0, [], [])


def by_tape_in_one_lane(x, outputs):
    flow = Flow(x, ca.SX(0, 1), ca.SX.sym("t"), outputs, 1)
    return [flow.advance(point[None], 0.0, 1.0, [], [])[0].copy() for point in POINTS]


def by_llvm(x, outputs):
    code = MachineCode(x, [outputs])
    kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(code.addresses[0])
    found = np.empty((len(POINTS), outputs.numel()))
    for point, row in zip(POINTS, found):
        kernel(point.ctypes.data, row.ctypes.data)
    return found


@pytest.mark.parametrize("evaluate", [by_numpy, by_tape, by_tape_in_one_lane, by_llvm])
def test_every_instruction(evaluate):
    x = ca.SX.sym("x", 2)
    a, b = x.elements()
    outputs = ca.vertcat(
        *(ca.SX.unary(getattr(ca, f"OP_{name.upper()}"), a) for name in UNARY.split()),
        *(ca.SX.binary(getattr(ca, f"OP_{name.upper()}"), a, b) for name in BINARY.split()),
        # An input, a constant, a structural zero, work that is used again, and the sign of NaN.
        *(b, 2.5, ca.SX(1, 1), ca.sin(a * b + 0.7) * (a * b - 3), ca.sign(ca.sqrt(a) - 1)),
        # Of a number and NaN, the number is both the smaller and the larger.
        *(ca.fmin(ca.sqrt(a), ca.log(b)), ca.fmax(ca.sqrt(a), ca.log(b))),
    )
    expected = ca.Function("f", [x], [outputs])(POINTS.T).full().T
    np.testing.assert_allclose(evaluate(x, outputs), expected, rtol=1e-14)
