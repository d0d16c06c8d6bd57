"""What the stepper is built from, for Numba: pointers, the call of a kernel, and banded elimination.

Row i of a band holds column j at 3 * band * i + j + band, which leaves room for the fill that pivoting brings.
"""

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


@jit
def factor(a: Any, pivots: Any, n: int, band: int) -> None:
    """Factor a real or complex band in place. The diagonal is left inverted."""
    for k in range(n):
        below, right, top, pivot, most = min(n, k + band + 1), min(n, k + 2 * band + 1), 3 * band * k + band, k, 0.0
        for i in range(k, below):
            entry = a[3 * band * i + band + k]
            size = entry.real * entry.real + entry.imag * entry.imag
            if size > most:
                pivot, most = i, size
        pivots[k], other = pivot, 3 * band * pivot + band
        for j in range(k, right if pivot != k else k):
            a[top + j], a[other + j] = a[other + j], a[top + j]
        a[top + k] = a[top + k].conjugate() * (1 / most)
        for i in range(k + 1, below):
            row = 3 * band * i + band
            a[row + k] = multiple = a[row + k] * a[top + k]
            if multiple != 0:
                for j in range(k + 1, right):
                    a[row + j] -= multiple * a[top + j]


@jit
def solve(a: Any, pivots: Any, n: int, band: int, b: Any, width: int) -> None:
    """Solve in place for a right side with n rows of `width` entries."""
    for k in range(n):
        pivot = pivots[k]
        for c in range(width if pivot != k else 0):
            b[k * width + c], b[pivot * width + c] = b[pivot * width + c], b[k * width + c]
        for i in range(k + 1, min(n, k + band + 1)):
            multiple = a[3 * band * i + band + k]
            if multiple != 0:
                for c in range(width):
                    b[i * width + c] -= multiple * b[k * width + c]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, min(n, k + 2 * band + 1)):
            entry = a[3 * band * k + band + j]
            if entry != 0:
                for c in range(width):
                    b[k * width + c] -= entry * b[j * width + c]
        inverse = a[3 * band * k + band + k]
        for c in range(width):
            b[k * width + c] *= inverse
