"""Factorising a band with a border: Cholesky on the band, a Schur complement for the border."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from odeml.compiler.symmetric import BorderedMatrix
from odeml.parallel import n_cores
from odeml.vectorized import Array

# Below this bandwidth, waking a second BLAS thread costs more than it saves.
NARROWEST_THREADED_BAND = 300


class NotPositiveDefinite(Exception):
    pass


@cache
def _thread_pools() -> tuple[ThreadpoolController, int]:
    """Return the thread pools, with the number of threads that the environment allows."""
    pools = ThreadpoolController()
    return pools, max((pool["num_threads"] for pool in pools.select(user_api="blas").info()), default=1)


def _idle_cores() -> int:
    """Count the idle cores, with this process's own.

    A BLAS thread that waits for a core holds the others up, to a third of their speed.
    """
    others = os.getloadavg()[0] - 1 if hasattr(os, "getloadavg") else 0
    return max(1, round(n_cores() - others))


def blas_threads(bandwidth: int, jobs: int | None = None) -> AbstractContextManager[Any]:
    pools, most = _thread_pools()
    return pools.limit(
        limits=1 if bandwidth < NARROWEST_THREADED_BAND else jobs or min(most, _idle_cores()), user_api="blas"
    )


def _cholesky(routine: Any, matrix: Array, **options: Any) -> Array:
    factor, failed_at = routine(matrix, lower=1, **options)
    if failed_at:
        raise NotPositiveDefinite
    return factor


class BandFactor:
    """The band's Cholesky factor L, in LAPACK's lower band storage. Its array is reused."""

    def __init__(self, matrix: BorderedMatrix) -> None:
        self.lower = np.empty((matrix.offsets[-1] + 1, matrix.n_band), order="F")

    def factor(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        band = self.lower
        # Writing a few columns at a time keeps them in the cache between the zeros and the diagonals.
        width = max(64, 32_768 // len(band))
        for first in range(0, matrix.n_band, width):
            columns = slice(first, first + width)
            band[:, columns] = 0
            band[matrix.offsets, columns] = matrix.diagonals[:, columns]
        band[0] += shift
        if len(held):
            band[:, held] = 0
            for offset in matrix.offsets[1:]:
                band[offset, held[held >= offset] - offset] = 0
            band[0, held] = 1
        _cholesky(lapack.dpbtrf, band, overwrite_ab=1)

    def forward(self, columns: Array) -> Array:
        return lapack.dtbtrs(self.lower, columns, uplo="L")[0] if columns.size else columns

    def backward(self, columns: Array) -> Array:
        return lapack.dtbtrs(self.lower, columns, uplo="L", trans="T")[0] if columns.size else columns


class SparseFactor:
    """The same interface by a general sparse factorisation, P'LDL'P, for a band that is mostly empty."""

    def factor(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        n = matrix.n_band
        free = np.ones(n)
        free[held] = 0
        below = sparse.dia_array((matrix.diagonals[1:], -matrix.offsets[1:]), shape=(n, n)).tocsr()
        below = below.multiply(free).multiply(free[:, None])
        whole = below + below.T + sparse.diags_array(np.where(free, matrix.diagonals[0] + shift, 1))
        try:
            lu = splu(whole.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            raise NotPositiveDefinite from None
        pivots = lu.U.diagonal()
        if not (pivots > 0).all() or (lu.perm_r != lu.perm_c).any():
            raise NotPositiveDefinite
        self._order, self._roots = lu.perm_c, np.sqrt(pivots)[:, None]
        # Factorising a triangle changes nothing, and gives SuperLU's fast triangular solves.
        self._unit_lower = splu(lu.L, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def forward(self, columns: Array) -> Array:
        permuted = np.empty_like(columns)
        permuted[self._order] = columns
        return self._unit_lower.solve(permuted) / self._roots

    def backward(self, columns: Array) -> Array:
        return self._unit_lower.solve(columns / self._roots, "T")[self._order]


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


class BorderedFactor:
    """Solves (H + diag(shift)) x = b, with x = 0 where variables are held."""

    def __init__(self, matrix: BorderedMatrix) -> None:
        self.n_band = matrix.n_band
        self.inner = SparseFactor() if prefers_sparse(matrix.offsets, self.n_band) else BandFactor(matrix)

    def eliminate_band(self, matrix: BorderedMatrix, shift: Array, held: Array) -> Array:
        """Factorise the band. Returns the Schur complement over the border's free variables."""
        n = self.n_band
        self.held, self.free_border = held, np.flatnonzero(~held[n:])
        self.inner.factor(matrix, shift[:n], np.flatnonzero(held[:n]))
        self.coupling = self.inner.forward((matrix.border[self.free_border] * ~held[:n]).T)
        corner = (matrix.corner + np.diag(shift[n:]))[np.ix_(self.free_border, self.free_border)]
        return corner - self.coupling.T @ self.coupling

    def factor(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        schur = self.eliminate_band(matrix, shift, held)
        self._schur, self._root = schur, _cholesky(lapack.dpotrf, schur) if schur.size else schur

    def solve(self, right: Array, limits: tuple[Array, Array] | None = None) -> Array:
        """Solve. With `limits`, the border stays within them, and the band follows it there."""
        n, border = self.n_band, self.n_band + self.free_border
        half = self.inner.forward(np.where(self.held[:n], 0.0, right[:n])[:, None])[:, 0]
        x = np.zeros_like(right)
        self.was_limited = False
        if len(border):
            reduced = right[border] - half @ self.coupling
            x[border] = lapack.dpotrs(self._root, reduced, lower=1)[0]
            if limits is not None:
                x[border] = self._limited(reduced, x[border], limits[0][border], limits[1][border])
        x[:n] = self.inner.backward((half - self.coupling @ x[border])[:, None])[:, 0]
        return x

    def _limited(self, right: Array, wanted: Array, lower: Array, upper: Array) -> Array:
        """Go towards the solution until a variable meets its limit, leave it there, and solve for the others."""
        x, free = np.zeros_like(wanted), np.ones(len(wanted), bool)
        while (beyond := free & ((wanted < lower) | (wanted > upper))).any():
            self.was_limited, target = True, wanted.clip(lower, upper)
            shares = np.where(beyond, (target - x) / np.where(beyond, wanted - x, 1.0), np.inf)
            first = shares.argmin()
            x += shares[first] * (wanted - x)
            x[first], free[first] = target[first], False
            wanted = x.copy()
            pull = right[free] - self._schur[np.ix_(free, ~free)] @ x[~free]
            wanted[free] = lapack.dposv(self._schur[np.ix_(free, free)], pull)[1] if free.any() else ()
        return wanted
