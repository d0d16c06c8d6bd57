"""Cholesky factors L of a band. `forward` solves with L and `backward` with L', for each row that they are given."""

from threading import Thread

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.symmetric import BorderedMatrix
from odeml.native.alignment import aligned
from odeml.native.band.record import BACKWARD, CROWDED, FACTOR, FAILED, FORWARD, HELP, INVERT, MOST_WAITS, STRIP, Band
from odeml.native.library import native
from odeml.native.records import rounded_up
from odeml.runtime.shortage import is_lack_of_memory
from odeml.solvers.threads import n_threads

# Below this bandwidth two threads would mostly wait for each other.
NARROWEST_SHARED_BAND = 150
# After threads have had to wait for a core, so many factorisations are made without a helper.
ALONE_IF_CROWDED = 10


class NotPositiveDefinite(Exception):
    pass


class BandFactor:
    """The band in strips, factorised by machine code. Its storage is reused."""

    def __init__(self, matrix: BorderedMatrix, jobs: int | None = None) -> None:
        self._n, self._jobs, self._act = matrix.n_band, jobs, native("band")
        self._n_alone = 0
        self._padded, self._reach = rounded_up(self._n, STRIP), rounded_up(int(matrix.offsets[-1]))
        self._band = Band(n=self._n, n_strips=self._padded // STRIP, reach=self._reach, n_offsets=len(matrix.offsets))
        self._band.share(
            lower=aligned(self._padded * (self._reach + STRIP)),
            firsts=np.zeros(self._padded // STRIP, np.int64),
            pivots=np.zeros(self._padded),
            offsets=matrix.offsets.astype(np.int64),
        )

    def _with(self, action: int, **arrays: Array) -> Band:
        record = Band.from_buffer_copy(self._band)
        record.action = action
        record.share(**arrays)
        return record

    def factor(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        counters = np.zeros(CROWDED + 1, np.int64)
        given = {"diagonals": matrix.diagonals, "shift": shift, "free": 1.0 - held, "counters": counters}
        helper = None
        self._n_alone -= 1
        if self._reach >= NARROWEST_SHARED_BAND and self._n_alone < 0 and n_threads(self._jobs) > 1:
            # The helper holds on to this object, whose arrays must outlast it even after Ctrl-C.
            (helper := Thread(target=lambda: self._act(self._with(HELP, **given)))).start()
        self._act(self._with(FACTOR, **given))
        if helper:
            helper.join()
            self._n_alone = ALONE_IF_CROWDED * (counters[CROWDED] > MOST_WAITS)
        if counters[FAILED]:
            raise NotPositiveDefinite

    def _solved(self, action: int, rows: Array) -> Array:
        right = np.empty((len(rows), self._padded))
        right[:, : self._n], right[:, self._n :], self._band.n_right = rows, 0.0, len(rows)
        self._act(self._with(action, right=right))
        return right[:, : self._n]

    def forward(self, rows: Array) -> Array:
        return self._solved(FORWARD, rows)

    def backward(self, rows: Array) -> Array:
        return self._solved(BACKWARD, rows)

    def inverse(self, chosen: Array) -> tuple[Array, Array]:
        """Give the inverse's diagonal, and its entries among `chosen` that lie within the band."""
        order, depth, self._band.n_chosen = np.argsort(chosen), -(-self._reach // STRIP), len(chosen)
        variances, columns, places = np.empty(self._padded), np.zeros((len(chosen), self._reach + 1)), chosen[order]
        room = {"window": aligned((depth + 1) * (2 * depth + 1) * STRIP**2), "scratch": aligned((depth + 1) * STRIP**2)}
        self._act(self._with(INVERT, variances=variances, columns=columns, chosen=places.astype(np.int64), **room))
        joint = np.zeros((len(chosen),) * 2)
        for k, stop in enumerate(np.searchsorted(places, places + self._reach, "right")):
            joint[order[k], order[k:stop]] = joint[order[k:stop], order[k]] = columns[k, places[k:stop] - places[k]]
        return variances[: self._n], joint


class SparseFactor:
    """The same interface by a general sparse factorisation, P'LDL'P, for a band that is mostly empty."""

    def factor(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        n = matrix.n_band
        free = 1.0 - held
        below = sparse.dia_array((matrix.diagonals[1:], -matrix.offsets[1:]), shape=(n, n)).tocsr()
        below = below.multiply(free).multiply(free[:, None])
        whole = below + below.T + sparse.diags_array(np.where(free, matrix.diagonals[0] + shift, 1))
        try:
            lu = splu(whole.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            if is_lack_of_memory(error):
                raise MemoryError(str(error)) from None
            raise NotPositiveDefinite from None
        pivots = lu.U.diagonal()
        if not (pivots > 0).all() or (lu.perm_r != lu.perm_c).any():
            raise NotPositiveDefinite
        self._order, self._roots = lu.perm_c, np.sqrt(pivots)[:, None]
        # Factorising a triangle changes nothing, and gives SuperLU's fast triangular solves.
        self._unit_lower = splu(lu.L, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def forward(self, rows: Array) -> Array:
        permuted = np.empty(rows.shape[::-1])
        permuted[self._order] = rows.T
        return (self._unit_lower.solve(permuted) / self._roots).T

    def backward(self, rows: Array) -> Array:
        return self._unit_lower.solve(rows.T / self._roots, "T")[self._order].T

    def inverse(self, chosen: Array) -> tuple[Array, Array]:
        """Give the entries among `chosen` exactly, and the rest of the diagonal within about 5% in its root."""
        rng, n = np.random.default_rng(0), len(self._order)
        diagonal = np.mean(
            [(self.backward(rng.standard_normal((n, 20)).T) ** 2).mean(axis=0) for _ in range(10)], axis=0
        )
        halves = self.forward((chosen[:, None] == np.arange(n)).astype(float))
        diagonal[chosen] = (halves**2).sum(axis=1)
        return diagonal, halves @ halves.T


def prefers_sparse(offsets: Array, n_band: int) -> bool:
    """Say whether a few far diagonals, as from a long delay, make the band wasteful.

    Such a matrix is a strip wound n_band / bandwidth times round a cylinder, and a sparse
    factorisation cuts across the windings where that is shorter than the way round.
    """
    bandwidth = offsets[-1]
    if bandwidth < 400:
        return False
    gaps = np.diff(offsets)
    strip = bandwidth - gaps[gaps > bandwidth / 8].sum()
    return bool(strip * n_band / bandwidth < 2 * bandwidth)
