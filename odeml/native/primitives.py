"""What the units are built from, for Numba: pointers, the call of a kernel, and counters that threads share."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
jit = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


def _pointer_to(item: Any) -> Any:
    def cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    def pointer(typing, address):  # type: ignore[no-untyped-def]
        return types.CPointer(item)(types.int64), cast

    return intrinsic(pointer)


reals, complexes, integers = map(_pointer_to, (types.float64, types.complex128, types.int64))


@intrinsic
def call(typing, kernel, source, target):  # type: ignore[no-untyped-def]
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), [pointer, pointer]).as_pointer())
        builder.call(function, [builder.inttoptr(address, pointer) for address in arguments[1:]])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


@intrinsic
def call_unit(typing, entry, record):  # type: ignore[no-untyped-def]
    """Call the entry of another unit with the address of its record, as `library.native` does from Python."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        pointer = word.as_pointer()
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.IntType(32), [pointer] * 3).as_pointer())
        result = cgutils.alloca_once(builder, word)
        exception = cgutils.alloca_once(builder, word)
        builder.call(function, [result, exception, builder.inttoptr(arguments[1], pointer)])
        return builder.load(result)

    return types.int64(types.int64, types.int64), emit


def record_at(record: Any) -> Any:
    """Make a function that gives the record of this class at an address."""
    kind = from_dtype(np.dtype(record))

    def cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))

    return intrinsic(lambda typing, address: (kind(types.int64), cast))


@intrinsic
def count_up(typing, address, amount):  # type: ignore[no-untyped-def]
    """Add to a counter and give its earlier value. What a thread wrote before is seen by whoever sees the count."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())
        return builder.atomic_rmw("add", counter, arguments[1], "acq_rel")

    return types.int64(types.int64, types.int64), emit


@intrinsic
def count_at(typing, address):  # type: ignore[no-untyped-def]
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())
        return builder.load_atomic(counter, "acquire", 8)

    return types.int64(types.int64), emit
