"""Gaussian elimination for Numba, of a real or complex matrix `a` that is laid out as `layout.Matrix` says."""

from typing import Any

from odeml.native.primitives import integers, jit
from odeml.native.stepper.workspace import SPARSE

# The fields of a matrix's record.
SIZE, BAND, N_VALUES, BLOCKS, ENTRIES, STARTS, DIAGONAL, COLUMNS = range(8)


@jit
def _factor_band(a: Any, pivots: Any, n: int, band: int) -> None:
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
def _solve_band(a: Any, pivots: Any, n: int, band: int, b: Any, width: int) -> None:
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


@jit
def factor(matrix: Any, a: Any, pivots: Any, row: Any) -> None:
    """Factor in place, and leave the diagonal inverted. `row` is room for one row."""
    if matrix[BAND] != SPARSE:
        _factor_band(a, pivots, matrix[SIZE], matrix[BAND])
        return
    starts, diagonal, columns = integers(matrix[STARTS]), integers(matrix[DIAGONAL]), integers(matrix[COLUMNS])
    for i in range(matrix[SIZE]):
        for e in range(starts[i], starts[i + 1]):
            row[columns[e]] = a[e]
        for e in range(starts[i], diagonal[i]):
            k = columns[e]
            row[k] = multiple = row[k] * a[diagonal[k]]
            if multiple != 0:
                for other in range(diagonal[k] + 1, starts[k + 1]):
                    row[columns[other]] -= multiple * a[other]
        row[i] = row[i].conjugate() * (1 / (row[i].real * row[i].real + row[i].imag * row[i].imag))
        for e in range(starts[i], starts[i + 1]):
            a[e] = row[columns[e]]


@jit
def _subtract(a: Any, columns: Any, first: int, last: int, b: Any, i: int, width: int) -> None:
    """Take from row i of b the rows that these values of a multiply: four at a time, which spares stores."""
    own, e = i * width, first
    while e + 4 <= last:
        p, q, r, s = a[e], a[e + 1], a[e + 2], a[e + 3]
        j, k, m, n = columns[e] * width, columns[e + 1] * width, columns[e + 2] * width, columns[e + 3] * width
        for c in range(width):
            b[own + c] -= p * b[j + c] + q * b[k + c] + r * b[m + c] + s * b[n + c]
        e += 4
    for rest in range(e, last):
        p, j = a[rest], columns[rest] * width
        for c in range(width):
            b[own + c] -= p * b[j + c]


@jit
def solve(matrix: Any, a: Any, pivots: Any, b: Any, width: int) -> None:
    """Solve in place for a right side whose rows have `width` entries."""
    if matrix[BAND] != SPARSE:
        _solve_band(a, pivots, matrix[SIZE], matrix[BAND], b, width)
        return
    starts, diagonal, columns = integers(matrix[STARTS]), integers(matrix[DIAGONAL]), integers(matrix[COLUMNS])
    for i in range(matrix[SIZE]):
        _subtract(a, columns, starts[i], diagonal[i], b, i, width)
    for i in range(matrix[SIZE] - 1, -1, -1):
        _subtract(a, columns, diagonal[i] + 1, starts[i + 1], b, i, width)
        inverse = a[diagonal[i]]
        for c in range(width):
            b[i * width + c] *= inverse
