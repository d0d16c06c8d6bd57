"""A block Jacobi preconditioner for a band that interleaves chains, as the states over time are."""

from dataclasses import replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.band_factors import BandFactor


class SeparateChains:
    """Solves each chain alone and exactly, and the border by its diagonal.

    That takes care of the stencils. It is good while the data hold the states more firmly than they hold each other.
    """

    def __init__(self, matrix: BorderedMatrix, n_chains: int) -> None:
        self._n_chains = n_chains
        self._n_band = matrix.n_band
        self._is_kept = matrix.offsets % n_chains == 0
        self._offsets = matrix.offsets[self._is_kept] // n_chains
        self._factor = BandFactor(replace(matrix, offsets=self._offsets), jobs=1)

    def _by_chain(self, values: Array) -> Array:
        """Reorder the last axis, so that one chain follows another."""
        reordered = values.reshape(*values.shape[:-1], -1, self._n_chains).mT
        return np.ascontiguousarray(reordered).reshape(values.shape)

    def factor(self, matrix: BorderedMatrix, shift: Array, held: Array) -> None:
        n = self._n_band
        chains = replace(matrix, offsets=self._offsets, diagonals=self._by_chain(matrix.diagonals[self._is_kept]))
        self._factor.factor(chains, self._by_chain(shift[:n]), self._by_chain(held[:n]))
        self._border = np.where(held, 1.0, matrix.diagonal() + shift)[n:]

    def solve(self, right: Array) -> Array:
        n = self._n_band
        solved = self._factor.backward(self._factor.forward(self._by_chain(right[:n])[None]))
        return np.append(solved.reshape(self._n_chains, -1).T, right[n:] / self._border)
