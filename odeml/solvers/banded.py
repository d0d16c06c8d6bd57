"""Factorising a band with a border: the band first, then each section's own variables, then the shared ones."""

import numpy as np
from scipy.linalg import lapack

from odeml.basics.vectorized import Array
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.band_factors import BandFactor, NotPositiveDefinite, SparseFactor, prefers_sparse


class BorderedFactor:
    """Solves (H + diag(shift)) x = b, with x = 0 where variables are held.

    Of the border's `lines`, which have a free variable somewhere, the first `n_shared` are shared. `members` are their
    variables in each section, and `is_free` says which of those count.
    """

    def __init__(self, matrix: BorderedMatrix, jobs: int | None = None) -> None:
        self.n_band, self.partition = matrix.n_band, matrix.partition
        self.inner = SparseFactor() if prefers_sparse(matrix.offsets, self.n_band) else BandFactor(matrix, jobs)

    def eliminate_band(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        n, partition = self.n_band, self.partition
        is_free = partition.spread(~held[n:])
        self.held, self.lines = held, np.flatnonzero(is_free.any(axis=0))
        self.members, self.is_free = partition.members[:, self.lines], is_free[:, self.lines]
        self.n_shared = int((self.lines < partition.n_shared).sum())
        self.inner.factor(matrix, shift[:n], held[:n])
        border = matrix.border if len(self.lines) == len(matrix.border) else matrix.border[self.lines]
        if held[:n].any():
            border = np.where(held[:n], 0.0, border)
        if not self.is_free.all():
            border = border * np.repeat(self.is_free.T, np.diff(partition.cuts), axis=1)
        self.coupling = self.inner.forward(border)

    def factor(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        self.eliminate_band(matrix, shift, held)
        s, free, shifts = self.n_shared, self.is_free, self.partition.spread(shift[self.n_band :])[:, self.lines]
        corners = matrix.corners[:, self.lines[:, None], self.lines] * (free[:, None] & free[:, :, None])
        corners -= self.partition.products(self.coupling, self.coupling)
        self._schur = corners[:, :s, :s].sum(axis=0) + np.diag(shifts[0, :s])
        if s < len(self.lines):
            own = corners[:, s:, s:] + np.where(free, shifts, 1.0)[:, s:, None] * np.eye(len(self.lines) - s)
            try:
                self._own_inverses = np.linalg.inv(np.linalg.cholesky(own))
            except np.linalg.LinAlgError:
                raise NotPositiveDefinite from None
            self._own_coupling = self._own_inverses @ corners[:, s:, :s]
            self._schur -= (self._own_coupling.mT @ self._own_coupling).sum(axis=0)
        self._root, failed_at = lapack.dpotrf(self._schur, lower=1) if s else (self._schur, 0)
        if failed_at:
            raise NotPositiveDefinite

    def solve(self, right: Array, limits: tuple[Array, Array] | None = None) -> Array:
        """Solve. With `limits`, the shared variables stay within them, and all others follow them there."""
        n, s, partition, has_own = self.n_band, self.n_shared, self.partition, self.n_shared < len(self.lines)
        half = self.inner.forward(np.where(self.held[:n], 0.0, right[:n])[None])
        pulls, shared = -partition.products(self.coupling, half), n + self.members[0, :s]
        reduced, outer = right[shared] + pulls[:, :s, 0].sum(axis=0), np.zeros(self.members.shape)
        if has_own:
            own = (partition.spread(right[n:])[:, self.lines] * self.is_free)[:, s:, None] + pulls[:, s:]
            reduced -= (self._own_coupling.mT @ (own := self._own_inverses @ own)).sum(axis=0)[:, 0]
        self.was_limited = False
        if s:
            found = lapack.dpotrs(self._root, reduced, lower=1)[0]
            outer[:, :s] = found if limits is None else self._limited(reduced, found, *(v[shared] for v in limits))
        if has_own:
            outer[:, s:] = (self._own_inverses.mT @ (own - self._own_coupling @ outer[:, :s, None]))[:, :, 0]
        x = np.zeros(len(right))
        x[n + self.members[self.is_free]] = outer[self.is_free]
        x[:n] = self.inner.backward(half - partition.combined(outer, self.coupling))[0]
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
