"""Stepping a whole ensemble at once, as the filters and the check need.

An explicit step for all members is the cheapest, so the implicit stepper takes over only where that is too stiff.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.library import native
from odeml.native.records import ARRIVED, CHUNK, Crossing, rounded_up
from odeml.native.stepper.stepper import Kernels, Stepper
from odeml.native.stepper.workspace import DONE
from odeml.native.tape import Tape

STIFF_TOLERANCE, MOST_STIFF_STEPS = 1e-8, 20_000
# The effort of a step for one member, in rough seconds: for each instruction of the rates, and for each component.
PER_INSTRUCTION, PER_COMPONENT = 3e-9, 2e-8


class TooManySteps(Exception):
    pass


class Flow:
    """Advances members z by z' = rhs(z, u, t), with one adaptive step for all of them, or by one step of a map.

    `allowed` is the error that a step may make in each component; a map has none, and may give any number of values.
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
        self._equations, self._all_count, self._advance = (z, u, t, rhs), not outliers, native("explicit")
        self.moving = [k for k, rate in enumerate(rhs.elements()) if allowed is None or not rate.is_zero()]
        inputs, n, width = ca.vertcat(z, u, t), z.numel(), rounded_up(n_members)
        rates = Tape(inputs, rhs[self.moving, 0])
        errors = Tape(inputs, ca.SX(0, 1) if allowed is None else allowed[self.moving, 0], after=rates)
        slots, members = np.zeros((errors.n_slots, min(width, CHUNK))), np.zeros((n, width))
        for tape in rates, errors:
            slots[tape.first_constant : tape.n_slots] = np.array(tape.constants)[:, None]
        following, (self._base, self._rate) = np.zeros((max(n, rhs.numel()), width)), np.zeros((2, u.numel() + 1))
        self.members, self.following = members[:, :n_members].T, following[: rhs.numel(), :n_members].T
        self.record = w = Crossing(n_components=n, n_moving=len(self.moving), n_signals=u.numel() + 1, step=np.inf)
        w.n_members, w.width, w.rank = n_members, width, n_members - 1 - int(outliers * n_members)
        w.is_map, w.most_steps, w.n_rate_steps, w.n_allowed_steps = (
            allowed is None,
            most_steps,
            len(rates.steps),
            len(errors.steps),
        )
        places = {"moving": self.moving, "rate_slots": rates.results, "allowed_slots": errors.results}
        w.share(**{name: np.array(values, np.int64) for name, values in places.items()})
        w.share(rates=rates.steps, allowed=errors.steps, members=members, following=following, slots=slots)
        w.share(base=self._base, rate=self._rate, errors=np.zeros(width))
        w.share(stages=np.zeros((len(self.moving), 8, len(slots[0]))))
        self._rate[-1], self._n_counted = 1.0, 0
        self._step_effort = n_members * (PER_INSTRUCTION * len(rates.steps) + PER_COMPONENT * n) / (1 + 6 * w.is_map)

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

    def course(self, members: Array, times: Array, most_steps: int) -> Array:
        """Give the moving components, shape (n_members, n_times, n_moving), without inputs and by explicit steps."""
        w, self.members[:], self._base[-1] = self.record, members, times[0]
        w.start, w.n_times, w.most_steps, w.step = times[0], len(times), most_steps, np.inf
        w.share(times=np.ascontiguousarray(times, float), out=(out := np.empty((len(times), w.n_moving, w.width))))
        out[0, :, : w.n_members] = members.T[self.moving]
        if self._advance(w) != ARRIVED:
            raise TooManySteps
        return out[:, :, : w.n_members].transpose(2, 0, 1)

    @cached_property
    def _native(self) -> Kernels:
        (z, u, t, rhs), none = self._equations, ca.SX(0, 1)
        return Kernels([z, none, ca.vertcat(u, t), none], u.numel(), rhs, none, [False] * z.numel())

    def _implicitly(self, member: Array, start: float, end: float) -> Array:
        stepper = Stepper(self._native, member[:, None], STIFF_TOLERANCE, MOST_STIFF_STEPS)
        stepper.base[len(member) :], stepper.rate[len(member) :] = self._base, self._rate
        stepper.take_sizes()
        stepper.begin(start, end)
        if stepper.advance() != DONE:
            raise TooManySteps
        return stepper.y[:, 0]
