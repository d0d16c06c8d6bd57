"""Runs tapes, for Numba: each instruction over a chunk of rows, so that decoding it costs next to nothing."""

import math
from typing import Any

import numpy as np

from odeml.native.lanes import (
    at_most,
    copy,
    dot,
    equal,
    fill,
    finite_or_zero,
    larger,
    less,
    load,
    size_of,
    smaller,
    spread,
    store,
    zero_where_zero,
)
from odeml.native.primitives import integers, jit, reals
from odeml.native.records import CHUNK, OPERATIONS, Passes


def _codes(names: str) -> list[int]:
    return [OPERATIONS.index(name) for name in names.split()]


ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, ASSIGN = _codes("add sub mul div neg sq twice inv assign")
SLOPE_MUL, SLOPE_DIV, FINITE = _codes("slope_mul slope_div finite")
IF, LT, LE, EQ, NE, NOT, AND, OR = _codes("if_else_zero lt le eq ne not and or")
FABS, SIGN, FMIN, FMAX, FLOOR, CEIL, SQRT, POW, EXP, LOG = _codes("fabs sign fmin fmax floor ceil sqrt pow exp log")
SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH = _codes("sin cos tan asin acos atan sinh cosh")


@jit
def on_lanes(code: int, a: Any, b: Any) -> Any:
    if code in (ADD, TWICE):
        return a + b
    if code == SUB:
        return a - b
    if code in (MUL, SQ):
        return a * b
    if code == SLOPE_MUL:
        return zero_where_zero(a, zero_where_zero(b, a * b))
    if code == NEG:
        return a * spread(-1.0)
    if code == DIV:
        return a / b
    if code == SLOPE_DIV:
        return zero_where_zero(a, a / b)
    if code == IF:
        return zero_where_zero(a, b)
    if code == LT:
        return less(a, b)
    if code == LE:
        return at_most(a, b)
    if code == NOT:
        return equal(a, spread(0.0))
    if code == FMIN:
        return smaller(a, b)
    if code == FMAX:
        return larger(a, b)
    if code == FABS:
        return size_of(a)
    if code == INV:
        return spread(1.0) / a
    return a if code == ASSIGN else finite_or_zero(a)


@jit
def on_numbers(code: int, a: float, b: float) -> float:
    if code == EQ:
        return 1.0 * (a == b)
    if code == NE:
        return 1.0 * (a != b)
    if code == AND:
        return 1.0 * ((a != 0) & (b != 0))
    if code == OR:
        return 1.0 * ((a != 0) | (b != 0))
    if code == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if code == FLOOR:
        return np.floor(a)
    if code == CEIL:
        return np.ceil(a)
    if code == SQRT:
        return math.sqrt(a)
    if code == POW:
        return a**b
    if code == EXP:
        return math.exp(a)
    if code == LOG:
        return math.log(a)
    if code == SIN:
        return math.sin(a)
    if code == COS:
        return math.cos(a)
    if code == TAN:
        return math.tan(a)
    if code == ASIN:
        return math.asin(a)
    if code == ACOS:
        return math.acos(a)
    if code == ATAN:
        return math.atan(a)
    if code == SINH:
        return math.sinh(a)
    return math.cosh(a) if code == COSH else math.tanh(a)


@jit
def over_lanes(code: int, target: int, a: int, b: int, n: int) -> None:
    for k in range(0, 8 * n, 32):
        store(target + k, on_lanes(code, load(a + k), load(b + k)))


@jit
def compute(steps: int, n_steps: int, slots: int, stride: int, n: int) -> None:
    """Take the steps (operation, target, first, second) on the first n numbers of slots `stride` bytes apart."""
    for s in range(n_steps):
        step = integers(steps + 32 * s)
        code, target, a, b = step[0], slots + stride * step[1], slots + stride * step[2], slots + stride * step[3]
        # The commonest operations are named, so that each gets a loop with no choice left in it.
        if code == MUL:
            over_lanes(MUL, target, a, b, n)
        elif code == ADD:
            over_lanes(ADD, target, a, b, n)
        elif code == SUB:
            over_lanes(SUB, target, a, b, n)
        elif code == SLOPE_MUL:
            over_lanes(SLOPE_MUL, target, a, b, n)
        elif code == FINITE:
            over_lanes(FINITE, target, a, b, n)
        elif code <= FINITE:
            over_lanes(code, target, a, b, n)
        else:
            for k in range(n):
                reals(target)[k] = on_numbers(code, reals(a)[k], reals(b)[k])


@jit
def gather(slot: int, source: int, step: int, table: int, first_row: int, n: int) -> None:
    if table:
        for k in range(n):
            reals(slot)[k] = reals(source)[integers(table)[first_row + k]]
    elif step == 1 and n == CHUNK:
        copy(slot, source + 8 * first_row, n)
    elif step and n == CHUNK:
        for k in range(CHUNK):
            reals(slot)[k] = reals(source)[step * (first_row + k)]
    elif step:
        for k in range(n):
            reals(slot)[k] = reals(source)[step * (first_row + k)]
    elif first_row == 0:
        fill(slot, reals(source)[0], n)


@jit
def add_products(target: int, a: int, b: int, step: int, table: int, first_row: int, n: int) -> None:
    if table:
        for k in range(n):
            place = integers(table)[first_row + k]
            if place >= 0:
                reals(target)[place] += reals(a)[k] * reals(b)[k]
    elif step == 0 and n == CHUNK:
        reals(target)[0] += dot(a, b, n)
    elif step == 1 and n == CHUNK:
        target += 8 * first_row
        for k in range(0, 8 * n, 32):
            store(target + k, load(target + k) + load(a + k) * load(b + k))
    elif n == CHUNK:
        # A known length lets the loop be unrolled.
        for k in range(CHUNK):
            reals(target)[step * (first_row + k)] += reals(a)[k] * reals(b)[k]
    else:
        for k in range(n):
            reals(target)[step * (first_row + k)] += reals(a)[k] * reals(b)[k]


def run(w: Any) -> int:
    operands, stride = integers(w.operands), 8 * CHUNK
    for number in range(w.n_passes):
        own = integers(w.passes + 56 * number)
        for first_row in range(0, own[0], CHUNK):
            n = min(CHUNK, own[0] - first_row)
            for k in range(own[2]):
                row = integers(own[1] + 48 * k)
                gather(w.slots + stride * row[4], operands[row[0]] + 8 * row[1], row[2], row[3], first_row, n)
            compute(own[3], own[4], w.slots, stride, n)
            for k in range(own[6]):
                row = integers(own[5] + 48 * k)
                a, b = w.slots + stride * row[4], w.slots + stride * row[5]
                add_products(operands[row[0]] + 8 * row[1], a, b, row[2], row[3], first_row, n)
    return 0


ENTRY = run, Passes
