"""Radau IIA of order 9 for M y' = f(y), with a diagonal M of ones and zeros. Numba compiles it; see `build.py`.

The slopes of y are the exact derivative of each step. The error is judged by the defect of the step's polynomial, so
that the polynomial can be trusted between the nodes too, in stiff and algebraic states alike.

The code allocates nothing and raises nothing, so it runs without Numba. `w` is a `Workspace`.
"""

from typing import Any

import numpy as np

from odeml.native.primitives import call, complexes, integers, jit, reals
from odeml.native.stepper.elimination import BLOCKS, ENTRIES, N_VALUES, factor, solve
from odeml.native.stepper.polynomial import move_to
from odeml.native.stepper.workspace import N_STAGES, NODES

# The stages, then the two places where the defect is probed, with what each overstates the polynomial's error by.
POINTS, OVERSTATED = np.append(NODES[1:], [0.0, 0.72]), np.array([5.0, 1.0])
AT_START = N_STAGES
_POWERS = np.arange(N_STAGES + 1)
_COEFFICIENTS = np.linalg.inv(NODES[:, None] ** _POWERS)[:, 1:]
VALUES = POINTS[:, None] ** _POWERS @ _COEFFICIENTS
SLOPES = _POWERS * POINTS[:, None] ** (_POWERS - 1).clip(0) @ _COEFFICIENTS
# Diagonalising the scheme leaves one real system, and a complex one for each conjugate pair.
_values, _vectors = np.linalg.eig(SLOPES[:N_STAGES])
_kept = np.argsort(_values.imag)[N_STAGES // 2 :]
N_SYSTEMS, SHIFTS = len(_kept), _values[_kept]
TO_SYSTEMS = np.ascontiguousarray(np.linalg.inv(_vectors)[_kept])
FROM_SYSTEMS = np.ascontiguousarray(_vectors[:, _kept] * np.where(np.arange(N_SYSTEMS), 2, 1))

# Newton's method ends at this share of the allowed error or, if it stalls, at the next.
MOST_ITERATIONS, SETTLED, STALLED = 12, 1e-4, 0.1
LAST_DIGITS = 1e-14
# Slopes may be this many times less accurate than states.
SLOPE_SLACK = 30.0
# Where the equations have no value, a state within so many allowed errors below zero is tried at zero.
NEAR_ZERO = 100.0


@jit
def factors_of(w: Any, system: int) -> Any:
    return complexes(w.factors + 16 * system * integers(w.single)[N_VALUES]), integers(w.pivots + 8 * system * w.n)


@jit
def factor_system(w: Any, system: int, h: float) -> None:
    """Factor shift / h M - J, with the Jacobian at the start of the step."""
    matrix, (a, pivots) = integers(w.single), factors_of(w, system)
    for k in range(matrix[N_VALUES]):
        a[k] = 0j
    for i in range(w.n):
        a[integers(matrix[BLOCKS])[i]] = SHIFTS[system] * (reals(w.mass)[i] / h)
    for e in range(w.n_by_states):
        a[integers(matrix[ENTRIES])[e]] -= reals(w.entries)[AT_START * w.n_entries + e]
    factor(matrix, a, pivots, complexes(w.work))


@jit
def evaluate(w: Any) -> bool:
    """Work out f, and say whether it has a value.

    If not, a step may have overshot: states just below zero, and modes that are out of date, are put right for it.
    """
    arguments, slopes, switched, n_modes = reals(w.arguments), reals(w.slopes), reals(w.switched), w.n_switches
    for attempt in range(2):
        call(w.rhs_kernel, w.arguments, w.slopes)
        for k in range(attempt * n_modes):
            arguments[w.first_mode + k] = switched[2 * n_modes + k]
        wrong = -1
        for i in range(w.n):
            if wrong < 0 and not abs(slopes[i]) < 1e300:
                wrong = i
        if wrong < 0 or attempt:
            break
        for i in range(w.n):
            if -NEAR_ZERO < arguments[i] * reals(w.weights)[i * w.width] < 0:
                arguments[i] = 0.0
        call(w.switch_kernel, w.arguments, w.switched)
        for k in range(n_modes):
            switched[2 * n_modes + k], arguments[w.first_mode + k] = arguments[w.first_mode + k], switched[n_modes + k]
    w.culprit = wrong
    return wrong < 0


@jit
def linearise(w: Any, point: int, h: float) -> None:
    move_to(w, POINTS[point], h)
    address = w.entries + 8 * point * w.n_entries
    entries = reals(address)
    call(w.slope_kernel, w.arguments, address)
    for e in range(w.n_entries):
        if not abs(entries[e]) < 1e300:
            entries[e] = 0.0


@jit
def residual(w: Any, point: int, h: float, first: int, last: int) -> bool:
    """Work out f - M y' at one of POINTS: for the states if `first` is 0, and else for their slopes."""
    n, width, z, y, here, feed = w.n, w.width, reals(w.z), reals(w.y), reals(w.point), reals(w.feed)
    found = reals(w.residuals + 8 * point * n * width)
    for i in range(n):
        mass = reals(w.mass)[i] / h
        for k in range(i * width + first, i * width + last):
            value, slope = y[k], 0.0
            for j in range(N_STAGES):
                value += VALUES[point, j] * z[j * n * width + k]
                slope += SLOPES[point, j] * z[j * n * width + k]
            here[k], found[k] = value, feed[k] - mass * slope
    if first == 0:
        move_to(w, POINTS[point], h)
        is_finite = evaluate(w)
        for i in range(n):
            found[i * width] += reals(w.slopes)[i]
        return is_finite
    for e in range(w.n_entries):
        row, column = integers(w.rows)[e] * width, integers(w.columns)[e]
        entry = reals(w.entries)[point * w.n_entries + e]
        if column < n:
            for c in range(first, last):
                found[row + c] += entry * here[column * width + c]
        elif column < n + w.n_parameters:
            found[row + width - w.n_parameters + column - n] += entry
    return True


@jit
def set_rounding(w: Any, h: float) -> None:
    """Work out how far the rounding of its terms moves each state in a step. No error can be held below that."""
    rounding, damping, entries = reals(w.rounding), reals(w.slopes), reals(w.entries + 8 * AT_START * w.n_entries)
    for i in range(w.n):
        rounding[i], damping[i] = 0.0, reals(w.mass)[i] / h
    for e in range(w.n_by_states):
        row, column = integers(w.rows)[e], integers(w.columns)[e]
        rounding[row] += abs(entries[e] * reals(w.y)[column * w.width])
        damping[row] += abs(entries[e]) if row == column else 0.0
    for i in range(w.n):
        rounding[i] *= LAST_DIGITS / damping[i] if damping[i] > 0 else 0.0


@jit
def set_weights(w: Any, first: int, last: int) -> None:
    """Give each entry of y one over its allowed error. A column of slopes is judged as a whole."""
    n, width, y, weights, largest = w.n, w.width, reals(w.y), reals(w.weights), reals(w.largest)
    ends, typical = reals(w.z + 8 * (N_STAGES - 1) * n * width), reals(w.typical)
    for c in range(first, last):
        norm = reals(w.least)[c]
        for i in range(n):
            k = i * width + c
            size, least = max(abs(y[k]), abs(y[k] + ends[k])), reals(w.floor)[i] + reals(w.rounding)[i] / w.tolerance
            if c == 0:
                weights[k] = 1 / (w.tolerance * (size + reals(w.depth)[i] * largest[i] + least))
            else:
                weights[k] = 1 / (max(largest[i], abs(y[i * width] + ends[i * width]), typical[i]) + least)
                norm = max(norm, size * weights[k])
        for i in range(n if c else 0):
            weights[i * width + c] /= SLOPE_SLACK * w.tolerance * norm


@jit
def solve_states(w: Any, h: float) -> bool:
    """Solve for the stages by Newton's method with one Jacobian, and say whether it converged."""
    n, width, zero, one, previous = w.n, w.width, np.int64(0), np.int64(1), 0.0
    z, work, found, place = reals(w.z), complexes(w.work), reals(w.residuals), integers(w.place)
    for iteration in range(MOST_ITERATIONS):
        for point in range(N_STAGES):
            if not residual(w, point, h, zero, one):
                return False
        for system in range(N_SYSTEMS):
            for i in range(n):
                total = 0j
                for j in range(N_STAGES):
                    total += TO_SYSTEMS[system, j] * found[(j * n + i) * width]
                work[system * n + place[i]] = total
            a, pivots = factors_of(w, system)
            solve(integers(w.single), a, pivots, complexes(w.work + 16 * system * n), one)
        for j in range(N_STAGES):
            for i in range(n):
                step = 0.0
                for system in range(N_SYSTEMS):
                    step += (FROM_SYSTEMS[j, system] * work[system * n + place[i]]).real
                found[(j * n + i) * width] = step
                z[(j * n + i) * width] += step
        set_weights(w, zero, one)
        norm = 0.0
        for j in range(N_STAGES):
            for i in range(n):
                weighted = abs(found[(j * n + i) * width]) * reals(w.weights)[i * width]
                if not weighted < 1e300:
                    return False
                norm = max(norm, weighted)
        if norm < SETTLED or norm * norm < SETTLED * (previous - norm):
            return True
        if iteration > 1 and norm > 0.8 * previous:
            break
        previous = norm
    return norm < STALLED


@jit
def solve_slopes(w: Any, h: float) -> None:
    """Solve the linear equations of the slopes' stages at once."""
    n, width, matrix, one = w.n, w.width, integers(w.stages), np.int64(1)
    a, b, z, found, place = reals(w.coupled), reals(w.work), reals(w.z), reals(w.residuals), integers(w.place)
    for k in range(matrix[N_VALUES]):
        a[k] = 0.0
    for k in range(N_STAGES * n):
        for c in range(1, width):
            z[k * width + c] = 0.0
    for j in range(len(POINTS)):
        linearise(w, j, h)
    for j in range(N_STAGES):
        for i in range(n):
            for k in range(N_STAGES):
                a[integers(matrix[BLOCKS])[(i * N_STAGES + j) * N_STAGES + k]] = SLOPES[j, k] * reals(w.mass)[i] / h
        for e in range(w.n_by_states):
            a[integers(matrix[ENTRIES])[e * N_STAGES + j]] -= reals(w.entries)[j * w.n_entries + e]
    pivots = integers(w.pivots + 8 * N_SYSTEMS * n)
    factor(matrix, a, pivots, b)
    for j in range(N_STAGES):
        residual(w, j, h, one, width)
        for i in range(n):
            for c in range(1, width):
                b[(N_STAGES * place[i] + j) * (width - 1) + c - 1] = found[(j * n + i) * width + c]
    solve(matrix, a, pivots, b, width - 1)
    for j in range(N_STAGES):
        for i in range(n):
            row = N_STAGES * place[i] + j
            for c in range(1, width):
                z[(j * n + i) * width + c] = b[row * (width - 1) + c - 1]
    set_weights(w, one, width)


@jit
def error_of(w: Any, h: float, first: int, last: int) -> float:
    """Give the error of these columns over the allowed one: their defect, less what the equations damp of it."""
    n, width, m, error = w.n, w.width, last - first, 0.0
    work, found, place, weights = complexes(w.work), reals(w.residuals), integers(w.place), reals(w.weights)
    a, pivots = factors_of(w, np.int64(0))
    for probe in range(len(OVERSTATED)):
        if not residual(w, N_STAGES + probe, h, first, last):
            return np.inf
    for i in range(n):
        # The system is real, so the two probes go through it as one complex right side.
        at, other = (N_STAGES * n + i) * width + first, ((N_STAGES + 1) * n + i) * width + first
        for c in range(m):
            work[place[i] * m + c] = complex(found[at + c] / OVERSTATED[0], found[other + c] / OVERSTATED[1])
    solve(integers(w.single), a, pivots, work, m)
    for i in range(n):
        for c in range(m):
            both = work[place[i] * m + c]
            if not abs(both.real + both.imag) < 1e300:
                return np.inf
            error = max(error, max(abs(both.real), abs(both.imag)) * weights[i * width + first + c])
    return error
