"""What the stepper is built from, for Numba: pointers, and the call of a kernel."""

from typing import Any

from llvmlite import ir
from numba import njit, types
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
