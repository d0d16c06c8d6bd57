"""Stepping a whole ensemble with one compiled kernel, as the filters need.

An explicit step for all members at once is the cheapest, so the native stepper takes over only where that is too stiff.
"""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from odeml.dynamics.native.stepper import Kernels, Stepper
from odeml.dynamics.native.workspace import DONE
from odeml.vectorized import Array

# Dormand and Prince's pair of orders 5 and 4. The last row is the step itself.
_ROWS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


STIFF_TOLERANCE, MOST_STIFF_STEPS = 1e-8, 20_000


class TooManySteps(Exception):
    pass


class Mapped:
    """A function of one member and of what all members share, run on every row of `members` at once."""

    def __init__(self, member: ca.SX, shared: ca.SX, outputs: Sequence[ca.SX], n_members: int) -> None:
        one = ca.Function("member", [member, shared], [ca.densify(output) for output in outputs], {"cse": True})
        self.cost = 4e-9 * n_members * one.n_instructions()  # of a run, in rough seconds
        self._function = one.map("ensemble", "serial", n_members, [1], [])
        self._buffer, self.run = self._function.buffer()
        self.members, self.shared = np.zeros((n_members, member.numel())), np.zeros(shared.numel())
        self.results = [np.zeros((n_members, output.numel())) for output in outputs]
        for k, array in enumerate((self.members, self.shared)):
            self._buffer.set_arg(k, array.ravel().data)
        for k, array in enumerate(self.results):
            self._buffer.set_res(k, array.ravel().data)


class Flow:
    """Advances members z by z' = rhs(z, u, t), with one adaptive step for all of them, or by one step of a map.

    `allowed` is the error that a step may make in each component. The worst `outliers` of the members (a
    fraction) do not count towards it; they may come back as NaN.
    """

    def __init__(
        self,
        z: ca.SX,
        u: ca.SX,
        t: ca.SX,
        rhs: ca.SX,
        *,
        is_map: bool,
        n_members: int,
        allowed: ca.SX,
        outliers: float = 0.0,
        most_steps: int = 500,
    ) -> None:
        self._is_map, self._most_steps, self._n_inputs = is_map, most_steps, u.numel()
        self._rank = n_members - 1 - int(outliers * n_members)
        self._all_count = not outliers
        self._step, self.effort = np.inf, 0.0
        self._equations, self._is_stiff = (z, u, t, rhs), False
        h, rate = ca.SX.sym("h"), ca.SX.sym("rate", u.numel())
        following, error = rhs, ca.SX(0)
        if not is_map:
            f, slopes = ca.Function("f", [z, u, t], [rhs]), list[ca.SX]()
            for row in ((), *_ROWS):
                following = z + h * sum((a * slope for a, slope in zip(row, slopes)), ca.SX(0))
                # Just inside the step, so that a jump at either end is taken from the right side.
                elapsed = min(max(sum(row), 1e-10), 1 - 1e-10) * h
                slopes.append(f(following, u + rate * elapsed, t + elapsed))
            error = ca.sumsqr(h * sum(c * slope for c, slope in zip(_ERROR, slopes)) / allowed)
        self._kernel = Mapped(z, ca.vertcat(t, h, u, rate), [following, error], n_members)

    def advance(self, members: Array, start: float, end: float, u0: Array, u1: Array) -> Array:
        """Advance the members, with inputs linear from u0 to u1. The next call overwrites the result."""
        kernel, (following, errors) = self._kernel, self._kernel.results
        kernel.members[:], t = members, start
        rate = (u1 - u0) / (end - start or 1.0) if self._n_inputs else u0
        for _ in range(0 if self._is_stiff else self._most_steps):
            n_steps = max(1, int((end - t) / self._step + 0.9))
            kernel.shared[0], kernel.shared[1] = t, (h := (end - t) / n_steps)
            if self._n_inputs:
                kernel.shared[2:] = *(u0 + rate * (t - start)), *rate
            kernel.run()
            self.effort += kernel.cost
            if self._is_map:
                return following
            error = float(errors.max() if self._all_count else np.partition(errors[:, 0], self._rank)[self._rank])
            self._step = h * (min(max(0.9 * (error + 1e-30) ** -0.1, 0.2), 5.0) if error < np.inf else 0.2)
            if error <= 1:
                if n_steps == 1:
                    return following
                kernel.members[:], t = following, t + h
            elif h < 1e-12 * (end - start):
                break
        self._step = np.inf
        if not self._all_count:
            raise TooManySteps
        following[:] = [self._implicitly(member, start, end, u0, rate) for member in members]
        self._is_stiff = True
        return following

    @cached_property
    def _native(self) -> Kernels:
        (z, u, t, rhs), none = self._equations, ca.SX(0, 1)
        return Kernels([z, none, ca.vertcat(u, t), none], u.numel(), rhs, none, [False] * z.numel())

    def _implicitly(self, member: Array, start: float, end: float, u0: Array, rate: Array) -> Array:
        stepper = Stepper(self._native, member[:, None], STIFF_TOLERANCE, MOST_STIFF_STEPS)
        stepper.base[len(member) : -1], stepper.rate[len(member) : -1] = u0, rate
        stepper.take_sizes()
        stepper.begin(start, end)
        if stepper.advance() != DONE:
            raise TooManySteps
        return stepper.y[:, 0]
