"""Radau IIA of order 9 for M y' = f(y), with a diagonal M of ones and zeros. Numba compiles it; see `build.py`.

The slopes of y are the exact derivative of each step. The error is judged by the defect of the step's polynomial, so
that the polynomial can be trusted between the nodes too, in stiff and algebraic states alike.

The code allocates nothing and raises nothing, so it runs without Numba. `w` is a `Workspace`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from odeml.dynamics.native.workspace import (
    DONE,
    FULL,
    N_SCANNED,
    N_STAGES,
    NODES,
    NOT_FINITE,
    STUCK,
    SWITCHED,
    TOO_MANY_STEPS,
)

# The stages, then the two places where the defect is probed, with what each overstates the polynomial's error by.
POINTS, OVERSTATED = np.append(NODES[1:], [0.0, 0.72]), np.array([5.0, 1.0])
AT_START = N_STAGES
_POWERS = np.arange(N_STAGES + 1)
_COEFFICIENTS = np.linalg.inv(NODES[:, None] ** _POWERS)[:, 1:]
VALUES = POINTS[:, None] ** _POWERS @ _COEFFICIENTS
SLOPES = _POWERS * POINTS[:, None] ** (_POWERS - 1).clip(0) @ _COEFFICIENTS
BASIS_FACTORS = np.array([1 / np.prod(node - NODES[node != NODES]) for node in NODES[1:]])
# Diagonalising the scheme leaves one real system, and a complex one for each conjugate pair.
_values, _vectors = np.linalg.eig(SLOPES[:N_STAGES])
_kept = np.argsort(_values.imag)[N_STAGES // 2 :]
N_SYSTEMS, SHIFTS = len(_kept), _values[_kept]
TO_SYSTEMS = np.ascontiguousarray(np.linalg.inv(_vectors)[_kept])
FROM_SYSTEMS = np.ascontiguousarray(_vectors[:, _kept] * np.where(np.arange(N_SYSTEMS), 2, 1))

# Newton's method ends at this share of the allowed error or, if it stalls, at the next.
MOST_ITERATIONS, SETTLED, STALLED = 12, 3e-3, 0.1
LAST_DIGITS = 1e-14
LEAST_FACTOR, MOST_FACTOR, SAFETY = 0.1, 5.0, 0.85
# Slopes may be this many times less accurate than states. A step passes at most so many outputs.
SLOPE_SLACK, MOST_OUTPUTS_PASSED = 30.0, 3
# Where the equations have no value, a state within so many allowed errors below zero is tried at zero.
NEAR_ZERO = 100.0
NO_SWITCH, UNRESOLVED = 2.0, -1.0
# After a switch, so many more scans look ever closer to the start, since it may switch back at once.
N_EARLY, MOST_BISECTIONS = 16, 80

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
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
def factor(w: Any, system: int, h: float) -> None:
    """Factor shift / h M - J as a band, with pivoting. Row i holds column j at i * (stride - 1) + j + band."""
    n, band, stride = w.n, w.band, 3 * w.band + 1
    a, pivots = complexes(w.factors + 16 * system * n * stride), integers(w.pivots + 8 * system * n)
    place, rows, columns, entries = integers(w.place), integers(w.rows), integers(w.columns), reals(w.entries)
    for k in range(n * stride):
        a[k] = 0j
    for i in range(n):
        a[place[i] * stride + band] = SHIFTS[system] * (reals(w.mass)[i] / h)
    for e in range(w.n_entries):
        if columns[e] < n:
            a[place[rows[e]] * (stride - 1) + place[columns[e]] + band] -= entries[AT_START * w.n_entries + e]
    for k in range(n):
        below, right, top, pivot, most = min(n, k + band + 1), min(n, k + 2 * band + 1), k * (stride - 1) + band, k, 0.0
        for i in range(k, below):
            entry = a[i * (stride - 1) + band + k]
            size = entry.real * entry.real + entry.imag * entry.imag
            if size > most:
                pivot, most = i, size
        pivots[k], other = pivot, pivot * (stride - 1) + band
        for j in range(k, right):
            a[top + j], a[other + j] = a[other + j], a[top + j]
        a[top + k] = a[top + k].conjugate() * (1 / most)
        for i in range(k + 1, below):
            row = i * (stride - 1) + band
            a[row + k] = multiple = a[row + k] * a[top + k]
            if multiple != 0:
                for j in range(k + 1, right):
                    a[row + j] -= multiple * a[top + j]


@jit
def solve(w: Any, system: int, first: int, last: int) -> None:
    """Solve in place for the columns `first` to `last` of the system's work array."""
    n, band, width, stride = w.n, w.band, w.width, 3 * w.band + 1
    a, pivots = complexes(w.factors + 16 * system * n * stride), integers(w.pivots + 8 * system * n)
    b = complexes(w.work + 16 * system * n * width)
    for k in range(n):
        for c in range(first, last):
            b[k * width + c], b[pivots[k] * width + c] = b[pivots[k] * width + c], b[k * width + c]
        for i in range(k + 1, min(n, k + band + 1)):
            multiple = a[i * (stride - 1) + band + k]
            if multiple != 0:
                for c in range(first, last):
                    b[i * width + c] -= multiple * b[k * width + c]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, min(n, k + 2 * band + 1)):
            entry = a[k * (stride - 1) + band + j]
            if entry != 0:
                for c in range(first, last):
                    b[k * width + c] -= entry * b[j * width + c]
        for c in range(first, last):
            b[k * width + c] *= a[k * stride + band]


@jit
def set_basis(w: Any, s: float) -> None:
    for j in range(N_STAGES):
        product = BASIS_FACTORS[j]
        for k in range(N_STAGES + 1):
            product *= 1.0 if k == j + 1 else s - NODES[k]
        reals(w.basis)[j] = product


@jit
def change(w: Any, k: int) -> float:
    """Give how far entry k of y has moved at the place of the basis."""
    total = 0.0
    for j in range(N_STAGES):
        total += reals(w.basis)[j] * reals(w.z)[j * w.n * w.width + k]
    return total


@jit
def recall(w: Any, state: int, time: float, nudge: float) -> float:
    """Read a state off the history. The `nudge` chooses the side of a jump."""
    history, stride, low, high = reals(w.history), 2 + (N_STAGES + 1) * w.n, 0, w.n_history
    while high - low > 1:
        middle = (low + high) // 2
        if history[middle * stride] <= time + nudge:
            low = middle
        else:
            high = middle
    row = low * stride
    length = history[row + 1] - history[row]
    set_basis(w, min(max((time - history[row]) / length, 0.0), 1.0) if length > 0 else 1.0)
    total = first = history[row + 2 + state]
    for j in range(N_STAGES):
        total += reals(w.basis)[j] * (history[row + 2 + (j + 1) * w.n + state] - first)
    return total


@jit
def move_to(w: Any, s: float, h: float) -> None:
    """Set the kernels' arguments to those a share s through the step."""
    arguments, elapsed = reals(w.arguments), w.elapsed + s * h
    set_basis(w, s)
    for i in range(w.n):
        arguments[i] = reals(w.y)[i * w.width] + change(w, i * w.width)
    for k in range(w.first_signal, w.first_mode):
        arguments[k] = reals(w.base)[k] + reals(w.rate)[k] * elapsed
    if elapsed >= (w.end - w.start) * (1 - 4e-16):
        arguments[w.time_slot] = w.end
    for k in range(w.n_delays):
        state, lag, time = integers(w.delayed)[k], reals(w.lags)[k], arguments[w.time_slot]
        if state >= 0:
            nudge = (0.5 - s) * (1e-9 * h + 4e-15 * (abs(time) + lag))
            arguments[w.time_slot + 1 + k] = recall(w, state, time - lag, nudge) if lag > 0 else arguments[state]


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
    n, width, z, y, here = w.n, w.width, reals(w.z), reals(w.y), reals(w.point)
    found = reals(w.residuals + 8 * point * n * width)
    for i in range(n):
        mass = reals(w.mass)[i] / h
        for k in range(i * width + first, i * width + last):
            value, slope = y[k], 0.0
            for j in range(N_STAGES):
                value += VALUES[point, j] * z[j * n * width + k]
                slope += SLOPES[point, j] * z[j * n * width + k]
            here[k], found[k] = value, reals(w.feed)[k] - mass * slope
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
        else:
            found[row + width - w.n_parameters + column - n] += entry
    return True


@jit
def set_rounding(w: Any, h: float) -> None:
    """Work out how far the rounding of its terms moves each state in a step. No error can be held below that."""
    rounding, damping, entries = reals(w.rounding), reals(w.slopes), reals(w.entries + 8 * AT_START * w.n_entries)
    for i in range(w.n):
        rounding[i], damping[i] = 0.0, reals(w.mass)[i] / h
    for e in range(w.n_entries):
        row, column = integers(w.rows)[e], integers(w.columns)[e]
        if column < w.n:
            rounding[row] += abs(entries[e] * reals(w.y)[column * w.width])
            damping[row] += abs(entries[e]) if row == column else 0.0
    for i in range(w.n):
        rounding[i] *= LAST_DIGITS / damping[i] if damping[i] > 0 else 0.0


@jit
def set_weights(w: Any, first: int, last: int) -> None:
    """Give each entry of y one over its allowed error. A column of slopes is judged as a whole."""
    n, width, y, weights, largest = w.n, w.width, reals(w.y), reals(w.weights), reals(w.largest)
    ends = reals(w.z + 8 * (N_STAGES - 1) * n * width)
    for c in range(first, last):
        norm = reals(w.least)[c]
        for i in range(n):
            k = i * width + c
            size, least = max(abs(y[k]), abs(y[k] + ends[k])), reals(w.floor)[i] + reals(w.rounding)[i] / w.tolerance
            if c == 0:
                weights[k] = 1 / (w.tolerance * (size + reals(w.depth)[i] * largest[i] + least))
            else:
                weights[k] = 1 / (max(largest[i], abs(y[i * width] + ends[i * width])) + least)
                norm = max(norm, size * weights[k])
        for i in range(n if c else 0):
            weights[i * width + c] /= SLOPE_SLACK * w.tolerance * norm


@jit
def attempt(w: Any, h: float, first: int, last: int) -> float:
    """Solve for these columns of the stages, and give their error over the allowed one; infinity on failure."""
    n, width, size = w.n, w.width, w.n * w.width
    z, work, found, place, weights = (
        reals(w.z),
        complexes(w.work),
        reals(w.residuals),
        integers(w.place),
        reals(w.weights),
    )
    previous = 0.0
    for iteration in range(MOST_ITERATIONS + 1):
        for point in range(N_STAGES):
            if iteration == MOST_ITERATIONS or not residual(w, point, h, first, last):
                return np.inf
        for system in range(N_SYSTEMS):
            for i in range(n):
                for c in range(first, last):
                    real = imaginary = 0.0
                    for j in range(N_STAGES):
                        real += TO_SYSTEMS[system, j].real * found[j * size + i * width + c]
                        imaginary += TO_SYSTEMS[system, j].imag * found[j * size + i * width + c]
                    work[system * size + place[i] * width + c] = complex(real, imaginary)
            solve(w, system, first, last)
        for j in range(N_STAGES):
            for i in range(n):
                for c in range(first, last):
                    step = 0.0
                    for system in range(N_SYSTEMS):
                        step += (FROM_SYSTEMS[j, system] * work[system * size + place[i] * width + c]).real
                    found[j * size + i * width + c] = step
                    z[j * size + i * width + c] += step
        set_weights(w, first, last)
        norm = 0.0
        for j in range(N_STAGES):
            for i in range(n):
                for k in range(i * width + first, i * width + last):
                    weighted = abs(found[j * size + k]) * weights[k]
                    if not weighted < 1e300:
                        return np.inf
                    norm = max(norm, weighted)
        if norm < SETTLED or norm * norm < SETTLED * (previous - norm):
            break
        if iteration > 1 and norm > 0.8 * previous:
            if norm > STALLED:
                return np.inf
            break
        previous = norm
    error = 0.0
    for probe in range(len(OVERSTATED)):
        if not residual(w, N_STAGES + probe, h, first, last):
            return np.inf
        for i in range(n):
            for c in range(first, last):
                work[place[i] * width + c] = complex(found[(N_STAGES + probe) * size + i * width + c], 0.0)
        solve(w, np.int64(0), first, last)
        for i in range(n):
            for c in range(first, last):
                error = max(error, abs(work[place[i] * width + c].real) * weights[i * width + c] / OVERSTATED[probe])
    return error


@jit
def has_switched(w: Any, s: float, h: float) -> bool:
    move_to(w, s, h)
    call(w.switch_kernel, w.arguments, w.switched)
    found = False
    for k in range(w.n_switches):
        found |= reals(w.switched)[w.n_switches + k] != reals(w.arguments)[w.first_mode + k]
    return found


@jit
def scanned(j: float) -> float:
    """Give the share of a step at which scan j looks. The spacing is uneven, so that no period can hide in it."""
    even = j / (N_SCANNED - 1)
    return even + 0.31 * even * (even - 1)


@jit
def first_switch(w: Any, h: float) -> float:
    """Give the share of the step just past its first switch, or NO_SWITCH, or UNRESOLVED if one could hide in it."""
    margins, m, high = reals(w.margins), w.n_switches, NO_SWITCH
    for j in range(N_SCANNED - 1, -1, -1):
        if has_switched(w, scanned(float(j)), h) and j:
            high = scanned(float(j))
        for k in range(m):
            margins[k * N_SCANNED + j] = reals(w.switched)[k]
    for k in range(m):
        g, least, most, rough = reals(w.margins + 8 * k * N_SCANNED), np.inf, -np.inf, 0.0
        for j in range(N_SCANNED):
            least, most = min(least, g[j]), max(most, g[j])
            if j >= 4:
                rough = max(rough, abs(g[j] - 4 * g[j - 1] + 6 * g[j - 2] - 4 * g[j - 3] + g[j - 4]))
        if rough > 0.01 * (most - least) + 0.1 * max(least, -most, 0.0) and h > 1e-7 * (w.end - w.start):
            return UNRESOLVED
        for j in range(1, N_SCANNED - 1):
            # A margin may cross and come back between two scans, so its turning points are looked at too.
            offset = (g[j - 1] - g[j + 1]) / (2 * (g[j - 1] - 2 * g[j] + g[j + 1]))
            s = scanned(j + offset)
            if abs(offset) < 1 and s < high and has_switched(w, s, h):
                high = s
    s = scanned(1.0)
    for _ in range(N_EARLY * w.fresh):
        s /= 3
        if s < high and has_switched(w, s, h):
            high = s
    low = 0.0
    for _ in range(MOST_BISECTIONS if high < NO_SWITCH else 0):
        middle = (low + high) / 2
        if not low < middle < high:
            break
        if has_switched(w, middle, h):
            high = middle
        else:
            low = middle
    return high


@jit
def predict(w: Any, offset: float, ratio: float) -> None:
    """Guess the stages of a step `ratio` times as long, which starts a share `offset` through this one."""
    size, z, guess = w.n * w.width, reals(w.z), reals(w.residuals)
    for j in range(N_STAGES):
        set_basis(w, offset + ratio * POINTS[j])
        for k in range(size):
            guess[j * size + k] = change(w, k) - offset * z[(N_STAGES - 1) * size + k] if ratio else 0.0
    for k in range(N_STAGES * size):
        z[k] = guess[k]


@jit
def write_outputs(w: Any, until: float, h: float) -> None:
    """Write y at the outputs up to this elapsed time, but not at the end of the stretch, where events may wait."""
    size = w.n * w.width
    while w.next_output < w.n_outputs:
        time = reals(w.outputs)[w.next_output]
        if time >= w.end or time - w.start > until:
            break
        set_basis(w, (time - w.start - w.elapsed) / h)
        for k in range(size):
            reals(w.out)[w.next_output * size + k] = reals(w.y)[k] + change(w, k)
        w.next_output += 1


@jit
def accept(w: Any, s: float, h: float, elapsed: float, time: float) -> None:
    """Move a share s through the step, to this elapsed time and time."""
    n, width, y = w.n, w.width, reals(w.y)
    if w.history_room:
        row = reals(w.history + 8 * w.n_history * (2 + (N_STAGES + 1) * n))
        row[0], row[1] = w.start + w.elapsed, time
        for j in range(N_STAGES + 1):
            set_basis(w, s * NODES[j])
            for i in range(n):
                row[2 + j * n + i] = y[i * width] + change(w, i * width)
    move_to(w, s, h)
    set_basis(w, s)
    for k in range(n * width):
        y[k] += change(w, k)
    for i in range(n):
        reals(w.largest)[i] = max(reals(w.largest)[i], abs(y[i * width]))
    w.elapsed, w.fresh, w.n_history = elapsed, 0, w.n_history + (w.history_room > 0)


def advance(w: Any) -> int:
    """Step to the end of the stretch or to the first switch. The kernels' arguments are left at that place."""
    span, zero, one, planned = w.end - w.start, np.int64(0), np.int64(1), 1.0
    offset = guessed = 0.0  # where the next step starts in the last polynomial, and one over that one's length
    predict(w, 0.0, 0.0)
    while w.elapsed < span:
        write_outputs(w, w.elapsed, planned)
        if w.history_room and w.n_history == w.history_room:
            return FULL
        target, last = w.end, w.next_output + (0 if w.lands else MOST_OUTPUTS_PASSED)
        if last < w.n_outputs:
            target = min(target, reals(w.outputs)[last])
        left, planned = target - w.start - w.elapsed, min(w.step, w.longest)
        lands = left <= min(1.05 * planned, w.longest)
        h = planned = left if lands else min(planned, 0.6 * left)
        if not lands and h < 1e-15 * w.elapsed + 1e-60 * span:
            return NOT_FINITE if w.culprit >= 0 else STUCK
        w.steps_left -= 1
        if w.steps_left < 0:
            return TOO_MANY_STEPS
        predict(w, offset, h * guessed if h * guessed < 2 * MOST_FACTOR else 0.0)
        linearise(w, np.int64(AT_START), h)
        set_rounding(w, h)
        set_weights(w, zero, one)
        for system in range(N_SYSTEMS):
            factor(w, system, h)
        error = attempt(w, h, zero, one)
        if error <= 1 and w.width > 1:
            for point in range(len(POINTS)):
                linearise(w, point, h)
            error = max(error, attempt(w, h, one, w.width))
        s = first_switch(w, h) if error <= 1 and w.n_switches else NO_SWITCH
        growth = min(max(SAFETY * (error + 1e-30) ** (-1 / (N_STAGES + 1)), LEAST_FACTOR), MOST_FACTOR)
        if error > 1 or s == UNRESOLVED:
            w.step, offset, guessed = h * (growth if 1 < error < np.inf else 0.3), 0.0, 1 / h if error < np.inf else 0.0
            continue
        w.step = max(h * growth, w.step) if lands and growth > 1 and w.step < np.inf else h * growth
        ends = lands and s >= 1
        elapsed = target - w.start if ends else w.elapsed + min(s, 1.0) * h
        write_outputs(w, elapsed * (1 - 4e-16), h)
        accept(w, min(s, 1.0), h, elapsed, target if ends else w.start + elapsed)
        if s < NO_SWITCH:
            return SWITCHED
        offset, guessed = 1.0, 1 / h
    return DONE
