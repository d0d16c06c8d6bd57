"""Walking one route: smooth stretches, and the breaks between them. For Numba.

A walk may return before it is done: for a pause, for more room, or for the stepper's code. The next call goes on.
"""

from typing import Any

import numpy as np

from odeml.native.primitives import call_unit, integers, jit, reals
from odeml.native.stepper.workspace import DONE, FULL, LEAST_SLOPE, PAUSED, STUCK, SWITCHED
from odeml.native.walk.access import clear, copy_numbers, present_time, route_at, route_row, rules_at, workspace_at
from odeml.native.walk.breaks import act, meet_signals, switch
from odeml.native.walk.exact import cross_exactly
from odeml.native.walk.journal import is_full, keeps_notes, note
from odeml.native.walk.records import (
    ACTION_KIND,
    ACTION_TIME,
    FIXED_TIME,
    FLOWING,
    NEEDS_STEPPER,
    OPENING,
    STANDING,
    START,
    START_ROW,
    STEPPED,
    STOP,
)
from odeml.native.walk.schedule import action_at, infuse, plan
from odeml.native.walk.settling import take_conditions, update_modes
from odeml.native.walk.signals import AT_START, BEFORE_START, begin_stretch, enter, next_corner, stretch_row


@jit
def _reset_stepper(w: Any) -> None:
    """Forget the last route. The parameters, y, and where it is written to are the caller's."""
    s = workspace_at(w.stepper)
    route = route_at(w.route)
    s.n_parameters = route.n_varied
    s.columns = route.entry_columns
    s.outputs = route.outputs
    s.n_outputs = route.n_outputs
    s.next_output = 0
    s.fresh = 0
    s.culprit = -1
    s.step = np.inf
    s.guessed = 0.0
    s.short_wait = 0
    s.last_short_wait = 0
    clear(s.largest, s.n)
    clear(s.floor, s.n)
    clear(s.feed, s.n * s.width)
    clear(s.rate, s.first_mode)
    clear(s.arguments + 8 * s.first_mode, s.n_switches)
    copy_numbers(s.base + 8 * s.first_signal, route_row(w, START_ROW), s.time_slot - s.first_signal)
    reals(s.rate)[s.time_slot] = 1.0
    for c in range(s.width):
        reals(s.least)[c] = LEAST_SLOPE / reals(w.units)[c - 1] if c else LEAST_SLOPE
    for i in range(s.n):
        reals(s.typical)[i] = reals(w.units)[i] if route.has_typical and i < s.width - 1 else 0.0


@jit
def _reset_walk(w: Any) -> None:
    route = route_at(w.route)
    w.now = route.start
    w.goal = route.end
    w.is_closed = route.is_closed
    w.stretch = AT_START
    w.next_action = 0
    w.n_running = 0
    w.n_switches = 0
    w.n_quick = 0
    w.last_switch = -np.inf
    w.n_own_levels = 0
    w.n_driven_levels = 0
    clear(w.shift, workspace_at(w.stepper).width)
    for k in range(rules_at(w.rules).n_whens):
        integers(w.queued)[k] = 0
        reals(w.last_fired)[k] = -np.inf


@jit
def _next_action_time(w: Any) -> float:
    return action_at(w, w.next_action)[ACTION_TIME] if w.next_action < w.n_actions else np.inf


@jit
def _open(w: Any) -> None:
    """Plan the actions, set those infusions running that began earlier, and meet the inputs at the start."""
    route = route_at(w.route)
    _reset_stepper(w)
    _reset_walk(w)
    plan(w)
    if w.status:
        return
    while _next_action_time(w) < route.start:
        if int(action_at(w, w.next_action)[ACTION_KIND]) in (START, STOP):
            infuse(w, w.next_action)
        w.next_action += 1
    if rules_at(w.rules).n_whens and not w.knows_conditions:
        begin_stretch(w, np.int64(BEFORE_START), stretch_row(route, np.int64(BEFORE_START))[0])
        update_modes(w)
        take_conditions(w, np.bool_(False))
    enter(w, route.start)
    if not w.status:
        meet_signals(w, w.is_closed != 0 or route.start < route.end)
    w.phase = STANDING


@jit
def _set_out(w: Any) -> bool:
    """Begin the stretch up to the next action or corner, unless the goal is reached."""
    s = workspace_at(w.stepper)
    is_at_output = s.next_output < s.n_outputs and reals(s.outputs)[s.next_output] == w.now
    if w.now >= w.goal or is_at_output:
        note(w, float(FIXED_TIME), 0.0, 0.0)
    if w.now >= w.goal:
        return False
    s.end = min(w.goal, _next_action_time(w), next_corner(w))
    # A transcript needs the stepper's steps, which become its mesh.
    w.is_exact = route_at(w.route).linear != 0 and not keeps_notes(w)
    w.phase = FLOWING
    return True


@jit
def _arrive(w: Any, is_due: bool) -> None:
    """End a stretch. A condition `is_due` if it may turn right here, with the next stretch's inputs."""
    s = workspace_at(w.stepper)
    rules = rules_at(w.rules)
    w.now = s.end
    w.phase = STANDING
    if w.now >= w.goal and not w.is_closed:
        return
    is_corner = next_corner(w) <= w.now
    if is_corner:
        note(w, float(FIXED_TIME), 0.0, 0.0)
    enter(w, w.now)
    reacts = s.n_switches > 0 or rules.n_whens > 0 or rules.n_algebraic > 0
    # What is set for this very time goes before what a condition fires at it.
    if (is_corner and reacts) or (is_due and _next_action_time(w) > w.now):
        meet_signals(w, np.bool_(True))


@jit
def _flow(w: Any) -> int:
    """Go to the end of the stretch, or across the first switch in it. Give DONE, or why the walk must return."""
    s = workspace_at(w.stepper)
    status = cross_exactly(w) if w.is_exact else STUCK
    if status == STUCK:
        w.is_exact = False
        status = call_unit(w.stepper_entry, w.stepper) if w.stepper_entry else NEEDS_STEPPER
    if status != DONE and status != SWITCHED:
        return status
    note(w, float(STEPPED), float(s.n_history), 0.0)
    if status == DONE or (rules_at(w.rules).n_whens > 0 and present_time(s) >= s.end):
        _arrive(w, status == SWITCHED)
    else:
        switch(w)
    return DONE


@jit
def walk(w: Any) -> int:
    """Walk to the goal, and write y at the outputs that are left. Give DONE, or why it stopped."""
    s = workspace_at(w.stepper)
    if s.n_switches and not w.stepper_entry:
        return NEEDS_STEPPER
    while not w.status:
        if is_full(w):
            return FULL
        if s.until_pause <= 0:
            return PAUSED
        if w.phase == OPENING:
            _open(w)
        elif w.phase == FLOWING:
            status = _flow(w)
            if status != DONE:
                return status
        elif _next_action_time(w) <= w.now and (w.is_closed or w.now < w.goal):
            act(w, w.next_action)
            w.next_action += 1
        elif not _set_out(w):
            for k in range(s.next_output, s.n_outputs):
                copy_numbers(s.out + 8 * k * s.n * s.width, s.y, s.n * s.width)
            return DONE
    return w.status
