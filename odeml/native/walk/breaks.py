"""Carrying states and their slopes across a break: an action, a switch, or a corner of the inputs. For Numba.

If a break's time moves with the unknowns by `w.shift`, the slopes are first taken along to the moving time, then
through the jump, and then back with the new velocity.
"""

from typing import Any

import numpy as np

from odeml.native.primitives import integers, jit, reals
from odeml.native.walk.access import (
    NO_ROW,
    add_motion,
    clear,
    copy_numbers,
    differentiate,
    evaluate,
    fail,
    finite_or_zero,
    formula_at,
    present_time,
    route_row,
    rules_at,
    tape_at,
    workspace_at,
)
from odeml.native.walk.algebraic import complete_velocity
from odeml.native.walk.journal import keeps_notes, log_jump, log_switch, note
from odeml.native.walk.records import (
    ACTING,
    ACTION_KIND,
    ACTION_SOURCE,
    AMOUNT,
    BOLUS,
    DURATION,
    ENDLESS_SWITCH,
    EVENT,
    FIRST_SAMPLE,
    FIXED_TIME,
    LAG,
    STOP,
    SWITCHING,
)
from odeml.native.walk.schedule import action_at, add_dose, infuse, linearise_dose
from odeml.native.walk.settling import (
    MOST_QUICK_SWITCHES,
    assign,
    evaluate_conditions,
    first_due,
    is_too_soon,
    is_true,
    settle,
    update_modes,
)
from odeml.native.walk.signals import next_corner

# A break costs as much as so many steps.
STEPS_PER_BREAK = 3
# A switch changes nothing if the velocity stays within this share.
SAME_VELOCITY = 1e-9


@jit
def _find_velocity(w: Any, velocity: int) -> None:
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    evaluate(w, rules.equations, NO_ROW)
    for i in range(s.n):
        reals(velocity)[i] = reals(w.table)[i * s.width] + reals(s.feed)[i * s.width]
    if rules.n_algebraic:
        complete_velocity(w, velocity)
    for i in range(s.n):
        reals(velocity)[i] = finite_or_zero(reals(velocity)[i])


@jit
def _move_slopes(w: Any, direction: float) -> None:
    """Take the slopes to the moving time, or with a direction of -1 back from it."""
    s = workspace_at(w.stepper)
    moves = False
    for c in range(1, s.width):
        moves |= reals(w.shift)[c] != 0
    if not moves:
        return
    _find_velocity(w, w.velocity)
    for i in range(s.n):
        for c in range(1, s.width):
            reals(s.y)[i * s.width + c] += direction * reals(w.velocity)[i] * reals(w.shift)[c]


@jit
def _begin_break(w: Any) -> None:
    s = workspace_at(w.stepper)
    copy_numbers(w.before, s.y, s.n * s.width)
    clear(w.shift, s.width)


@jit
def _end_break(w: Any) -> None:
    s = workspace_at(w.stepper)
    s.fresh = 1
    s.steps_left -= STEPS_PER_BREAK
    s.until_pause -= STEPS_PER_BREAK
    for i in range(s.n):
        if reals(w.before)[i * s.width] != reals(s.y)[i * s.width]:
            log_jump(w)
            # Its echo may come before the stretch was to end.
            s.end = min(s.end, next_corner(w))
            return


@jit
def _add_to_shift(w: Any, row: int, factor: float) -> None:
    width = workspace_at(w.stepper).width
    for c in range(1, width):
        reals(w.shift)[c] += finite_or_zero(factor * reals(w.table)[row * width + c])


@jit
def _shift_of_action(w: Any, action: Any) -> None:
    if action[ACTION_KIND] == EVENT:
        times = rules_at(w.rules).times
        if tape_at(formula_at(times).slopes).n_results:
            differentiate(w, times, route_row(w, FIRST_SAMPLE))
            _add_to_shift(w, int(action[ACTION_SOURCE]), 1.0)
        return
    linearise_dose(w, action)
    _add_to_shift(w, np.int64(LAG), 1.0)
    if action[ACTION_KIND] == STOP:
        _add_to_shift(w, np.int64(DURATION), 1.0)


@jit
def act(w: Any, number: int) -> None:
    s = workspace_at(w.stepper)
    action = action_at(w, number)
    _begin_break(w)
    note(w, float(ACTING), float(number), 0.0)
    if s.width > 1:
        _shift_of_action(w, action)
    _move_slopes(w, 1.0)
    if action[ACTION_KIND] == EVENT:
        copy_numbers(w.assigned, s.y, s.n * s.width)
        assign(w, integers(rules_at(w.rules).timed)[int(action[ACTION_SOURCE])])
        copy_numbers(s.y, w.assigned, s.n * s.width)
    elif action[ACTION_KIND] == BOLUS:
        add_dose(w, s.y, action, np.int64(AMOUNT))
    else:
        infuse(w, number)
    settle(w, np.bool_(True), number)
    _move_slopes(w, -1.0)
    _end_break(w)


@jit
def _switch_matters(w: Any) -> bool:
    """Say whether the switch that is due fires an event or changes the velocity. The modes are left as they were."""
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    if rules.n_algebraic:
        return True
    modes = s.arguments + 8 * s.first_mode
    copy_numbers(w.spare_modes, modes, s.n_switches)
    update_modes(w)
    matters = False
    evaluate_conditions(w)
    for k in range(rules.n_whens):
        matters |= is_true(w, k) and not integers(w.were_true)[k]
    _find_velocity(w, w.spare_velocity)
    for i in range(s.n):
        before = reals(w.velocity)[i]
        matters |= abs(reals(w.spare_velocity)[i] - before) > SAME_VELOCITY * abs(before)
    copy_numbers(modes, w.spare_modes, s.n_switches)
    return matters


@jit
def _shift_of_switch(w: Any, number: int) -> float:
    """Find the slopes of the time at which a switch's margin is zero, and give the rate at which the margin changes."""
    margins = rules_at(w.rules).margins
    _find_velocity(w, w.velocity)
    differentiate(w, margins, NO_ROW)
    add_motion(w, margins, w.velocity)
    rate = reals(w.drifts)[number]
    _add_to_shift(w, number, -1 / rate)
    return rate


@jit
def switch(w: Any) -> None:
    s = workspace_at(w.stepper)
    number = max(first_due(s), 0)
    w.n_quick = w.n_quick + 1 if is_too_soon(w, present_time(s) - w.last_switch) else 0
    if w.n_quick > MOST_QUICK_SWITCHES:
        fail(w, np.int64(ENDLESS_SWITCH), number)
        return
    w.last_switch = present_time(s)
    w.n_switches += 1
    log_switch(w)
    _begin_break(w)
    if s.width > 1 or keeps_notes(w):
        rate = _shift_of_switch(w, number)
        if keeps_notes(w):
            note(w, float(SWITCHING), float(number), rate if _switch_matters(w) else 0.0)
    _move_slopes(w, 1.0)
    settle(w, np.bool_(True), np.int64(-1))
    _move_slopes(w, -1.0)
    _end_break(w)


@jit
def meet_signals(w: Any, fires: bool) -> None:
    """Settle at the start of a stretch whose inputs may have jumped."""
    if rules_at(w.rules).n_whens:
        note(w, float(FIXED_TIME), 0.0, 0.0)
    n_fired = w.n_fired
    _begin_break(w)
    settle(w, fires, np.int64(-1))
    if w.n_fired > n_fired:
        _end_break(w)
