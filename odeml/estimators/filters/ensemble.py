"""The ensemble Kalman filter."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from odeml.basics.vectorized import Array
from odeml.dynamics.flow import Flow, TooManySteps
from odeml.dynamics.schedule import Action
from odeml.estimators.filters.kalman import CANNOT_STEP, MEETS_NAN, Kalman, Stops
from odeml.estimators.filters.space import Space

# This share of the members may be lost to a step that is right for the others.
OUTLIERS, MOST_STEPS = 0.1, 400


class Ensemble(Kalman):
    """With perturbed observations. A member that is lost to an overflow is replaced by a copy of another."""

    def __init__(self, space: Space, scale: Array, tolerance: float, n_members: int, rng: np.random.Generator) -> None:
        super().__init__(space)
        self.rng, self.members = rng, np.empty((n_members, space.n))
        self._average = np.full(n_members, 1 / n_members)
        self._rhs, self._errors = space.bounded_rhs, self._allowed(scale, tolerance)
        self._observer = self._flow_of(space.signal, True)
        self._limits = space.lower.clip(-1e6 * scale), space.upper.clip(max=1e6 * scale)

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        space, allowed = self.space, None if is_map else self._errors
        return Flow(space.z, space.u, space.t, rhs, len(self._average), allowed, OUTLIERS, MOST_STEPS)

    def start(self, mean: Array, root: Array) -> None:
        super().start(mean, root)
        self.place(mean + self.rng.standard_normal((len(self.members), len(root))) @ root)

    def place(self, members: Array) -> None:
        self.members = np.minimum(np.maximum(members, self._limits[0]), self._limits[1])
        self.mean = self._average @ self.members

    @property
    def covariance(self) -> Array:
        rows = self._rows(self.members)
        return rows.T @ rows

    def _rows(self, members: Array) -> Array:
        return (members - self._average @ members) / np.sqrt(len(members) - 1)

    def _replace_lost(self, time: float, *tables: Array) -> None:
        if not np.isfinite(tables[0].sum()):
            lost = ~np.isfinite(tables[0]).all(axis=1)
            if lost.all():
                raise self._lost(time, MEETS_NAN)
            copied = self.rng.choice(np.flatnonzero(~lost), lost.sum())
            for table in tables:
                table[lost] = table[copied]

    def go(self, stops: Stops, among: range, actions: Sequence[Action] = ()) -> None:
        flow, times = self._flow_for(actions), stops.times
        self.make_room(len(among))
        for k in among:
            if k:
                self._predict(flow, times[k - 1], times[k], stops.after[k - 1], stops.before[k])
            if (present := ~np.isnan(stops.values[k])).any():
                self._update(times[k], stops.after[k], stops.values[k, present], stops.noise[k, present], present)

    def _moved(self, flow: Flow, start: float, end: float, u0: Array, u1: Array) -> Array:
        try:
            self._replace_lost(start, moved := flow.advance(self.members, start, end, u0, u1), self.members)
        except TooManySteps:
            raise self._lost(start, CANNOT_STEP) from None
        return moved

    def _predict(self, flow: Flow, start: float, end: float, u0: Array, u1: Array) -> None:
        moved = self._moved(flow, start, end, u0, u1)
        before, rows = self.mean, self._rows(self.members)
        self.place(moved + self.rng.standard_normal(moved.shape) * (self.diffusion * np.sqrt(end - start)))
        after = self._rows(self.members)
        step = np.vstack([before, self.mean, rows.T @ rows, rows.T @ after, after.T @ after])
        self._steps[self._n_steps, :, : self.space.n] = step
        self._n_steps += 1

    def _update(self, time: float, u: Array, values: Array, noise: Array, which: Any) -> None:
        seen = self._observer.advance(self.members, time, time, u, u)[:, which] / noise
        self._replace_lost(time, seen, self.members)
        rows, perturbations = self._rows(seen), self.rng.standard_normal(seen.shape)
        root, failed = lapack.dpotrf(rows.T @ rows + np.eye(len(values)))
        if failed:
            raise self._lost(time, MEETS_NAN)
        gaps = values / noise - seen
        surprise = lapack.dtrtrs(root, self._average @ gaps, trans=1)[0]
        self.misfit += surprise @ surprise + 2 * np.log(root.diagonal() * noise).sum()
        gain = lapack.dpotrs(root, rows.T @ self._rows(self.members))[0]
        self.place(self.members + (gaps + perturbations - self._average @ perturbations) @ gain)

    def run_freely(self, step: float, n_steps: int) -> tuple[Array, Array]:
        """Run without data, inputs or noise, and give the members and their observables after each step."""
        members, signals, none, flow = [], [], np.empty(0), self._flow_for(())
        for k in range(n_steps):
            self.place(self._moved(flow, k * step, (k + 1) * step, none, none))
            members.append(self.members.astype(np.float32))
            signals.append(self._observer.advance(self.members, 0.0, 0.0, none, none).copy())
        return np.array(members), np.array(signals)
