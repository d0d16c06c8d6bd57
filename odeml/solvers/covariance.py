"""The inverse of J'J at an optimum, in the parts that error bars need, without forming it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from odeml.basics.vectorized import Array
from odeml.compiler.program import Program
from odeml.solvers.band_factors import NotPositiveDefinite
from odeml.solvers.banded import BorderedFactor
from odeml.solvers.tall import Product, triangle_of

# Leverages are exact up to so many rows. Beyond, the probes are enough for so many samples in all, within a range.
MOST_EXACT_LEVERAGES, PROBED_SAMPLES, PROBE_RANGE = 64, 3000, (2, 16)
# With unit columns in J, a direction that changes the residuals by less than this is flat.
FLAT = 3e-6
MOST_ACTIVE_CONSTRAINTS = 200


@dataclass
class Covariance:
    """Parts of the covariance C for residuals of unit variance.

    `variances` is its diagonal and `joint` its block for the chosen unknowns. `leverage` is the diagonal
    of J C J' on the data rows. The columns of `flat` are directions, over the chosen unknowns, that the
    residuals do not determine; they are left out of C, and `undetermined` marks what they move. `hessian` is J'J
    over the chosen unknowns of the border, with all others eliminated. `low_rank` is W, for the part W W' of C.
    `responses(rows)` gives those rows of J C for the chosen unknowns, and of J W.
    """

    variances: Array
    joint: Array
    leverage: Array
    flat: Array
    undetermined: Array
    hessian: Array
    low_rank: Product
    responses: Callable[[Array], tuple[Array, Array]]


def whiten(
    jacobian: Array, least_norms: Array | float = 0.0, units: Array | None = None, flat_below: float = FLAT
) -> tuple[Array, Array]:
    """Return a matrix W with W W' the pseudo-inverse of J'J, and the flat directions as columns.

    Flatness is judged with the columns divided by `units`, or else by their norms.
    """
    norms = np.linalg.norm(jacobian, axis=0) if units is None else units.copy()
    vanishing = norms <= least_norms
    norms[vanishing] = 1.0
    scaled = jacobian * (~vanishing / norms)
    sizes, directions = np.linalg.svd(triangle_of(scaled) if len(scaled) > len(norms) else scaled)[1:]
    sizes = np.pad(sizes, (0, len(norms) - len(sizes)))
    keep = sizes > flat_below
    directions = directions.T / norms[:, None]
    return directions[:, keep] / sizes[keep], directions[:, ~keep]


def with_curvature(jacobian: Array, added: Array | None) -> Array:
    """Return an R with R'R = J'J + added, less any direction in which that sum does not curve upwards."""
    if added is None:
        return jacobian
    total = jacobian.T @ jacobian + added
    units = np.sqrt(np.abs(total.diagonal())) + 1e-300
    sizes, axes = np.linalg.eigh(total / units / units[:, None])
    return np.sqrt(np.where(sizes > 1e-14, sizes, 0.0))[:, None] * axes.T * units


def reduced_hessian(jacobian: Array, moves: Array) -> Array:
    """Return J'J over the quantities whose changes are the rows of `moves`, minimised over all that leaves them
    alone."""
    if not moves.size:
        return np.zeros((len(moves),) * 2)
    following, others = jacobian @ np.linalg.pinv(moves, rcond=1e-10), jacobian @ null_space(moves, rcond=1e-10)
    following -= others @ np.linalg.lstsq(others, following, rcond=1e-10)[0]
    return following.T @ following


def moved_by(flat: Array, scale: Array) -> Array:
    """Find which unknowns the flat directions move, judged in units of `scale`."""
    relative = np.abs(flat) / scale[:, None]
    return (relative > 1e-4 * relative.max(axis=0, initial=0)).any(axis=1)


class BandedInverse:
    """For a sum of squares with few constraints: C = A^-1 on the band + W W' - V V'.

    W carries the parameters, each with the states that follow it; V takes out what active constraints forbid.
    The rows of `active` are those constraints' gradients.
    Raises NotPositiveDefinite if the states are not determined even for known parameters.
    """

    def __init__(
        self,
        program: Program,
        x: Array,
        held: Array,
        active: Array,
        factor_for: Callable[..., BorderedFactor] = BorderedFactor,
    ) -> None:
        self.program, self.linear = program, program.linearize(x)
        matrix, n_band = self.linear.matrix, program.n_band
        diagonal = matrix.diagonal()
        self.held = held | (np.arange(program.n) < n_band) & (diagonal <= 0)
        self.held[program.defined] = True
        self.factor = factor_for(matrix)
        for ridge in (0.0, 1e-15, 1e-13, None):
            if ridge is None:
                raise NotPositiveDefinite
            try:
                self.factor.eliminate_band(matrix, ridge * diagonal, self.held)
                break
            except NotPositiveDefinite:
                continue
        free, basis, self.reduced = self._following_directions()
        self.reduced = with_curvature(self.reduced, program.others_curvature(x, basis))
        least_norms: Array | float = 1e-9 * np.sqrt(diagonal[free])
        self._following, on_states = Product(basis, np.eye(len(free))), active[:, :n_band].any(axis=1)
        if not on_states.all():
            # Constraints among parameters go first, since they may settle a direction that is otherwise flat.
            units = 1 / np.sqrt(np.maximum(diagonal[free], np.finfo(float).tiny))
            allowed = units[:, None] * null_space(active[~on_states][:, free] * units)
            self._following, self.reduced, least_norms = Product(basis, allowed), self.reduced @ allowed, 1e-9
        root, flat = whiten(self.reduced, least_norms)
        self.low_rank, self.flat = self._following @ root, (self._following @ flat)[:]
        self.forbidden = np.zeros((program.n, 0))
        if on_states.any():
            pushed = np.array([self.times(normal) for normal in active[on_states]]).T
            sizes, axes = np.linalg.eigh(active[on_states] @ pushed)
            keep = sizes > 1e-12 * sizes.max()
            self.forbidden = pushed @ axes[:, keep] / np.sqrt(sizes[keep])

    def _following_directions(self) -> tuple[Array, Any, Array]:
        """Give the free variables of the border, the direction in which all follow each, and J's triangle there."""
        program, factor, n_band = self.program, self.factor, self.program.n_band
        members, is_free, partition = factor.members, factor.is_free, factor.partition
        by_line = np.zeros((len(factor.lines), program.n))
        by_line[:, :n_band] = -factor.inner.backward(factor.coupling)
        by_line[np.nonzero(is_free)[1], n_band + members[is_free]] = 1
        by_line[:, program.defined] = (
            self.linear.defined_slopes[:, factor.lines] * is_free[partition.section_of(program.defined)]
        ).T
        # J times these directions has none of the cancellation that the Schur complement has.
        tall = np.empty((len(by_line), program.squares.n_rows))
        for line, direction in enumerate(by_line):
            tall[line] = self._jacobian_times(direction)
        free = np.unique(members[is_free])
        if factor.n_shared == len(factor.lines):
            return n_band + free, by_line.T, triangle_of(tall.T)
        columns, of_rows = np.where(is_free, np.searchsorted(free, members), -1), np.zeros(tall.shape[1], int)
        rows, places = program.squares.pattern()
        np.maximum.at(of_rows, rows, partition.section_of(places))
        basis = partition.expanded(by_line, partition.section_of(np.arange(program.n)), columns)
        return n_band + free, basis, triangle_of(partition.expanded(tall, of_rows, columns))

    def _jacobian_times(self, vector: Array) -> Array:
        return self.program.squares.times(self.linear.x, vector)

    def times(self, vector: Array) -> Array:
        n, inner = self.program.n_band, self.factor.inner
        result = self.low_rank.gram_times(vector) - self.forbidden @ (vector @ self.forbidden)
        result[:n] += inner.backward(inner.forward((vector[:n] * ~self.held[:n])[None]))[0]
        return result

    def leverage(self, data_rows: Array) -> Array:
        """Compute the leverages: exactly for few rows, else by Hutchinson's estimate, of which only sums mean much."""
        n = len(data_rows)
        n_probes = int(np.clip(PROBED_SAMPLES // max(n, 1), *PROBE_RANGE))
        probes = (
            np.eye(n)
            if n <= MOST_EXACT_LEVERAGES
            else np.random.default_rng(0).choice([-1, 1], (n_probes, n)) / np.sqrt(n_probes)
        )
        total, weights = np.zeros(n), np.zeros(self.program.squares.n_rows)
        data = self.program.squares.covering(data_rows)
        for probe in probes:
            weights[data_rows] = probe
            response = self.times(data.transposed(self.linear.x, weights))
            total += probe * data.times(self.linear.x, response)[data_rows]
        return total

    def covariance(self, chosen: Array, data_rows: Array, scale: Array) -> Covariance:
        n, inner = self.program.n_band, self.factor.inner
        in_band = np.flatnonzero((chosen < n) & ~self.held[chosen])
        diagonal, block = inner.inverse(chosen[in_band])
        plus, minus = self.low_rank, self.forbidden
        variances = plus.row_squares() - (minus**2).sum(axis=1)
        variances[:n] += diagonal * ~self.held[:n]
        joint = (own := plus[chosen]) @ own.T
        if minus.size:
            joint -= minus[chosen] @ minus[chosen].T
        joint[np.ix_(in_band, in_band)] += block
        outer = chosen[chosen >= n]
        hessian = reduced_hessian(
            self.reduced * (units := self._units(scale)), self._following[outer] * units / scale[outer, None]
        )
        undetermined, hessian = moved_by(self.flat, scale), hessian / np.outer(scale[outer], scale[outer])

        def responses(rows: Array) -> tuple[Array, Array]:
            pushed = (self.times(1.0 * (np.arange(self.program.n) == k)) for k in chosen)
            own, shared = (
                np.reshape([self._jacobian_times(v)[rows] for v in vs], (-1, len(rows))).T
                for vs in (pushed, plus.columns())
            )
            return own, shared

        leverage = self.leverage(data_rows)
        return Covariance(variances.clip(0), joint, leverage, self.flat[chosen], undetermined, hessian, plus, responses)

    def _units(self, scale: Array) -> Array:
        border = slice(self.program.n_band, None)
        return 1 / np.linalg.norm(self._following[border] / scale[border, None], axis=0)
