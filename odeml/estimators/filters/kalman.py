"""The unscented, extended and ensemble Kalman filters, and the smoother that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from odeml.dynamics.flow import Flow, Mapped, TooManySteps
from odeml.dynamics.schedule import Action
from odeml.errors import NumericalError
from odeml.estimators.filters.space import Space
from odeml.language.model import Dose
from odeml.vectorized import Array

# Sigma points lie this many standard deviations out, which matches a normal distribution's fourth moment.
REACH = math.sqrt(3)


class Kalman(ABC):
    """`mean` is z. `diffusion` is the process noise of each component, per square root of time.

    Each `predict` adds to `steps` what the smoother needs: the mean and the covariance before it, their covariance
    with what they became, and the mean and the covariance after it. `misfit` is -2 log likelihood, less a constant.
    """

    mean: Array
    _rhs: ca.SX
    _flow: Flow
    _observe: Mapped

    def __init__(self, space: Space) -> None:
        self.space, self.diffusion = space, np.zeros(space.n)
        self.steps: list[tuple[Array, ...]] = []
        self.misfit, self._flows = 0.0, dict[tuple[object, ...], Flow]()

    def start(self, mean: Array, root: Array) -> None:
        """Begin again, with the covariance root' root."""
        self.mean, self.steps, self.misfit = mean, [], 0.0

    @property
    @abstractmethod
    def covariance(self) -> Array: ...

    @abstractmethod
    def _predict(self, start: float, end: float, u0: Array, u1: Array) -> None: ...

    @abstractmethod
    def update(self, time: float, u: Array, values: Array, noise: Array, which: Any) -> None:
        """Take in the `values` of the observables `which` (an index), whose standard deviations are `noise`."""

    @abstractmethod
    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow: ...

    def _flow_for(self, actions: Sequence[Action]) -> Flow:
        """Give the map of an event or a bolus, or else the flow with these infusions."""
        if (key := tuple(action.effect for action in actions)) not in self._flows:
            space = self.space
            if actions and actions[0].kind != "start":
                self._flows[key] = self._flow_of(space.jump(actions[0].assignments), True)
            else:
                rates = [(action.source.state, action.rate) for action in actions if isinstance(action.source, Dose)]
                self._flows[key] = self._flow_of(self._rhs + space.feed(rates), space.model.is_map)
        return self._flows[key]

    def predict(self, start: float, end: float, u0: Array, u1: Array, actions: Sequence[Action] = ()) -> None:
        self._flow = self._flow_for(actions)
        try:
            self._predict(start, end, u0, u1)
        except TooManySteps:
            raise self._lost(start, "cannot step the equations, which are stiff or blow up there") from None

    def spent(self) -> float:
        """Return the effort, in rough seconds, since it was last asked."""
        effort = sum(flow.effort for flow in self._flows.values())
        for flow in self._flows.values():
            flow.effort = 0.0
        return effort

    def _lost(self, time: float, why: str) -> NumericalError:
        return NumericalError(
            f"at t = {time:.6g} the filter {why}; narrow the bounds, or use the method 'penalty' or 'constrained'"
        )

    def _allowed(self, scale: Array, tolerance: float) -> ca.SX:
        return tolerance * (scale + ca.fabs(self.space.z))

    def smoothed(self) -> tuple[Array, Array]:
        """Return Rauch, Tung and Striebel's means and covariances, at the start of each step and now."""
        means, covariances = [self.mean], [self.covariance]
        for stop in range(len(self.steps), 0, -2000):
            before, earlier, cross, after, predicted = map(np.array, zip(*self.steps[max(stop - 2000, 0) : stop]))
            sizes = np.sqrt(np.einsum("kii->ki", predicted))
            sizes[sizes == 0] = 1
            correlations = predicted / sizes[:, None] / sizes[:, :, None] + 1e-13 * np.eye(self.space.n)
            transposed = np.linalg.solve(correlations, cross.mT / sizes[:, :, None]) / sizes[:, :, None]
            gains = transposed.mT
            # In this form an error in the gain changes the covariance only to second order.
            left = earlier - gains @ cross.mT - cross @ transposed + gains @ predicted @ transposed
            for k in reversed(range(len(gains))):
                means.append(before[k] + gains[k].dot(means[-1] - after[k]))
                covariances.append(left[k] + gains[k].dot(covariances[-1]).dot(transposed[k]))
        return np.array(means[::-1]), np.array(covariances[::-1])


class SquareRoot(Kalman):
    """Carries a triangular root of the covariance, by QR factorisations: it cannot lose its sign or half its digits.

    The two filters differ in the rows that stand for the covariance and in what a function makes of them.
    """

    _halves: Array  # the rows are this times the root

    def __init__(self, space: Space, n_rows: int) -> None:
        super().__init__(space)
        n, self._n_rows = space.n, n_rows
        self._stacked = np.zeros((n_rows + n, n), order="F")
        self._diagonal = self._stacked.reshape(-1, order="F")[n_rows :: n_rows + n + 1]
        self._upper = np.triu(np.ones((n, n)))
        self._joint: dict[int, tuple[Array, Array]] = {}
        self._limits = space.lower, space.upper

    def start(self, mean: Array, root: Array) -> None:
        super().start(mean, root)
        self._root = root

    @property
    def covariance(self) -> Array:
        return self._root.T @ self._root

    @abstractmethod
    def _members(self) -> tuple[Array, Array]:
        """Return the members to evaluate, and the rows X with X'X the covariance."""

    @abstractmethod
    def _moments(self, results: Array) -> tuple[Array, Array]:
        """Give, from the members' results, the mean and the rows that correspond to X."""

    def _predict(self, start: float, end: float, u0: Array, u1: Array) -> None:
        members, rows = self._members()
        before = self.mean
        self.mean, moved = self._moments(self._flow.advance(members, start, end, u0, u1))
        self._stacked[: self._n_rows] = moved
        np.multiply(self.diffusion, (end - start) ** 0.5, out=self._diagonal)
        self._root = root = lapack.dgeqrf(self._stacked)[0][: self.space.n] * self._upper
        self.steps.append((before, rows.T.dot(rows), rows.T.dot(moved), self.mean, root.T.dot(root)))

    def update(self, time: float, u: Array, values: Array, noise: Array, which: Any) -> None:
        n, m, space = self.space.n, len(values), self.space
        if space.read_off is None:
            self._observe.members[:], rows = self._members()
            self._observe.shared[0], self._observe.shared[1:] = time, u
            self._observe.run()
            expected, seen = self._moments(self._observe.results[0])
        else:
            expected, seen, rows = self.mean[space.read_off], self._root[:, space.read_off], self._root
        if m not in self._joint:
            joint = np.zeros((len(rows) + m, m + n), order="F")
            self._joint[m] = joint, joint.reshape(-1, order="F")[len(rows) :: len(joint) + 1][:m]
        joint, diagonal = self._joint[m]
        joint[:-m, :m], joint[:-m, m:], diagonal[:] = seen[:, which], rows, noise
        triangle = lapack.dgeqrf(joint)[0]
        surprise = lapack.dtrtrs(triangle[:m, :m], values - expected[which], 0, 1)[0]
        self.misfit += sum(
            e * e + 2 * math.log(abs(r)) for e, r in zip(surprise.tolist(), triangle.diagonal().tolist())
        )
        if not self.misfit < math.inf:
            raise self._lost(time, "meets a NaN or an overflow in the equations")
        self.mean = np.minimum(np.maximum(self.mean + surprise.dot(triangle[:m, m:]), self._limits[0]), self._limits[1])
        self._root = triangle[m : m + n, m:] * self._upper


class Unscented(SquareRoot):
    """Deviations are taken from the central sigma point, so that no weight is negative, however large n is."""

    def __init__(self, space: Space, scale: Array, tolerance: float) -> None:
        super().__init__(space, 2 * space.n)
        n_members = 2 * space.n + 1
        self._pattern = REACH * np.vstack([np.zeros(space.n), np.eye(space.n), -np.eye(space.n)])
        self._halves = self._pattern[1:] * (0.5**0.5 / REACH)
        centred = np.column_stack([-np.ones(2 * space.n), np.eye(2 * space.n)])
        mean = np.eye(n_members)[0] + centred.sum(axis=0) / (2 * REACH**2)
        self._weights = np.vstack([mean, centred / (np.sqrt(2) * REACH)])
        self._rhs, self._errors = space.bounded_rhs, self._allowed(scale, tolerance)
        if space.read_off is None:
            self._observe = Mapped(
                space.z, ca.vertcat(space.t, space.u), [space.within_bounds(space.signal)], n_members
            )

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        space = self.space
        return Flow(space.z, space.u, space.t, rhs, is_map=is_map, n_members=len(self._pattern), allowed=self._errors)

    def _members(self) -> tuple[Array, Array]:
        return self.mean + self._pattern.dot(self._root), self._halves.dot(self._root)

    def _moments(self, results: Array) -> tuple[Array, Array]:
        moments = self._weights.dot(results)
        return moments[0], moments[1:]


class Extended(SquareRoot):
    """Each member is the mean with one row of the root, which is carried along by the exact Jacobian."""

    def __init__(self, space: Space, scale: Array, tolerance: float) -> None:
        super().__init__(space, space.n)
        self._halves = np.eye(space.n)
        self._rhs, self._row, allowed = space.rhs, ca.SX.sym("row", space.n), self._allowed(scale, tolerance)
        self._member = ca.vertcat(space.z, self._row)
        self._errors = ca.vertcat(allowed, allowed + tolerance * ca.fabs(self._row))
        self._observe = Mapped(self._member, ca.vertcat(space.t, space.u), [self._with_row(space.signal)], space.n)

    def _with_row(self, f: ca.SX) -> ca.SX:
        return ca.vertcat(f, ca.jtimes(f, self.space.z, self._row))

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        space, rhs = self.space, self._with_row(rhs)
        return Flow(self._member, space.u, space.t, rhs, is_map=is_map, n_members=space.n, allowed=self._errors)

    def _members(self) -> tuple[Array, Array]:
        return np.hstack([np.broadcast_to(self.mean, self._root.shape), self._root]), self._root

    def _moments(self, results: Array) -> tuple[Array, Array]:
        width = results.shape[1] // 2
        return results[0, :width].copy(), results[:, width:].copy()


class Relinearised(SquareRoot):
    """A linear filter on the equations as `source` linearises them along an earlier smoother's `means`.

    A filter linearises around its own estimate, which is poor early on, and what it wrongly learns there it keeps.
    Repeating this one is Gauss and Newton's method, so it may start from a wide prior and count the data once.
    """

    def __init__(self, source: SquareRoot, means: Array, covariances: Array, scale: Array) -> None:
        space = source.space
        super().__init__(space, space.n + len(source._halves))
        self._source, self._means, self._rhs, self._flows = source, means, source._rhs, source._flows
        if space.read_off is None:
            self._observe = source._observe
        # A slope needs some width in every direction, even of what is known exactly.
        sizes = np.sqrt(np.einsum("kii->ki", covariances).clip(0)).clip(1e-6 * scale)
        values, axes = np.linalg.eigh(covariances / sizes[:, None] / sizes[:, :, None])
        lengths = np.sqrt(values.clip(1e-4))
        self._roots = (axes * lengths[:, None]).mT * sizes[:, None]
        self._inverses = axes / lengths[:, None] / sizes[:, :, None]
        self._padding = np.zeros((len(source._halves), space.n))
        self._limits = np.full(space.n, -np.inf), np.full(space.n, np.inf)

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        return self._source._flow_of(rhs, is_map)

    def _members(self) -> tuple[Array, Array]:
        self._source.mean, self._source._root = self._means[len(self.steps)], self._roots[len(self.steps)]
        return self._source._members()[0], np.vstack([self._root, self._padding])

    def _moments(self, results: Array) -> tuple[Array, Array]:
        k, halves, (value, rows) = len(self.steps), self._source._halves, self._source._moments(results)
        explained = halves.T.dot(rows)
        slopes = self._inverses[k].dot(explained)
        return value + (self.mean - self._means[k]).dot(slopes), np.vstack(
            [self._root.dot(slopes), rows - halves.dot(explained)]
        )


class Ensemble(Kalman):
    """With perturbed observations. A member that is lost to an overflow is replaced by a copy of another."""

    def __init__(self, space: Space, scale: Array, tolerance: float, n_members: int, rng: np.random.Generator) -> None:
        super().__init__(space)
        self.rng, self.members = rng, np.empty((n_members, space.n))
        self._average = np.full(n_members, 1 / n_members)
        self._rhs, self._errors = space.bounded_rhs, self._allowed(scale, tolerance)
        self._observe = Mapped(space.z, ca.vertcat(space.t, space.u), [space.signal], n_members)
        self._limits = space.lower.clip(-1e6 * scale), space.upper.clip(max=1e6 * scale)

    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow:
        space, options = self.space, dict[str, Any](is_map=is_map, outliers=0.1, most_steps=400)
        return Flow(space.z, space.u, space.t, rhs, n_members=len(self._average), allowed=self._errors, **options)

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
                raise self._lost(time, "meets a NaN or an overflow in the equations")
            copied = self.rng.choice(np.flatnonzero(~lost), lost.sum())
            for table in tables:
                table[lost] = table[copied]

    def _predict(self, start: float, end: float, u0: Array, u1: Array) -> None:
        moved = self._flow.advance(self.members, start, end, u0, u1)
        self._replace_lost(start, moved, self.members)
        before, rows = self.mean, self._rows(self.members)
        self.place(moved + self.rng.standard_normal(moved.shape) * (self.diffusion * np.sqrt(end - start)))
        after = self._rows(self.members)
        self.steps.append((before, rows.T @ rows, rows.T @ after, self.mean, after.T @ after))

    def update(self, time: float, u: Array, values: Array, noise: Array, which: Any) -> None:
        observe = self._observe
        observe.members[:], observe.shared[0], observe.shared[1:] = self.members, time, u
        observe.run()
        self._replace_lost(time, seen := observe.results[0][:, which] / noise, self.members)
        rows, perturbations = self._rows(seen), self.rng.standard_normal(seen.shape)
        root, failed = lapack.dpotrf(rows.T @ rows + np.eye(len(values)))
        if failed:
            raise self._lost(time, "meets a NaN or an overflow in the equations")
        gaps = values / noise - seen
        surprise = lapack.dtrtrs(root, self._average @ gaps, trans=1)[0]
        self.misfit += surprise @ surprise + 2 * np.log(root.diagonal() * noise).sum()
        gain = lapack.dpotrs(root, rows.T @ self._rows(self.members))[0]
        self.place(self.members + (gaps + perturbations - self._average @ perturbations) @ gain)

    def run_freely(self, step: float, n_steps: int) -> tuple[Array, Array]:
        """Run without data, inputs or noise, and give the members and their observables after each step."""
        members, signals, none, self._flow = [], [], np.empty(0), self._flow_for(())
        for k in range(n_steps):
            try:
                self._replace_lost(0.0, moved := self._flow.advance(self.members, k * step, (k + 1) * step, none, none))
            except TooManySteps:
                raise self._lost(k * step, "cannot step the equations") from None
            self.place(moved)
            self._observe.members[:] = self.members
            self._observe.run()
            members.append(self.members.astype(np.float32))
            signals.append(self._observe.results[0].copy())
        return np.array(members), np.array(signals)


def make_filter(
    method: str, space: Space, scale: Array, tolerance: float, n_members: int, rng: np.random.Generator
) -> Kalman:
    """Make a filter. `scale` is the typical size of each component, and `tolerance` the relative error of a step."""
    if method == "enkf":
        return Ensemble(space, scale, max(tolerance, 1e-4), n_members, rng)
    return {"ukf": Unscented, "ekf": Extended}[method](space, scale, tolerance)
