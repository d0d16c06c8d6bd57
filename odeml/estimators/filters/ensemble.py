"""The ensemble Kalman filter. Its steps are machine code."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.flow import Flow
from odeml.dynamics.schedule import Action
from odeml.estimators.filters.kalman import Kalman, Stops
from odeml.estimators.filters.space import Space
from odeml.native.alignment import give_work_space
from odeml.native.filter.record import ENSEMBLE, STEP_FREELY
from odeml.native.records import rounded_up

# This share of the members may be lost to a step that is right for the others.
OUTLIERS, MOST_STEPS = 0.1, 400
# A native call takes the stops that need about so many normal numbers, which then fit into the processor's cache.
NORMALS_IN_BLOCK = 2**16


class Ensemble(Kalman):
    """With perturbed observations. A member that is lost to an overflow is replaced by a copy of another.

    `members` has a row for each. It and the `mean` are overwritten as the filter goes on.
    """

    def __init__(self, space: Space, scale: Array, tolerance: float, n_members: int, rng: np.random.Generator) -> None:
        super().__init__(space)
        self.rng = rng
        self._rhs = space.bounded_rhs
        self._errors = self._allowed(scale, tolerance)
        self._lower = space.lower.clip(-1e6 * scale)
        self._upper = space.upper.clip(max=1e6 * scale)
        self._make_work_space(n_members)
        self._observer = self._flow_of(space.signal, True)
        self._record.observer = self._observer.record.address

    def _make_work_space(self, n_members: int) -> None:
        w = self._record
        w.n_members = n_members
        w.width = rounded_up(n_members)
        n_seen = rounded_up(w.n_observables)
        arrays = give_work_space(
            w,
            members=(w.n, w.width),
            mean=(w.padded,),
            weights=(w.width,),
            marks=(w.width,),
            earlier=(w.padded, w.width),
            deviations=(w.padded, w.width),
            seen=(n_seen, w.width),
            innovations=(n_seen, w.width),
            gains=(n_seen, w.padded),
            triangle=(n_seen, n_seen),
            scratch=(n_seen,),
        )
        arrays["weights"][:n_members] = 1 / n_members
        self.members = arrays["members"][:, :n_members].T
        self.mean = arrays["mean"][: w.n]
        w.share(lower=self._lower, upper=self._upper)

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        space, allowed = self.space, None if is_map else self._errors
        return Flow(space.z, space.u, space.t, rhs, len(self.members), allowed, OUTLIERS, MOST_STEPS)

    def start(self, mean: Array, root: Array) -> None:
        self._forget()
        self.place(mean + self.rng.standard_normal((len(self.members), len(root))) @ root)

    def place(self, members: Array) -> None:
        self.members[:] = np.minimum(np.maximum(members, self._lower), self._upper)
        self.mean[:] = self.members.mean(axis=0)

    @property
    def covariance(self) -> Array:
        deviations = self.members - self.mean
        return deviations.T @ deviations / (len(deviations) - 1)

    def go(self, stops: Stops, among: range, actions: Sequence[Action] = ()) -> None:
        w = self._record
        self.make_room(len(among))
        self._hand_over(stops, self._flow_for(actions))
        w.action = ENSEMBLE
        n_stops = max(NORMALS_IN_BLOCK // (w.n_members * (w.n + w.n_observables)), 1)
        for first in among[::n_stops]:
            w.position = first
            w.stop = min(first + n_stops, among.stop)
            n_steps = w.stop - max(first, 1)
            n_values = np.count_nonzero(~np.isnan(stops.values[first : w.stop]))
            w.share(normals=self.rng.standard_normal(w.n_members * (w.n * n_steps + n_values)))
            self._require_through(self._act(w), stops.times)

    def run_freely(self, step: float, n_steps: int) -> tuple[Array, Array]:
        """Run without data, inputs or noise, and give the members and their observables after each step."""
        w = self._record
        times = step * np.arange(n_steps + 1)
        inputs = np.zeros((len(times), w.n_inputs))
        nothing = np.empty(0)
        self._hand_over(Stops(times, inputs, inputs, nothing, nothing), self._flow_for(()))
        w.action = STEP_FREELY
        members = np.empty((n_steps, *self.members.shape), np.float32)
        signals = np.empty((n_steps, *self._observer.following.shape))
        for k in range(n_steps):
            w.position = k + 1
            self._require_through(self._act(w), times)
            members[k] = self.members
            signals[k] = self._observer.following
        return members, signals
