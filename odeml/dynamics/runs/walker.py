"""The work space of the native walk, and the loop that calls it. It belongs to one caller."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.compiled import CompiledModel
from odeml.dynamics.runs.failures import failure
from odeml.dynamics.runs.routes import Route
from odeml.native.formula import Formula
from odeml.native.library import native
from odeml.native.records import LANES, address, rounded_up
from odeml.native.stepper.stepper import Stepper
from odeml.native.stepper.workspace import DONE, FULL, PAUSED
from odeml.native.walk.records import (
    ACTION_SIZE,
    HANDED_BACK,
    N_DOUBLINGS,
    NEEDS_STEPPER,
    NOTE_ARGUMENTS,
    LogRecord,
    Walk,
)

# On a log scale every decade of a decay counts.
LOG_DEPTH = 1e-25
FIRST_ROOM = 16


class Log:
    """Rows of one size that a walk writes, if they are kept."""

    def __init__(self, size: int, is_kept: bool) -> None:
        self.record = LogRecord(size=size)
        self._array = np.empty((0, size))
        if is_kept:
            self.grow()

    @property
    def rows(self) -> Array:
        return self._array[: self.record.n_rows]

    def grow(self) -> None:
        rows = self.rows
        self._array = np.empty((max(2 * len(self._array), FIRST_ROOM), self.record.size))
        self._array[: len(rows)] = rows
        self.record.rows = address(self._array)
        self.record.room = len(self._array)
        self.record.is_full = False


def _lengths(
    compiled: CompiledModel, width: int, routes: Sequence[Route], further: Sequence[Formula]
) -> dict[str, int]:
    """Give the length of each array of the work space."""
    n = compiled.kernels.n
    forms = {id(route.linear): route.linear for route in routes if route.linear}.values()
    formulas = [*compiled.formulas, *(form.formula for form in forms), *further]
    n_values = max([n, *(formula.n_values for formula in formulas)])
    n_actions = max(route.most_actions for route in routes)
    n_algebraic = len(compiled.algebraic)
    block = max((form.record.size for form in forms), default=0)
    return {
        "slots": LANES * max((formula.n_slots for formula in formulas), default=0),
        "table": n_values * width,
        "drifts": n_values,
        "actions": ACTION_SIZE * n_actions,
        "running": n_actions,
        **dict.fromkeys(("were_true", "queued", "last_fired"), len(compiled.whens)),
        "next_echo": len(compiled.model.delays),
        **dict.fromkeys(("before", "assigned"), n * width),
        **dict.fromkeys(("shift", "units"), width),
        **dict.fromkeys(("velocity", "spare_velocity"), n),
        "spare_modes": compiled.kernels.n_switches,
        "inverse": 2 * n_algebraic**2,  # a matrix beside its inverse
        "vectors": 3 * n_algebraic,  # Newton's place, its step, and the sizes of the terms
        **dict.fromkeys(("origin", "rests", "row_sums"), block),
        "matrix": block**2 * rounded_up(width),
        "blocks": 3 * block * rounded_up(width),  # z, a term of the series, and the next
        "ladder": N_DOUBLINGS * block**2 * rounded_up(width),
        "slope_lanes": LANES,
    }


class Walker:
    """Walks any of these routes, with up to `width` columns in y. The caller may have `further` formulas evaluated.

    If it `keeps_breaks`, it logs the `jumps` and the `switch_times`, and if it `keeps_notes` those for a transcript.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        width: int,
        routes: Sequence[Route],
        further: Sequence[Formula] = (),
        keeps_breaks: bool = False,
        keeps_notes: bool = False,
    ) -> None:
        self.compiled = compiled
        self._kept = routes, further
        self._walk = native("walk")
        self.stepper = stepper = Stepper(compiled.kernels, width)
        if compiled.has_log_noise:
            stepper.array("depth")[:] = LOG_DEPTH
        self.jumps = Log(1 + 2 * compiled.kernels.n * width, keeps_breaks)
        self.switch_times = Log(1, keeps_breaks)
        self.notes = Log(NOTE_ARGUMENTS + 2 * len(stepper.arguments), keeps_notes)
        lengths = _lengths(compiled, width, routes, further)
        ends = list(accumulate(lengths.values()))
        self._memory = np.zeros(ends[-1])
        self._slices = {name: slice(end - length, end) for (name, length), end in zip(lengths.items(), ends)}
        self.array("slope_lanes")[1:] = 1.0
        first = address(self._memory)
        self.w = Walk(
            rules=compiled.rules.address,
            route=routes[0].record.address,
            stepper=stepper.address,
            jumps=self.jumps.record.address,
            switch_times=self.switch_times.record.address,
            notes=self.notes.record.address,
            **{name: first + 8 * own.start for name, own in self._slices.items()},
        )

    def array(self, name: str) -> Array:
        """Give the array that a field of the walk points to."""
        return self._memory[self._slices[name]]

    @property
    def parameters(self) -> Array:
        return self.stepper.arguments[self.stepper.w.n : self.stepper.w.first_signal]

    @property
    def actions(self) -> Array:
        """Give the table of the actions that were last planned."""
        return self.array("actions").reshape(-1, ACTION_SIZE)[: self.w.n_actions]

    def do(self, job: int) -> int:
        """Give DONE or HANDED_BACK. Raises NumericalError.

        The native code returns every few hundredths of a second, which lets Python see a Ctrl-C.
        """
        self.w.job = job
        self.w.status = 0
        while True:
            self.stepper.put_off_pause()
            status = self._walk(self.w)
            if status in (DONE, HANDED_BACK):
                return status
            if status == NEEDS_STEPPER:
                self.stepper.load_kernels()
                self._stepper_entry = native("stepper")
                self.w.stepper_entry = self._stepper_entry.address
            elif status == FULL:
                self._make_room()
            elif status != PAUSED:
                raise failure(self.compiled, self.stepper, self.w, status)

    def _make_room(self) -> None:
        for log in self.jumps, self.switch_times, self.notes:
            if log.record.is_full:
                log.grow()
        if 0 < self.stepper.w.history_room == self.stepper.w.n_history:
            self.stepper.keep_history(self.stepper.history)
