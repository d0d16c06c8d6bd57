"""Array arithmetic: the language's primitives in NumPy and CasADi, and CasADi graphs run on arrays.

CasADi differentiates; NumPy evaluates, one instruction over a whole grid or ensemble at a time. A
scalar input stays a scalar for as long as it can.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from odeml.basics.functions import ARITHMETIC

Array = NDArray[Any]

_NUMPY: dict[str, Callable[..., Any]] = {"if": np.where, "pow": np.power, **ARITHMETIC}
# An amount that rounding has left this far below zero counts as zero under a fractional power.
ROUNDED_ZERO = -1e-9


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    """Raise to a power whose slope by the exponent is 0 at a base of 0, where the usual rule gives 0 * log(0)."""
    if exponent.is_constant():
        return ca.power(base, exponent)
    rounded = ca.logic_and(ca.logic_and(base < 0, base > ROUNDED_ZERO), exponent != ca.floor(exponent))
    vanishes = ca.logic_and(ca.logic_or(base == 0, rounded), exponent > 0)
    return ca.if_else(vanishes, (exponent == 1) * base, ca.power(ca.if_else(vanishes, 1, base), exponent))


# `SX.binary` is ten times as fast as Python's operators, which try every type in turn.
_CASADI = {
    **{
        name: partial(ca.SX.binary, code)
        for name, code in {"add": ca.OP_ADD, "multiply": ca.OP_MUL, "divide": ca.OP_DIV}.items()
    },
    "negate": partial(ca.SX.unary, ca.OP_NEG),
    "abs": partial(ca.SX.unary, ca.OP_FABS),
    "if": ca.if_else,
    "pow": _power,
}


def as_symbolic(value: Any) -> ca.SX:
    return value if type(value) is ca.SX else ca.SX(value)


def numpy_primitives(name: str) -> Callable[..., Any]:
    return _NUMPY.get(name) or getattr(np, name)


@cache
def casadi_primitives(name: str) -> Callable[..., Any]:
    function = _CASADI.get(name) or getattr(ca, name)
    return lambda *arguments: function(*map(as_symbolic, arguments))


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments).astype(float)


_SAME_NAME = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
_INSTRUCTIONS: dict[int, Callable[..., Any]] = {
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(np, name)
        for name in (*_SAME_NAME, "fabs", "sign", "fmin", "fmax", "floor", "ceil")
    },
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_TWICE: lambda x: x + x,
    ca.OP_INV: lambda x: 1.0 / x,
    ca.OP_LT: _as_number(np.less),
    ca.OP_LE: _as_number(np.less_equal),
    ca.OP_EQ: _as_number(np.equal),
    ca.OP_NE: _as_number(np.not_equal),
    ca.OP_NOT: _as_number(np.logical_not),
    ca.OP_AND: _as_number(np.logical_and),
    ca.OP_OR: _as_number(np.logical_or),
    ca.OP_IF_ELSE_ZERO: lambda condition, x: np.where(condition, x, 0.0),
}

# In the chain rule, zero times anything is zero: sqrt(max(h, 0)) has slope 0, not NaN, for h < 0.
_ZERO_WINS: dict[Callable[..., Any], Callable[..., Any]] = {
    operator.mul: lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    operator.truediv: lambda a, b: np.where(a == 0, 0.0, a / b),
}


class ArrayFunction:
    """Scalar CasADi expressions, evaluated for NumPy arrays (or NumPy scalars) that broadcast."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        function = ca.Function("f", [inputs], [ca.densify(outputs)], {"cse": True})
        self.n_outputs = outputs.numel()
        # Slots: the inputs, then CasADi's work vector, then the outputs, then the constants.
        work, results = inputs.numel(), inputs.numel() + function.sz_w()
        self._results = slice(results, results + self.n_outputs)
        self._blank: list[Any] = [None] * (function.sz_w() + self.n_outputs)
        self._steps: list[tuple[Callable[..., Any] | None, int, int, int]] = []
        alias: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_INPUT:
                alias[targets[0]] = sources[1]
            elif code == ca.OP_CONST:
                alias[targets[0]] = work + len(self._blank)
                self._blank.append(np.float64(function.instruction_constant(k)))
            elif code == ca.OP_OUTPUT:
                self._steps.append((None, results + targets[1], alias[sources[0]], -1))
            else:
                second = alias[sources[1]] if len(sources) == 2 else -1
                self._steps.append((_INSTRUCTIONS[code], work + targets[0], alias[sources[0]], second))
                alias[targets[0]] = work + targets[0]

    def __call__(self, inputs: Sequence[Any], zero_wins: bool = False) -> list[Any]:
        """Evaluate. Callers choose what NumPy does about overflow, with `np.errstate`."""
        slots = [*inputs, *self._blank]
        steps = self._steps
        if zero_wins:
            steps = [(step and _ZERO_WINS.get(step, step), *rest) for step, *rest in steps]  # type: ignore[misc]
        for step, target, first, second in steps:
            if step is None:
                slots[target] = slots[first]
            elif second < 0:
                slots[target] = step(slots[first])
            else:
                slots[target] = step(slots[first], slots[second])
        return slots[self._results]


def on_rows(inputs: ca.SX, outputs: ca.SX, n_rows: int) -> tuple[Array, Callable[[], Array]]:
    """Give a table to put rows of inputs in, and a function that gives a row of outputs for each.

    There is little overhead, and the result is overwritten by the next call.
    """
    function = ca.Function("f", [inputs], [ca.densify(ca.vec(outputs))]).map(n_rows)
    buffer, run = function.buffer()
    arguments, result = np.zeros((n_rows, inputs.numel())), np.zeros((n_rows, outputs.numel()))
    buffer.set_arg(0, arguments.ravel().data)
    buffer.set_res(0, result.ravel().data)

    def call(_keep_alive: Any = (function, buffer, arguments)) -> Array:
        run()
        return result

    return arguments, call


def on_numbers(inputs: ca.SX, outputs: ca.SX) -> Callable[[Array], Array]:
    """Make a function of one vector, in the manner of `on_rows`."""
    (arguments, run), shape = on_rows(inputs, outputs, 1), outputs.shape

    def call(values: Array) -> Array:
        arguments[0] = values
        return run().reshape(shape, order="F")

    return call
