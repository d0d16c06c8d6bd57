"""The inverse of J'J at an optimum, in the parts that error bars need, without forming it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from odeml.basics.blocked import Blocked, Matrix, as_factor, blocks_pay, scaled, whole
from odeml.basics.vectorized import Array
from odeml.compiler.program import Program
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.arrow import Arrow
from odeml.solvers.band_factors import NotPositiveDefinite
from odeml.solvers.banded import BorderedFactor
from odeml.solvers.tall import Product, column_norms, triangle_of

# Leverages are exact up to so many rows. Beyond, the probes are enough for so many samples in all, within a range.
MOST_EXACT_LEVERAGES, PROBED_SAMPLES, PROBE_RANGE = 64, 3000, (2, 16)
# With unit columns in J, a direction that changes the residuals by less than this is flat.
FLAT = 3e-6
MOST_ACTIVE_CONSTRAINTS = 200

Responses = Callable[[Array], tuple[Matrix, Any]]


@dataclass
class Covariance:
    """Parts of the covariance C for residuals of unit variance.

    `variances` is its diagonal and `joint` its block for the chosen unknowns. `leverage` is the diagonal
    of J C J' on the data rows. The columns of `flat` are directions, over the chosen unknowns, that the
    residuals do not determine; they are left out of C, and `undetermined` marks what they move. `hessian` is J'J
    over the chosen unknowns of the border, with all others eliminated. `low_rank` is W, for the part W W' of C.
    `responses(rows)` gives those rows of J C for the chosen unknowns, and of J W. With many experiments, what
    would grow with the square of their number is sparse or kept by blocks. `rounding` is the share by which rounding
    may have changed C.
    """

    variances: Array
    joint: Matrix
    leverage: Array
    flat: Array
    undetermined: Array
    hessian: Matrix
    low_rank: Product
    responses: Responses
    rounding: float = 0.0


def whiten(
    jacobian: Any, least_norms: Array | float = 0.0, units: Array | None = None, flat_below: float = FLAT
) -> tuple[Any, Any]:
    """Return a matrix W with W W' the pseudo-inverse of J'J, and the flat directions as columns.

    Flatness is judged with the columns divided by `units`, or else by their norms. If J is made of many blocks, both
    are sparse, and W W' is the pseudo-inverse in all that the flat directions do not move.
    """
    norms = column_norms(jacobian) if units is None else units.copy()
    vanishing = norms <= least_norms
    norms[vanishing] = 1.0
    relative = scaled(jacobian, columns=~vanishing / norms)
    if relative.shape[0] > len(norms):
        relative = triangle_of(relative)
    if (arrow := Arrow.of(relative)) and (found := arrow.whitened(flat_below)):
        return scaled(found[0], 1 / norms), scaled(found[1], 1 / norms)
    sizes, directions = np.linalg.svd(whole(relative))[1:]
    sizes = np.pad(sizes, (0, len(norms) - len(sizes)))
    keep = sizes > flat_below
    directions = directions.T / norms[:, None]
    return directions[:, keep] / sizes[keep], directions[:, ~keep]


def with_curvature(jacobian: Any, added: Array | None) -> Any:
    """Return an R with R'R = J'J + added, less any direction in which that sum does not curve upwards."""
    if added is None:
        return jacobian
    total = whole(jacobian.T @ jacobian) + added
    units = np.sqrt(np.abs(total.diagonal())) + 1e-300
    sizes, axes = np.linalg.eigh(total / units / units[:, None])
    return np.sqrt(np.where(sizes > 1e-14, sizes, 0.0))[:, None] * axes.T * units


def reduced_hessian(jacobian: Any, moves: Any) -> Matrix:
    """Return J'J over the quantities whose changes are the rows of `moves`, minimised over all that leaves them
    alone."""
    if 0 in moves.shape:
        return np.zeros((moves.shape[0],) * 2)
    if sparse.issparse(jacobian) and sparse.issparse(moves):
        return _reduced_by_blocks(jacobian, moves)
    jacobian, moves = whole(jacobian), whole(moves)
    following, others = jacobian @ np.linalg.pinv(moves, rcond=1e-10), jacobian @ null_space(moves, rcond=1e-10)
    following -= others @ np.linalg.lstsq(others, following, rcond=1e-10)[0]
    return following.T @ following


def _reduced_by_blocks(jacobian: Any, moves: Any) -> Matrix:
    def whitened(matrix: Any) -> tuple[Any, Any]:
        largest = column_norms(matrix).max(initial=0) or 1.0
        root, flat = whiten(matrix, units=np.full(matrix.shape[1], largest), flat_below=1e-10)
        return sparse.csr_array(root), sparse.csr_array(flat)

    root, unmoving = whitened(moves)
    # These columns are orthonormal. Their rounding errors would join all blocks.
    axes = moves @ root
    axes = axes * (abs(axes) > 1e-10)
    following = jacobian @ (root @ axes.T)
    others = jacobian @ unmoving
    others = others @ whitened(others)[0]
    following = following - others @ (others.T @ following)
    hessian = following.T @ following
    return Blocked.of(hessian) if blocks_pay(hessian.shape[0], hessian.nnz / hessian.shape[0]) else whole(hessian)


def moved_by(flat: Product, scale: Array) -> Array:
    """Find which unknowns the flat directions move, judged in units of `scale`."""
    relative = abs(scaled(flat[:], 1 / scale))
    if not sparse.issparse(relative):
        return (relative > 1e-4 * relative.max(axis=0, initial=0)).any(axis=1)
    entries = relative.tocoo()
    largest = np.zeros(flat.shape[1])
    np.maximum.at(largest, entries.col, entries.data)
    is_moved = np.zeros(len(scale), bool)
    is_moved[entries.row[entries.data > 1e-4 * largest[entries.col]]] = True
    return is_moved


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
        self._following, on_states = Product.of(basis), active[:, :n_band].any(axis=1)
        if not on_states.all():
            # Constraints among parameters go first, since they may settle a direction that is otherwise flat.
            units = 1 / np.sqrt(np.maximum(diagonal[free], np.finfo(float).tiny))
            allowed = units[:, None] * null_space(active[~on_states][:, free] * units)
            self._following, self.reduced, least_norms = Product(basis, allowed), self.reduced @ allowed, 1e-9
        root, flat = whiten(self.reduced, least_norms)
        self.low_rank, self.flat = self._following @ root, self._following @ flat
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

    def _rounding(self, data_rows: Array) -> float:
        """Estimate by what share rounding has changed the states' variances.

        On a fine grid, hard equations make J'J so large that the data's part of it is lost. The states' response s to a
        random shift of the data then has another s'As than |Js|^2, which is worked out without that loss.
        """
        n = self.program.n_band
        inner = self.factor.inner
        shift = np.zeros(self.program.squares.n_rows)
        shift[data_rows] = np.random.default_rng(0).standard_normal(len(data_rows))
        pull = self.program.squares.covering(data_rows).transposed(self.linear.x, shift)[:n] * ~self.held[:n]
        response = np.zeros(self.program.n)
        response[:n] = inner.backward(inner.forward(pull[None].copy()))[0]
        change = self._jacobian_times(response)
        return abs(float(pull @ response[:n] / (change @ change)) - 1) if change.any() else 0.0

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
        n = self.program.n_band
        in_band = np.flatnonzero((chosen < n) & ~self.held[chosen])
        plus, minus = self.low_rank, self.forbidden
        own = as_factor(plus[chosen])
        columns = self._band_columns(chosen, in_band) if isinstance(own, Blocked) else None
        if isinstance(own, Blocked) and columns is not None:
            diagonal, joint, responses = self._by_blocks(chosen, in_band, own, columns)
        else:
            diagonal, joint, responses = self._whole(chosen, in_band, whole(own))
        variances = plus.row_squares() - (minus**2).sum(axis=1)
        variances[:n] += diagonal * ~self.held[:n]
        return Covariance(
            variances.clip(0),
            joint,
            self.leverage(data_rows),
            whole(self.flat[chosen]),
            moved_by(self.flat, scale),
            self._hessian(chosen[chosen >= n], scale),
            plus,
            responses,
            self._rounding(data_rows),
        )

    def _whole(self, chosen: Array, in_band: Array, own: Array) -> tuple[Array, Matrix, Responses]:
        """Give the diagonal of A^-1, C among the chosen, and the responses. `own` has the chosen rows of W."""
        diagonal, block = self.factor.inner.inverse(chosen[in_band])
        joint = own @ own.T
        if self.forbidden.size:
            joint -= self.forbidden[chosen] @ self.forbidden[chosen].T
        joint[np.ix_(in_band, in_band)] += block

        def responses(rows: Array) -> tuple[Array, Array]:
            pushed = (self.times(1.0 * (np.arange(self.program.n) == k)) for k in chosen)
            own, shared = (
                np.reshape([self._jacobian_times(v)[rows] for v in vs], (-1, len(rows))).T
                for vs in (pushed, self.low_rank.columns())
            )
            return own, shared

        return diagonal, joint, responses

    def _by_blocks(self, chosen: Array, in_band: Array, own: Blocked, columns: Any) -> tuple[Array, Matrix, Responses]:
        """Give the same as `_whole`, from the chosen `columns` of A^-1."""
        diagonal = self.factor.inner.inverse(chosen[:0])[0]
        block = columns[chosen]
        diagonal[chosen[in_band]] = block.diagonal()[in_band]
        minus = Blocked.of(-self.forbidden[chosen]).T
        joint = own @ own.T + Blocked.of(block) + Blocked.of(self.forbidden[chosen]) @ minus

        def responses(rows: Array) -> tuple[Blocked, Any]:
            jacobian = sparse.csr_array(self.program.squares.jacobian(self.linear.x))[rows]
            shared = jacobian @ self.low_rank.basis @ self.low_rank.mix
            through_band = Blocked.of(jacobian @ columns) + Blocked.of(jacobian @ self.forbidden) @ minus
            return Blocked.of(shared) @ own.T + through_band, shared

        return diagonal, joint, responses

    def _band_columns(self, chosen: Array, in_band: Array) -> Any:
        """Give the chosen columns of A^-1 as a sparse matrix; None unless the band falls into many stretches.

        One solve gives a column in each stretch.
        """
        n, inner = self.program.n_band, self.factor.inner
        stretches = _stretches(self.linear.matrix)
        ordered = in_band[np.argsort(chosen[in_band])]
        owners = stretches[chosen[ordered]]
        turns = np.arange(len(ordered)) - np.searchsorted(owners, owners)
        n_turns = turns.max(initial=-1) + 1
        if not blocks_pay(len(chosen), n_turns):
            return None
        columns = sparse.csr_array((self.program.n, len(chosen)))
        for turn in range(n_turns):
            taken = ordered[turns == turn]
            pushes = np.zeros((1, n))
            pushes[0, chosen[taken]] = 1.0
            solved = inner.backward(inner.forward(pushes))[0]
            column_of = np.full(stretches[-1] + 1, -1)
            column_of[stretches[chosen[taken]]] = taken
            rows = np.flatnonzero(column_of[stretches] >= 0)
            columns += sparse.csr_array((solved[rows], (rows, column_of[stretches[rows]])), columns.shape)
        return columns

    def _hessian(self, outer: Array, scale: Array) -> Matrix:
        border = slice(self.program.n_band, None)
        units = 1 / column_norms(scaled(self._following[border], 1 / scale[border]))
        inverse = 1 / scale[outer]
        hessian = reduced_hessian(scaled(self.reduced, columns=units), scaled(self._following[outer], inverse, units))
        return scaled(hessian, inverse, inverse)


def _stretches(matrix: BorderedMatrix) -> Array:
    """Number the stretches of the band that no entry joins, and give that of each unknown."""
    places = np.arange(matrix.n_band)
    reach = places.copy()
    for offset, diagonal in zip(matrix.offsets, matrix.diagonals):
        reach = np.where(diagonal != 0, np.maximum(reach, places + offset), reach)
    is_last = np.maximum.accumulate(reach) == places
    return is_last.cumsum() - is_last
