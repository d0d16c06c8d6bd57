"""What all parts of the walk use: its records, its failure, and formulas at the place where it stands. For Numba.

`w` is a `Walk`, and `s` the stepper's `Workspace`. A formula's values go to the rows of `w.table`, which has the width
of y: the value, and then its slopes by the unknowns.
"""

from typing import Any

import numpy as np

from odeml.native.formula_record import FormulaRecord, TapeRecord
from odeml.native.machine import compute
from odeml.native.primitives import integers, jit, reals, record_at
from odeml.native.records import LANES
from odeml.native.stepper.workspace import Workspace
from odeml.native.walk.records import Linear, LogRecord, RouteRecord, Rules

workspace_at = record_at(Workspace)
rules_at = record_at(Rules)
route_at = record_at(RouteRecord)
linear_at = record_at(Linear)
log_at = record_at(LogRecord)
formula_at = record_at(FormulaRecord)
tape_at = record_at(TapeRecord)

# What is given to a formula that reads only the stepper's arguments.
NO_ROW = np.int64(0)
# So many instructions of a tape take as long as a step.
INSTRUCTIONS_PER_STEP = 100


@jit
def fail(w: Any, status: int, culprit: int) -> None:
    """Keep the first failure. The walk ends when the present break has been worked through."""
    if not w.status:
        w.status = status
        w.culprit = culprit


@jit
def present_time(s: Any) -> float:
    return reals(s.arguments)[s.time_slot]


@jit
def route_row(w: Any, number: int) -> int:
    route = route_at(w.route)
    return route.rows + 8 * route.row_size * number


@jit
def copy_numbers(target: int, source: int, n: int) -> None:
    for k in range(n):
        reals(target)[k] = reals(source)[k]


@jit
def clear(target: int, n: int) -> None:
    for k in range(n):
        reals(target)[k] = 0.0


@jit
def take_states(s: Any) -> None:
    """Put the states of y among the arguments."""
    for i in range(s.n):
        reals(s.arguments)[i] = reals(s.y)[i * s.width]


@jit
def _run(w: Any, tape: Any, n_shared: int, given: int) -> None:
    slots = reals(w.slots)
    arguments = reals(workspace_at(w.stepper).arguments)
    for k in range(tape.n_used):
        slot = integers(tape.used)[k]
        slots[LANES * slot] = arguments[slot] if slot < n_shared else reals(given)[slot - n_shared]
    for k in range(tape.n_constants):
        slots[LANES * (tape.first_constant + k)] = reals(tape.constants)[k]
    compute(tape.steps, tape.n_steps, w.slots, 8 * LANES, 1)
    workspace_at(w.stepper).until_pause -= tape.n_steps // INSTRUCTIONS_PER_STEP


@jit
def result(w: Any, tape: Any, k: int) -> float:
    """Read a result of the tape that ran last."""
    return reals(w.slots)[LANES * integers(tape.results)[k]]


@jit
def evaluate(w: Any, address: int, given: int) -> None:
    """Put a formula's values in the table. `given` is the address of its further inputs."""
    s = workspace_at(w.stepper)
    formula = formula_at(address)
    tape = tape_at(formula.values)
    take_states(s)
    _run(w, tape, formula.n_shared, given)
    for k in range(tape.n_results):
        reals(w.table)[k * s.width] = result(w, tape, k)


@jit
def differentiate(w: Any, address: int, given: int) -> None:
    """Put a formula's slopes in the table, and in `drifts` how fast the inputs and the time change each value.

    It follows `evaluate`. The slopes by the formula's own inputs can then be read as results of its tape.
    """
    s = workspace_at(w.stepper)
    formula = formula_at(address)
    tape = tape_at(formula.slopes)
    table = reals(w.table)
    y = reals(s.y)
    width = s.width
    _run(w, tape, formula.n_shared, given)
    for k in range(tape_at(formula.values).n_results):
        clear(w.table + 8 * (k * width + 1), width - 1)
        reals(w.drifts)[k] = 0.0
    for e in range(tape.n_results):
        row = integers(formula.rows)[e]
        column = integers(formula.columns)[e]
        slope = result(w, tape, e)
        if column < s.n:
            for c in range(1, width):
                table[row * width + c] += slope * y[column * width + c]
        elif column >= s.first_signal:
            reals(w.drifts)[row] += slope * reals(s.rate)[column]
        elif width > 1:
            from_end = integers(route_at(w.route).column_of)[column - s.n]
            if from_end:
                table[(row + 1) * width - from_end] += slope


@jit
def linearise(w: Any, address: int, given: int) -> None:
    """Put a formula's values in the table, and their slopes if y has any."""
    evaluate(w, address, given)
    if workspace_at(w.stepper).width > 1:
        differentiate(w, address, given)


@jit
def add_motion(w: Any, address: int, velocity: int) -> None:
    """Add to the `drifts` how fast the states change each value, at this velocity. It follows `differentiate`."""
    formula = formula_at(address)
    tape = tape_at(formula.slopes)
    for e in range(tape.n_results):
        column = integers(formula.columns)[e]
        if column < workspace_at(w.stepper).n:
            reals(w.drifts)[integers(formula.rows)[e]] += result(w, tape, e) * reals(velocity)[column]


@jit
def finite_or_zero(value: float) -> float:
    return value if abs(value) < 1e308 else 0.0
