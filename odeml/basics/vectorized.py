"""Array arithmetic: the language's primitives in NumPy and CasADi, and CasADi graphs run on arrays.

CasADi differentiates; NumPy evaluates, one instruction over a whole grid or ensemble at a time. A
scalar input stays a scalar for as long as it can.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from odeml.basics.functions import ARITHMETIC
from odeml.basics.instructions import decode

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


def stacked(parts: Iterable[Any]) -> ca.SX:
    """Put scalars or columns one below the other. CasADi takes long over each part, so empty ones are left out."""
    columns = [column for column in map(as_symbolic, parts) if column.size1()]
    if len(columns) > 1:
        return ca.vertcat(*columns)
    return ca.SX(columns[0]) if columns else ca.SX(0, 1)


def median(values: Array) -> Any:
    """Do as `np.median` does along the first axis, whose set-up takes far longer than sorting a short array."""
    ordered = np.sort(values, axis=0)
    middle = (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
    return np.where(np.isnan(ordered[-1]), np.nan, middle)


def numpy_primitives(name: str) -> Callable[..., Any]:
    return _NUMPY.get(name) or getattr(np, name)


@cache
def casadi_primitives(name: str) -> Callable[..., Any]:
    function = _CASADI.get(name) or getattr(ca, name)
    return lambda *arguments: function(*map(as_symbolic, arguments))


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments).astype(float)


_SAME_NAME = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
_INSTRUCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_SAME_NAME, "fabs", "sign", "fmin", "fmax", "floor", "ceil")},
    "output": lambda x: x,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": np.power,
    "sq": lambda x: x * x,
    "twice": lambda x: x + x,
    "inv": lambda x: 1.0 / x,
    "lt": _as_number(np.less),
    "le": _as_number(np.less_equal),
    "eq": _as_number(np.equal),
    "ne": _as_number(np.not_equal),
    "not": _as_number(np.logical_not),
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
    "if_else_zero": lambda condition, x: np.where(condition, x, 0.0),
}

# In the chain rule, zero times anything is zero: sqrt(max(h, 0)) has slope 0, not NaN, for h < 0.
_ZERO_WINS: dict[Callable[..., Any], Callable[..., Any]] = {
    operator.mul: lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    operator.truediv: lambda a, b: np.where(a == 0, 0.0, a / b),
}


class ArrayFunction:
    """Scalar CasADi expressions, evaluated for NumPy arrays (or NumPy scalars) that broadcast."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        instructions = decode(inputs, outputs)
        self.n_outputs = len(instructions.results)
        self._results = slice(instructions.results.start, instructions.results.stop)
        # What the slots after the inputs hold at first.
        self._blank: list[Any] = [None] * (instructions.first_constant - instructions.n_inputs)
        self._blank += map(np.float64, instructions.constants)
        self._steps = [
            (_INSTRUCTIONS[name], target, sources[0], sources[1] if len(sources) == 2 else None)
            for name, target, sources in instructions.steps
        ]

    def __call__(self, inputs: Sequence[Any], zero_wins: bool = False) -> list[Any]:
        """Evaluate. Callers choose what NumPy does about overflow, with `np.errstate`."""
        slots = [*inputs, *self._blank]
        steps = self._steps
        if zero_wins:
            steps = [(_ZERO_WINS.get(step, step), target, first, second) for step, target, first, second in steps]
        for step, target, first, second in steps:
            if second is None:
                slots[target] = step(slots[first])
            else:
                slots[target] = step(slots[first], slots[second])
        return slots[self._results]


def _column_function(inputs: ca.SX, outputs: ca.SX) -> ca.Function:
    return ca.Function("f", [inputs], [ca.densify(ca.vec(outputs))])


def _bound(function: ca.Function, arguments: Array, result: Array) -> Callable[[], Array]:
    """Make a call, with little overhead, that reads the array `arguments` and fills the array `result`."""
    buffer, run = function.buffer()
    buffer.set_arg(0, arguments.ravel("K").data)
    buffer.set_res(0, result.ravel("K").data)

    def call(_keep_alive: Any = (function, buffer, arguments)) -> Array:
        run()
        return result

    return call


def on_rows(inputs: ca.SX, outputs: ca.SX, n_rows: int) -> tuple[Array, Callable[[], Array]]:
    """Give a table to put rows of inputs in, and a function that gives a row of outputs for each.

    The table and the result, which the next call overwrites, are the caller's work space: keep them out of any cache.
    """
    arguments = np.zeros((n_rows, inputs.numel()))
    result = np.zeros((n_rows, outputs.numel()))
    return arguments, _bound(_column_function(inputs, outputs).map(n_rows), arguments, result)


def on_numbers(inputs: ca.SX, outputs: ca.SX) -> Callable[[Array], Array]:
    """Make a function of one vector that gives a new matrix. Several threads may call it at once."""
    function = _column_function(inputs, outputs)
    n_inputs = inputs.numel()
    shape = outputs.shape
    # Setting work space up takes ten times as long as a call, so each call borrows some that no other is using.
    unused: list[tuple[Array, Callable[[], Array]]] = []

    def call(values: Array) -> Array:
        try:
            arguments, run = unused.pop()
        except IndexError:
            arguments = np.zeros(n_inputs)
            run = _bound(function, arguments, np.zeros(shape, order="F"))
        arguments[:] = values
        result = run().copy("F")
        unused.append((arguments, run))
        return result

    return call
