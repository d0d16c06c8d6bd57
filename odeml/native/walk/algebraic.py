"""Solving the algebraic equations for their states, and for the slopes and the velocity of those. For Numba."""

import math
from typing import Any

import numpy as np

from odeml.native.primitives import integers, jit, reals
from odeml.native.walk.access import (
    NO_ROW,
    add_motion,
    clear,
    differentiate,
    evaluate,
    fail,
    formula_at,
    result,
    rules_at,
    tape_at,
    workspace_at,
)
from odeml.native.walk.records import UNSOLVABLE

MOST_NEWTON_STEPS, MOST_HALVINGS, SOLVED = 60, 30, 1e-11
# If Newton's method fails from an algebraic state's present value, it starts from each of these.
OTHER_GUESSES = np.array([1.0, 1e-3, 1e3, 1e-7, -1.0])


@jit
def _eliminate(rows: int, m: int) -> bool:
    """Turn m rows [A, I] into [I, the inverse of A] by Gauss and Jordan's method. Say whether there is an inverse."""
    a = reals(rows)
    size = 2 * m
    for k in range(m):
        pivot = k
        for i in range(k + 1, m):
            if abs(a[i * size + k]) > abs(a[pivot * size + k]):
                pivot = i
        divisor = a[pivot * size + k]
        if divisor == 0:
            return False
        for j in range(size):
            entry = a[pivot * size + j]
            a[pivot * size + j] = a[k * size + j]
            a[k * size + j] = entry / divisor
        for i in range(m):
            multiple = a[i * size + k]
            for j in range(size if i != k and multiple != 0 else 0):
                a[i * size + j] -= multiple * a[k * size + j]
    return True


@jit
def _invert(w: Any) -> bool:
    """Linearise the algebraic equations, and invert their slopes by the algebraic states if that can be done."""
    rules = rules_at(w.rules)
    m = rules.n_algebraic
    formula = formula_at(rules.constraints)
    tape = tape_at(formula.slopes)
    evaluate(w, rules.constraints, NO_ROW)
    differentiate(w, rules.constraints, NO_ROW)
    clear(w.inverse, 2 * m * m)
    for j in range(m):
        reals(w.inverse)[2 * m * j + m + j] = 1.0
        for e in range(tape.n_results):
            if integers(formula.columns)[e] == integers(rules.algebraic)[j]:
                reals(w.inverse)[2 * m * integers(formula.rows)[e] + j] = result(w, tape, e)
    return _eliminate(w.inverse, m)


@jit
def _solved(w: Any, j: int, right: int, stride: int) -> float:
    """Multiply row j of the inverse by the numbers at `right`, which lie `stride` apart."""
    m = rules_at(w.rules).n_algebraic
    total = 0.0
    for i in range(m):
        total += reals(w.inverse)[2 * m * j + m + i] * reals(right)[i * stride]
    return total


@jit
def _step_length(w: Any) -> float:
    """Give the length of Newton's step from the values in the table."""
    total = 0.0
    for j in range(rules_at(w.rules).n_algebraic):
        total += _solved(w, j, w.table, workspace_at(w.stepper).width) ** 2
    return math.sqrt(total)


@jit
def _is_negligible(w: Any, step: Any, sizes: Any) -> bool:
    """Say whether a step is lost beside the terms of the equations. It follows `_invert`; `sizes` is work space."""
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    m = rules.n_algebraic
    formula = formula_at(rules.constraints)
    tape = tape_at(formula.slopes)
    for i in range(m):
        sizes[i] = 0.0
    for e in range(tape.n_results):
        column = integers(formula.columns)[e]
        if column < s.n:
            sizes[integers(formula.rows)[e]] += abs(result(w, tape, e) * reals(s.y)[column * s.width])
    for j in range(m):
        terms = 0.0
        for i in range(m):
            terms += abs(reals(w.inverse)[2 * m * j + m + i]) * sizes[i]
        if not abs(step[j]) <= SOLVED * terms:
            return False
    return True


@jit
def _move(w: Any, here: Any, step: Any, share: float) -> None:
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    for j in range(rules.n_algebraic):
        reals(s.y)[integers(rules.algebraic)[j] * s.width] = here[j] - share * step[j]


@jit
def _newton(w: Any) -> bool:
    """Take Newton's steps from the present values, each halved until the next would be shorter."""
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    m = rules.n_algebraic
    here = reals(w.vectors)
    step = reals(w.vectors + 8 * m)
    for n_steps in range(MOST_NEWTON_STEPS):
        if not _invert(w):
            return False
        for j in range(m):
            here[j] = reals(s.y)[integers(rules.algebraic)[j] * s.width]
            step[j] = _solved(w, j, w.table, s.width)
        if _is_negligible(w, step, reals(w.vectors + 16 * m)):
            # States that were right already stay, or rounding could take them back over the switch that they have
            # turned.
            _move(w, here, step, 1.0 if n_steps else 0.0)
            return True
        length = _step_length(w)
        is_shorter = False
        for halvings in range(MOST_HALVINGS):
            _move(w, here, step, 0.5**halvings)
            evaluate(w, rules.constraints, NO_ROW)
            is_shorter = _step_length(w) < length
            if is_shorter:
                break
        if not is_shorter:
            return False
    return False


@jit
def make_consistent(w: Any) -> None:
    """Solve for the algebraic states and their slopes, at a time that moves with the unknowns by `w.shift`."""
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    m = rules.n_algebraic
    states = integers(rules.algebraic)
    y = reals(s.y)
    width = s.width
    is_solved = False
    for attempt in range(1 + len(OTHER_GUESSES)):
        for j in range(m if attempt else 0):
            y[states[j] * width] = OTHER_GUESSES[attempt - 1]
        is_solved = _newton(w)
        if is_solved:
            break
    for j in range(m):
        clear(s.y + 8 * (states[j] * width + 1), width - 1)
    if not is_solved or (width > 1 and not _invert(w)):
        fail(w, np.int64(UNSOLVABLE), states[0])
        return
    for c in range(1, width):
        for i in range(m):
            reals(w.table)[i * width + c] += reals(w.drifts)[i] * reals(w.shift)[c]
        for j in range(m):
            y[states[j] * width + c] = -_solved(w, j, w.table + 8 * c, width)


@jit
def complete_velocity(w: Any, velocity: int) -> None:
    """Give the algebraic states the velocity that keeps their equations true."""
    rules = rules_at(w.rules)
    states = integers(rules.algebraic)
    for j in range(rules.n_algebraic):
        reals(velocity)[states[j]] = 0.0
    if _invert(w):
        add_motion(w, rules.constraints, velocity)
        for j in range(rules.n_algebraic):
            reals(velocity)[states[j]] = -_solved(w, j, w.drifts, np.int64(1))
