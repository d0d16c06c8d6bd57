"""Following a change of the states or the inputs through: to the modes, the algebraic states and the events. For Numba.

The change happens at a time that moves with the unknowns by `w.shift`.
"""

from typing import Any

import numpy as np

from odeml.native.primitives import call, integers, jit, reals
from odeml.native.stepper.sizes import take_sizes
from odeml.native.walk.access import (
    NO_ROW,
    copy_numbers,
    evaluate,
    fail,
    formula_at,
    linearise,
    present_time,
    route_at,
    rules_at,
    take_states,
    tape_at,
    workspace_at,
)
from odeml.native.walk.algebraic import make_consistent
from odeml.native.walk.journal import note
from odeml.native.walk.records import ASSIGNED, BAD_JUMP, ENDLESS_EVENT, ENDLESS_MODES, FIRING, SETTLED

# An event fires without end if it recurs within this share of the run so far; a switch, if it does so this often.
TOO_SOON, MOST_QUICK_SWITCHES = 1e-7, 30
# After an event has fired, a step is at most so many times the wait for it, so that the next cannot hide.
WAITS_PER_STEP = 10


@jit
def is_too_soon(w: Any, wait: float) -> bool:
    return wait <= TOO_SOON * (present_time(workspace_at(w.stepper)) - route_at(w.route).start)


@jit
def first_due(s: Any) -> int:
    """Give the first switch whose mode is not the one that the states call for, or -1."""
    if s.n_switches:
        take_states(s)
        call(s.switch_kernel, s.arguments, s.switched)
    for k in range(s.n_switches):
        if reals(s.switched)[s.n_switches + k] != reals(s.arguments)[s.first_mode + k]:
            return k
    return -1


@jit
def update_modes(w: Any) -> None:
    """Bring the modes and the algebraic states into line with the other states, and with each other."""
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    for _ in range(MOST_QUICK_SWITCHES):
        # Each switch holds the earlier modes as they are, so one round may settle only one.
        for _ in range(s.n_switches):
            if first_due(s) < 0:
                break
            copy_numbers(s.arguments + 8 * s.first_mode, s.switched + 8 * s.n_switches, s.n_switches)
        if not rules.n_algebraic:
            return
        make_consistent(w)
        if w.status or first_due(s) < 0:
            return
    fail(w, np.int64(ENDLESS_MODES), integers(rules.algebraic)[0])


@jit
def evaluate_conditions(w: Any) -> None:
    rules = rules_at(w.rules)
    if rules.n_whens:
        evaluate(w, rules.conditions, NO_ROW)


@jit
def is_true(w: Any, when: int) -> bool:
    """Read a condition, after `evaluate_conditions`."""
    return reals(w.table)[when * workspace_at(w.stepper).width] > 0


@jit
def take_conditions(w: Any, fires: bool) -> None:
    """Note which conditions are true and, if the change `fires` events, queue those that have turned true."""
    queued = integers(w.queued)
    evaluate_conditions(w)
    for k in range(rules_at(w.rules).n_whens):
        if fires and is_true(w, k) and not integers(w.were_true)[k] and not queued[k]:
            w.n_queued += 1
            queued[k] = w.n_queued
        integers(w.were_true)[k] = is_true(w, k)


@jit
def _first_queued(w: Any, must_be_joint: bool) -> int:
    rules = rules_at(w.rules)
    queued = integers(w.queued)
    first = -1
    for k in range(rules.n_whens):
        if (
            queued[k]
            and (integers(rules.is_joint)[k] or not must_be_joint)
            and (first < 0 or queued[k] < queued[first])
        ):
            first = k
    return first


@jit
def assign(w: Any, address: int) -> int:
    """Write an event's assignments to `w.assigned`, from the values in y. Give their number."""
    width = workspace_at(w.stepper).width
    formula = formula_at(address)
    n_assignments = tape_at(formula.values).n_results
    linearise(w, address, NO_ROW)
    for k in range(n_assignments):
        row = reals(w.assigned + 8 * width * integers(formula.targets)[k])
        row[0] = reals(w.table)[k * width]
        for c in range(1, width):
            row[c] = reals(w.table)[k * width + c] + reals(w.drifts)[k] * reals(w.shift)[c]
    return n_assignments


@jit
def _after_jump(w: Any) -> None:
    s = workspace_at(w.stepper)
    update_modes(w)
    for i in range(s.n):
        if not abs(reals(s.y)[i * s.width]) < np.inf:
            fail(w, np.int64(BAD_JUMP), i)
    take_sizes(s)


@jit
def _fire(w: Any, first: int) -> None:
    """Fire a queued event; or, if it is joint, all the joint ones, from the values before any of them."""
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    copy_numbers(w.assigned, s.y, s.n * s.width)
    n_assignments = 0
    when = first
    while when >= 0:
        integers(w.queued)[when] = 0
        n_assignments += assign(w, integers(rules.whens)[when])
        note(w, float(FIRING), float(when), 0.0)
        when = _first_queued(w, np.bool_(True))
    if n_assignments:
        wait = present_time(s) - reals(w.last_fired)[first]
        reals(w.last_fired)[first] = present_time(s)
        if is_too_soon(w, wait):
            fail(w, np.int64(ENDLESS_EVENT), first)
            return
        s.step = min(s.step, WAITS_PER_STEP * wait)
        w.n_fired += 1
        copy_numbers(s.y, w.assigned, s.n * s.width)
        _after_jump(w)
    note(w, float(ASSIGNED), 0.0, 0.0)


@jit
def settle(w: Any, fires: bool, action: int) -> None:
    """Follow a change through. It was made by the `action` of that number or, with -1, by the inputs or a switch."""
    _after_jump(w)
    note(w, float(SETTLED), float(action), 0.0)
    while not w.status:
        take_conditions(w, fires)
        first = _first_queued(w, np.bool_(True))
        if first < 0:
            first = _first_queued(w, np.bool_(False))
        if first < 0:
            return
        _fire(w, first)
