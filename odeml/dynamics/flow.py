"""Stepping a whole ensemble at once, as the filters and the check need.

An explicit step for all members is the cheapest, so the implicit stepper takes over only where that is too stiff.
"""

import copy
from functools import cached_property

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, stacked
from odeml.native.alignment import give_work_space
from odeml.native.library import native
from odeml.native.records import ARRIVED, CHUNK, Crossing, rounded_up
from odeml.native.stepper.stepper import Kernels, Stepper
from odeml.native.stepper.workspace import DONE
from odeml.native.tape import Tape

STIFF_TOLERANCE, MOST_STIFF_STEPS = 1e-8, 20_000
# The effort of a step for one member, in rough seconds: for each instruction of the rates, and for each component.
PER_INSTRUCTION, PER_COMPONENT = 3e-9, 2e-8
N_STAGES = 7


class TooManySteps(Exception):
    pass


def allowed_error(z: ca.SX, tolerance: ca.SX, floor: ca.SX) -> ca.SX:
    """Give tolerance |z| + floor, without Python's operators, which CasADi is slow at."""
    relative = ca.SX.binary(ca.OP_MUL, tolerance, ca.SX.unary(ca.OP_FABS, z))
    return ca.SX.binary(ca.OP_ADD, relative, floor)


class Flow:
    """Advances members z by z' = rhs(z, u, t), with one adaptive step for all of them, or by one step of a map.

    `allowed` is the error that a step may make in each component; a map has none, and may give any number of values.
    Components of z beyond the length of `rhs` stay as they are.
    The worst `outliers` of the members (a fraction) do not count towards the error; they may come back as NaN.
    """

    def __init__(
        self,
        z: ca.SX,
        u: ca.SX,
        t: ca.SX,
        rhs: ca.SX,
        n_members: int,
        allowed: ca.SX | None = None,
        outliers: float = 0.0,
        most_steps: int = 500,
    ) -> None:
        self._equations = z, u, t, rhs
        self._all_count = not outliers
        self._advance = native("explicit")
        self.moving = [k for k, rate in enumerate(rhs.elements()) if allowed is None or not rate.is_zero()]
        n_moving = len(self.moving)
        outputs = [rhs] if allowed is None else [rhs, allowed]
        outputs = [output[self.moving, 0] if n_moving < output.numel() else output for output in outputs]
        self._tape = tape = Tape([z, u, t], outputs)
        # Every stage needs the rates, which come first. The rest of the tape is run once in a step.
        n_rate_steps = tape.steps[:, 1].tolist().index(tape.results[n_moving - 1]) + 1 if n_moving else 0
        results = np.array(tape.results, np.int64)
        self._n_outputs = rhs.numel() if allowed is None else z.numel()
        self._first_record = Crossing(
            n_components=z.numel(),
            n_moving=n_moving,
            n_signals=u.numel() + 1,
            n_members=n_members,
            width=rounded_up(n_members),
            rank=n_members - 1 - int(outliers * n_members),
            is_map=allowed is None,
            most_steps=most_steps,
            n_rate_steps=n_rate_steps,
            n_allowed_steps=len(tape.steps) - n_rate_steps,
            step=np.inf,
        )
        self._first_record.share(
            moving=np.array(self.moving, np.int64),
            rates=tape.steps,
            rate_slots=results,
            allowed_slots=results[n_moving:],
        )
        effort = n_members * (PER_INSTRUCTION * n_rate_steps + PER_COMPONENT * z.numel())
        # A map takes one stage.
        self._step_effort = effort / N_STAGES if allowed is None else effort
        self._make_work_space()

    def _make_work_space(self) -> None:
        """Make the record and all the arrays that a step writes to."""
        self.record = w = Crossing.from_buffer_copy(self._first_record)
        n_rows = min(w.width, CHUNK)
        arrays = give_work_space(
            w,
            slots=(self._tape.n_slots, n_rows),
            members=(w.n_components, w.width),
            following=(max(w.n_components, self._n_outputs), w.width),
            base=(w.n_signals,),
            rate=(w.n_signals,),
            errors=(w.width,),
            stages=(w.n_moving, N_STAGES, n_rows),
        )
        arrays["slots"].T[:, self._tape.first_constant :] = self._tape.constants
        self.members = arrays["members"][:, : w.n_members].T
        self.following = arrays["following"][: self._n_outputs, : w.n_members].T
        self._base = arrays["base"]
        self._rate = arrays["rate"]
        self._rate[-1] = 1.0  # the last signal is the time
        self._n_counted = 0

    def fresh(self) -> "Flow":
        """Give a flow with the same tape and work space of its own. A flow that is cached is used only this way."""
        flow = copy.copy(self)
        flow._make_work_space()
        return flow

    def spent(self) -> float:
        """Return the effort, in rough seconds, since it was last asked."""
        n_new, self._n_counted = self.record.n_taken - self._n_counted, self.record.n_taken
        return n_new * self._step_effort

    def advance(self, members: Array, start: float, end: float, u0: Array, u1: Array) -> Array:
        """Advance the members, with inputs linear from u0 to u1. The next call overwrites the result."""
        w, self.members[:], self._base[-1] = self.record, members, start
        w.start, w.end, w.n_times = start, end, 0
        if len(u0):
            self._base[:-1], self._rate[:-1] = u0, (u1 - u0) / (end - start or 1.0)
        if self._advance(w) != ARRIVED:
            self.members[:] = members
            self.advance_implicitly(start, end)
        return self.following

    def advance_implicitly(self, start: float, end: float) -> None:
        """Take `members` to `following` by the stiff stepper, as from now on."""
        if not self._all_count:
            raise TooManySteps
        self.following[:] = [self._implicitly(member, start, end) for member in self.members]
        self.record.most_steps = 0

    def course(self, times: Array, most_steps: int) -> Array:
        """Advance the `members` through the times, without inputs and by explicit steps. Raises TooManySteps.

        Give the moving components, shape (n_members, n_times, n_moving).
        """
        w = self.record
        w.start = self._base[-1] = times[0]
        w.n_times = len(times)
        w.most_steps = most_steps
        w.step = np.inf
        out = np.empty((len(times), w.n_moving, w.width))
        w.share(times=np.ascontiguousarray(times, float), out=out)
        if self._advance(w) != ARRIVED:
            raise TooManySteps
        return out[:, :, : w.n_members].transpose(2, 0, 1)

    @cached_property
    def _native(self) -> Kernels:
        (z, u, t, rhs), none = self._equations, ca.SX(0, 1)
        rhs = stacked([rhs, ca.SX.zeros(z.numel() - rhs.numel())])
        return Kernels([z, none, ca.vertcat(u, t), none], u.numel(), rhs, none, [False] * z.numel())

    def _implicitly(self, member: Array, start: float, end: float) -> Array:
        stepper = Stepper(self._native, 1)
        stepper.y[:, 0] = member
        stepper.w.tolerance = STIFF_TOLERANCE
        stepper.w.steps_left = MOST_STIFF_STEPS
        if stepper.cross(start, end, self._base, self._rate) != DONE:
            raise TooManySteps
        return stepper.y[:, 0]
