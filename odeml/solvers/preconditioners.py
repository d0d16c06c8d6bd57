"""Cheap approximate inverses of a wide band with a border, for conjugate gradients.

`work` is what one use costs for each unknown, in the units in which a factorisation costs the bandwidth squared.
"""

from dataclasses import replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.band_factors import BandFactor
from odeml.solvers.banded import BorderedFactor

# Measured: a solve waits for memory, so an entry of the band costs it as much as this many products of a factorisation.
SOLVE_WORK = 25
# Measured: what reordering the vectors adds.
REORDERING_WORK = 500


class SeparateChains:
    """Block Jacobi: each of the interleaved chains of the band, as a state over time is, is solved alone and exactly.

    That takes care of the stencils. It is good while the data hold the states more firmly than they hold each other.
    """

    def __init__(self, matrix: BorderedMatrix, n_chains: int) -> None:
        self._n_chains = n_chains
        self._n_band = matrix.n_band
        self._is_kept = matrix.offsets % n_chains == 0
        self._offsets = matrix.offsets[self._is_kept] // n_chains
        self._factor = BandFactor(replace(matrix, offsets=self._offsets), jobs=1)
        self.work = SOLVE_WORK * int(self._offsets[-1]) + REORDERING_WORK

    def _by_chain(self, values: Array) -> Array:
        """Reorder the last axis, so that one chain follows another."""
        return values.reshape(*values.shape[:-1], -1, self._n_chains).mT.reshape(values.shape)

    def prepare(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        n = self._n_band
        chains = replace(matrix, offsets=self._offsets, diagonals=self._by_chain(matrix.diagonals[self._is_kept]))
        self._factor.factor(chains, self._by_chain(shift[:n]), self._by_chain(held[:n]))
        self._border = np.where(held, 1.0, matrix.diagonal() + shift)[n:]

    def solve(self, right: Array) -> Array:
        n = self._n_band
        solved = self._factor.backward(self._factor.forward(self._by_chain(right[:n])[None]))
        return np.append(solved.reshape(self._n_chains, -1).T, right[n:] / self._border)


class EarlierFactor:
    """The factors of an earlier matrix. They are good while the trajectory and the weights have changed little."""

    def __init__(self, factor: BorderedFactor, bandwidth: int) -> None:
        self._factor = factor
        self.work = SOLVE_WORK * bandwidth

    def prepare(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        # The factors would never move what was held when they were made.
        self._released = np.flatnonzero(self._factor.held & ~held)
        self._diagonal = (matrix.diagonal() + shift)[self._released]

    def solve(self, right: Array) -> Array:
        solved = self._factor.solve(right)
        solved[self._released] = right[self._released] / self._diagonal
        return solved
