"""Four numbers at a time, for Numba. Its own vectoriser gives up on short loops over raw pointers."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from odeml.native.primitives import jit
from odeml.native.records import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS, _ONES, _INFINITIES = (ir.Constant(_VECTOR, [value] * LANES) for value in (0.0, 1.0, float("inf")))


class Lanes(types.Type):
    pass


_LANES = Lanes("lanes")
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _lowered(signature: Any, emit: Callable[..., Any]) -> Any:
    """Make a function of one or two arguments from `emit(builder, *arguments)`."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result = emit(builder, *arguments)
        return context.get_dummy_value() if signature.return_type is types.none else result

    if len(signature.args) == 1:
        return intrinsic(lambda typing, a: (signature, lower))
    return intrinsic(lambda typing, a, b: (signature, lower))


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _VECTOR.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_ZEROS, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, _ZEROS, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _total(builder: Any, lanes: Any) -> Any:
    a, b, c, d = (builder.extract_element(lanes, ir.IntType(32)(k)) for k in range(LANES))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _finite(builder: Any, lanes: Any) -> Any:
    above = builder.fcmp_ordered(">", lanes, builder.fneg(_INFINITIES))
    return builder.select(builder.and_(above, builder.fcmp_ordered("<", lanes, _INFINITIES)), lanes, _ZEROS)


load = _lowered(_LANES(types.int64), lambda builder, at: builder.load(_pointer(builder, at), align=8))
store = _lowered(types.none(types.int64, _LANES), lambda builder, at, a: builder.store(a, _pointer(builder, at), 8))
spread = _lowered(_LANES(types.float64), _spread)
total = _lowered(types.float64(_LANES), _total)
finite_or_zero = _lowered(_LANES(_LANES), _finite)
zero_where_zero = _lowered(
    _LANES(_LANES, _LANES),
    lambda builder, a, result: builder.select(builder.fcmp_ordered("==", a, _ZEROS), _ZEROS, result),
)


def _truth(comparison: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b), _ONES, _ZEROS)

    return _lowered(_LANES(_LANES, _LANES), emit)


less, at_most, equal = map(_truth, ("<", "<=", "=="))


def _choice(comparison: str) -> Any:
    """Make a function that gives a where the comparison holds or b is NaN, and else b."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        takes_first = builder.or_(builder.fcmp_ordered(comparison, a, b), builder.fcmp_unordered("!=", b, b))
        return builder.select(takes_first, a, b)

    return _lowered(_LANES(_LANES, _LANES), emit)


def _without_sign(builder: Any, lanes: Any) -> Any:
    bits = ir.VectorType(ir.IntType(64), LANES)
    all_but_sign = ir.Constant(bits, [2**63 - 1] * LANES)
    return builder.bitcast(builder.and_(builder.bitcast(lanes, bits), all_but_sign), _VECTOR)


smaller, larger = map(_choice, ("<", ">"))
size_of = _lowered(_LANES(_LANES), _without_sign)


def _define(operation: Any, name: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _LANES if a == b == _LANES else None)
    lower_builtin(operation, Lanes, Lanes)(
        lambda _, builder, __, pair: getattr(builder, name)(*pair, flags=["contract"])
    )


for _operation, _name in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define(_operation, _name)


@jit
def dot(a: int, b: int, n: int) -> float:
    """Multiply the n numbers at two addresses. Here and below, n is rounded up to whole lanes."""
    sums = spread(0.0)
    for k in range(0, 8 * n, 32):
        sums = sums + load(a + k) * load(b + k)
    return total(sums)


@jit
def add_multiple(target: int, factor: float, source: int, n: int) -> None:
    for k in range(0, 8 * n, 32):
        store(target + k, load(target + k) + spread(factor) * load(source + k))


@jit
def fill(target: int, value: float, n: int) -> None:
    for k in range(0, 8 * n, 32):
        store(target + k, spread(value))


@jit
def copy(target: int, source: int, n: int) -> None:
    for k in range(0, 8 * n, 32):
        store(target + k, load(source + k))
