"""Planning what happens at times that the parameters settle: timed events, boluses and infusions. For Numba."""

from typing import Any

import numpy as np

from odeml.native.primitives import integers, jit, reals
from odeml.native.walk.access import (
    clear,
    differentiate,
    evaluate,
    fail,
    formula_at,
    linearise,
    result,
    route_at,
    route_row,
    rules_at,
    tape_at,
    workspace_at,
)
from odeml.native.walk.records import (
    ACTION_FACTOR,
    ACTION_KIND,
    ACTION_ROW,
    ACTION_SIZE,
    ACTION_SOURCE,
    ACTION_TIME,
    AMOUNT,
    BAD_AMOUNT,
    BAD_DURATION,
    BAD_LAG,
    BAD_TIME,
    BOLUS,
    DURATION,
    EVENT,
    FIRST_DOSE,
    FIRST_SAMPLE,
    LAG,
    RATE,
    START,
    STOP,
)

# A time that misses a sample's or a corner's by less than this share of itself is that one.
SAME_TIME = 1e-14


@jit
def action_at(w: Any, number: int) -> Any:
    return reals(w.actions + 8 * ACTION_SIZE * number)


@jit
def _on_nearest(time: float, times: int, n: int, stride: int) -> float:
    """Move a time onto one of n sorted times, which lie `stride` numbers apart, if only rounding parts them."""
    slack = SAME_TIME * abs(time)
    low = 0
    high = n - 1
    while low < high:
        middle = (low + high) // 2
        if reals(times)[middle * stride] < time - slack:
            low = middle + 1
        else:
            high = middle
    nearest = reals(times)[low * stride]
    return nearest if abs(nearest - time) <= slack else time


@jit
def _snapped(w: Any, time: float) -> float:
    """Move a time onto a corner or an output, if only rounding parts them."""
    route = route_at(w.route)
    stride = 1 + 2 * route.n_driven
    # The first stretch lies just before the start.
    time = _on_nearest(time, route.stretches + 8 * stride, route.n_stretches - 1, stride)
    return _on_nearest(time, route.outputs, route.n_outputs, np.int64(1))


@jit
def _add(w: Any, time: float, kind: float, source: float, row: float, factor: float) -> None:
    """Put an action after all those that are not later."""
    place = w.n_actions
    while place and action_at(w, place - 1)[ACTION_TIME] > time:
        for k in range(ACTION_SIZE):
            action_at(w, place)[k] = action_at(w, place - 1)[k]
        place -= 1
    action = action_at(w, place)
    action[ACTION_TIME] = time
    action[ACTION_KIND] = kind
    action[ACTION_SOURCE] = source
    action[ACTION_ROW] = row
    action[ACTION_FACTOR] = factor
    w.n_actions += 1


@jit
def _require(w: Any, value: float, status: int, culprit: int, time: float) -> None:
    if not 0 <= value < np.inf and not w.status:
        w.bad_value = value
        w.bad_time = time
        fail(w, status, culprit)


@jit
def _amount_may_grow(w: Any, address: int, given: int) -> bool:
    """Say whether a dose of nothing has a slope by some parameter."""
    differentiate(w, address, given)
    formula = formula_at(address)
    tape = tape_at(formula.slopes)
    found = False
    for e in range(tape.n_results):
        found |= integers(formula.rows)[e] == AMOUNT and result(w, tape, e) != 0
    return found


@jit
def _plan_dose(w: Any, dose: int, row: int) -> None:
    s = workspace_at(w.stepper)
    formula = integers(rules_at(w.rules).doses)[dose]
    given = route_row(w, FIRST_DOSE + row)
    time = reals(given)[s.time_slot - s.first_signal]
    evaluate(w, formula, given)
    amount = reals(w.table)[AMOUNT * s.width]
    lag = reals(w.table)[LAG * s.width]
    duration = reals(w.table)[DURATION * s.width]
    if amount == 0 and not _amount_may_grow(w, formula, given):
        return
    # A rate of 0, as in AMT / RATE, means a bolus.
    duration = duration if abs(duration) < np.inf else 0.0
    _require(w, abs(amount), np.int64(BAD_AMOUNT), dose, time)
    _require(w, lag, np.int64(BAD_LAG), dose, time)
    _require(w, duration, np.int64(BAD_DURATION), dose, time)
    start = _snapped(w, time + lag)
    stop = _snapped(w, time + lag + duration)
    if stop > start:
        _add(w, start, float(START), float(dose), float(row), duration / (stop - start))
        _add(w, stop, float(STOP), float(dose), float(row), 1.0)
    else:
        _add(w, start, float(BOLUS), float(dose), float(row), 1.0)


@jit
def plan(w: Any) -> None:
    """List the actions by time; at one time, the events in the model's order and then the doses in the table's."""
    rules = rules_at(w.rules)
    route = route_at(w.route)
    w.n_actions = 0
    if rules.n_timed:
        evaluate(w, rules.times, route_row(w, FIRST_SAMPLE))
    for event in range(rules.n_timed):
        time = reals(w.table)[event * workspace_at(w.stepper).width]
        if not abs(time) < np.inf:
            w.bad_value = time
            fail(w, np.int64(BAD_TIME), event)
            return
        _add(w, _snapped(w, time), float(EVENT), float(event), 0.0, 1.0)
    for row in range(route.n_dose_rows):
        for dose in range(rules.n_doses):
            _plan_dose(w, dose, row)


@jit
def linearise_dose(w: Any, action: Any) -> int:
    """Put the formula of an action's dose in the table, and give the state that it goes into."""
    formula = integers(rules_at(w.rules).doses)[int(action[ACTION_SOURCE])]
    linearise(w, formula, route_row(w, FIRST_DOSE + int(action[ACTION_ROW])))
    return integers(formula_at(formula).targets)[0]


@jit
def add_dose(w: Any, target: int, action: Any, quantity: int) -> None:
    """Add a dose's amount or its rate, with the slopes of that, to its state's row of an array like y."""
    width = workspace_at(w.stepper).width
    state = linearise_dose(w, action)
    for c in range(width):
        reals(target)[state * width + c] += action[ACTION_FACTOR] * reals(w.table)[quantity * width + c]


@jit
def infuse(w: Any, number: int) -> None:
    """Start or stop an infusion. The feed is added up anew, so that it ends at exactly nothing."""
    s = workspace_at(w.stepper)
    action = action_at(w, number)
    running = integers(w.running)
    n_kept = 0
    for k in range(w.n_running):
        other = action_at(w, running[k])
        if other[ACTION_SOURCE] != action[ACTION_SOURCE] or other[ACTION_ROW] != action[ACTION_ROW]:
            running[n_kept] = running[k]
            n_kept += 1
    if action[ACTION_KIND] == START:
        running[n_kept] = number
        n_kept += 1
    w.n_running = n_kept
    s.until_pause -= n_kept
    clear(s.feed, s.n * s.width)
    for k in range(w.n_running):
        add_dose(w, s.feed, action_at(w, running[k]), np.int64(RATE))
