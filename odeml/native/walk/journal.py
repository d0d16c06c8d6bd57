"""Writing down what a walk does, for those who ask: its jumps, its switches, and notes for a transcript. For Numba."""

from typing import Any

from odeml.native.primitives import jit, reals
from odeml.native.walk.access import copy_numbers, log_at, present_time, rules_at, take_states, workspace_at
from odeml.native.walk.records import NOTE_ARGUMENTS, NOTE_KIND, NOTE_NUMBER, NOTE_RATE

# One break makes at most so many notes, beside those of the events that it fires.
NOTES_PER_BREAK = 8


@jit
def _lacks(address: int, n_rows: int) -> bool:
    log = log_at(address)
    log.is_full = log.room > 0 and log.n_rows + n_rows > log.room
    return log.is_full != 0


@jit
def is_full(w: Any) -> bool:
    """Say whether a log may have no room for the next break."""
    n_whens = rules_at(w.rules).n_whens
    n_notes = NOTES_PER_BREAK + n_whens * (n_whens + 1)
    return _lacks(w.jumps, 1) or _lacks(w.switch_times, 1) or _lacks(w.notes, n_notes)


@jit
def _new_row(address: int) -> int:
    """Give the address of a further row, or 0 if the log is not kept."""
    log = log_at(address)
    if not log.room:
        return 0
    log.n_rows += 1
    return log.rows + 8 * log.size * (log.n_rows - 1)


@jit
def keeps_notes(w: Any) -> bool:
    return log_at(w.notes).room > 0


@jit
def note(w: Any, kind: float, number: float, rate: float) -> None:
    s = workspace_at(w.stepper)
    row = _new_row(w.notes)
    if not row:
        return
    reals(row)[NOTE_KIND] = kind
    reals(row)[NOTE_NUMBER] = number
    reals(row)[NOTE_RATE] = rate
    n_arguments = s.first_mode + s.n_switches
    take_states(s)
    copy_numbers(row + 8 * NOTE_ARGUMENTS, s.arguments, n_arguments)
    copy_numbers(row + 8 * (NOTE_ARGUMENTS + n_arguments), s.rate, n_arguments)


@jit
def log_switch(w: Any) -> None:
    row = _new_row(w.switch_times)
    if row:
        reals(row)[0] = present_time(workspace_at(w.stepper))


@jit
def log_jump(w: Any) -> None:
    """Write down that y has jumped from `w.before`."""
    s = workspace_at(w.stepper)
    size = s.n * s.width
    row = _new_row(w.jumps)
    if row:
        reals(row)[0] = present_time(s)
        copy_numbers(row + 8, w.before, size)
        copy_numbers(row + 8 * (1 + size), s.y, size)
