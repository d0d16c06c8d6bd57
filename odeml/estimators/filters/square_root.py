"""The unscented and the extended filter, which carry a root of the covariance. Their steps are machine code."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.flow import Flow, TooManySteps
from odeml.dynamics.schedule import Action
from odeml.estimators.filters.kalman import Kalman, Stops, padded
from odeml.estimators.filters.space import Space
from odeml.native.alignment import give_work_space
from odeml.native.filter.record import SQUARE_ROOT, STIFF
from odeml.native.records import rounded_up


class SquareRoot(Kalman):
    _observer: Flow

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        w = self._record
        w.action = SQUARE_ROOT
        n, m, width = w.n, w.n_observables, w.padded
        arrays = give_work_space(
            w,
            mean=(width,),
            root=(n, width),
            lower=(n,),
            upper=(n,),
            value=(n + m,),
            linear=(n + m, width),
            rest=(n + m, width),
            stack=(n + m, 3 * width + rounded_up(m)),
            triangle=(n + m, n + m),
            scratch=(width,),
        )
        self.mean = arrays["mean"][:n]
        self._columns = arrays["root"][:, :n]
        self._lower = arrays["lower"]
        self._upper = arrays["upper"]
        if space.read_off is not None:
            w.share(read_off=space.read_off.astype(np.int64))

    def start(self, mean: Array, root: Array, along: tuple[Array, Array, Array] | None = None) -> None:
        """Begin again: with `along`, on the equations as linearised along an earlier smoother's means.

        That has the means, their covariances and the scale of z. A filter linearises around its own estimate, which is
        poor early on, and what it wrongly learns there it keeps. Repeating the linearised one is Gauss and Newton's
        method, so it may start from a wide prior and count the data once.
        """
        w = self._record
        self._forget()
        self.mean[:] = mean
        self._columns[:] = root.T
        self._lower[:] = -np.inf if along else self.space.lower
        self._upper[:] = np.inf if along else self.space.upper
        w.centres = 0
        if along:
            means, covariances, scale = along
            # A slope needs some width in every direction, even of what is known exactly.
            sizes = np.sqrt(np.einsum("kii->ki", covariances).clip(0)).clip(1e-6 * scale)[:, :, None]
            values, axes = np.linalg.eigh(covariances / sizes / sizes.mT)
            lengths = np.sqrt(values.clip(1e-4))[:, None]
            w.share(
                centres=padded(means), roots=padded(axes * lengths * sizes), inverses=padded(axes / lengths / sizes)
            )

    @property
    def covariance(self) -> Array:
        return self._columns @ self._columns.T

    def go(self, stops: Stops, among: range, actions: Sequence[Action] = ()) -> None:
        w, flow = self._record, self._flow_for(actions)
        self.make_room(len(among))
        self._hand_over(stops, flow)
        w.position = among.start
        w.stop = among.stop
        w.is_moved = False
        w.observer = 0 if w.read_off else self._observer.record.address
        while (status := self._act(w)) == STIFF:
            try:
                flow.advance_implicitly(*stops.times[w.position - 1 : w.position + 1])
            except TooManySteps:
                break
            w.is_moved = True
        self._require_through(status, stops.times)


class Unscented(SquareRoot):
    def __init__(self, space: Space, scale: Array, tolerance: float) -> None:
        super().__init__(space)
        self._rhs, self._errors = space.bounded_rhs, self._allowed(scale, tolerance)
        if space.read_off is None:
            self._observer = self._flow_of(space.within_bounds(space.signal), True)

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        space = self.space
        return Flow(space.z, space.u, space.t, rhs, 2 * space.n + 1, None if is_map else self._errors)


class Extended(SquareRoot):
    def __init__(self, space: Space, scale: Array, tolerance: float) -> None:
        super().__init__(space)
        self._rhs, self._row, allowed = space.rhs, ca.SX.sym("row", space.n), self._allowed(scale, tolerance)
        self._errors, self._record.is_extended = ca.vertcat(allowed, allowed + tolerance * ca.fabs(self._row)), True
        if space.read_off is None:
            self._observer = self._flow_of(space.signal, True)

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        space, with_row = self.space, ca.vertcat(rhs, ca.jtimes(rhs, self.space.z, self._row))
        return Flow(
            ca.vertcat(space.z, self._row), space.u, space.t, with_row, space.n, None if is_map else self._errors
        )
