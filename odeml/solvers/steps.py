"""The linear systems of Levenberg-Marquardt's steps: by a factorisation or, on a wide band, by iterating."""

from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.band_factors import BandFactor
from odeml.solvers.banded import BorderedFactor
from odeml.solvers.conjugate import conjugate_gradients
from odeml.solvers.preconditioners import EarlierFactor, SeparateChains


@dataclass(frozen=True)
class Tuning:
    """Work is in the units in which a factorisation costs the bandwidth squared, for each unknown."""

    # Below this bandwidth, or this work for all unknowns, a factorisation costs less than the iterations would.
    narrowest_band: int = 200
    least_work: float = 5e8
    # Chains are solved alone if each has at most this bandwidth.
    widest_chain: int = 16
    # Multiplying by one diagonal, and the rest of an iteration.
    diagonal_work: int = 35
    iteration_work: int = 200
    # An iterated step may miss about this share of the exact step's gain.
    tolerance: float = 3e-4


TUNING = Tuning()


@dataclass
class _Candidate:
    """A preconditioner. After each failure in a row it sits out twice as many matrices."""

    preconditioner: SeparateChains | EarlierFactor
    n_failures: int = 0
    n_to_sit_out: int = 0


class StepSolver:
    """Solves (H + diag(shift)) x = b for one program's matrices, with x = 0 where variables are held.

    The band interleaves `n_chains` chains. Iterations may take the work of one factorisation, which follows if they
    fail. `is_exact` says whether the present matrix has been factorised.
    """

    def __init__(self, matrix: BorderedMatrix, n_chains: int, jobs: int | None) -> None:
        self._factor = BorderedFactor(matrix, jobs)
        self._bandwidth = int(matrix.offsets[-1])
        self._chains: _Candidate | None = None
        self._earlier: _Candidate | None = None
        self._has_factors = False
        is_wide = self._bandwidth >= TUNING.narrowest_band and matrix.n_band * self._bandwidth**2 >= TUNING.least_work
        if is_wide and isinstance(self._factor.inner, BandFactor):
            self._earlier = _Candidate(EarlierFactor(self._factor, self._bandwidth))
            if matrix.n_band % n_chains == 0 and self._bandwidth <= TUNING.widest_chain * n_chains:
                self._chains = _Candidate(SeparateChains(matrix, n_chains))

    def lend_factor(self) -> BorderedFactor:
        """Give the one factor, for another use of its storage."""
        self._has_factors = False
        return self._factor

    def set_matrix(self, matrix: BorderedMatrix, shift: Array, held: Array, must_be_exact: bool = False) -> None:
        self._matrix = matrix
        self._shift = shift
        self._held = held
        self.is_exact = False
        self._waiting: list[_Candidate] = []
        self._prepared: _Candidate | None = None
        for candidate in self._chains, self._earlier if self._has_factors else None:
            if candidate is None or must_be_exact:
                continue
            if candidate.n_to_sit_out:
                candidate.n_to_sit_out -= 1
            else:
                self._waiting.append(candidate)

    def solve(self, right: Array, limits: tuple[Array, Array] | None = None) -> Array:
        """Solve, or raise NotPositiveDefinite. With `limits`, the shared variables stay within them."""
        self.was_limited = False
        if not self.is_exact:
            x = self._iterated(right)
            if x is not None and (limits is None or self._is_border_within(x, *limits)):
                return x
            self._has_factors = False
            self._waiting = []
            self._factor.factor(self._matrix, self._shift, self._held)
            self._has_factors = True
            self.is_exact = True
        x = self._factor.solve(right, limits)
        self.was_limited = self._factor.was_limited
        return x

    def _is_border_within(self, x: Array, lower: Array, upper: Array) -> bool:
        is_within = self._held | ((lower <= x) & (x <= upper))
        return bool(is_within[self._matrix.n_band :].all())

    def _iterated(self, right: Array) -> Array | None:
        while self._waiting:
            candidate = self._waiting[0]
            if candidate is not self._prepared:
                candidate.preconditioner.prepare(self._matrix, self._shift, self._held)
                self._prepared = candidate
            x = self._iterated_with(candidate.preconditioner, right)
            if x is not None:
                candidate.n_failures = 0
                return x
            candidate.n_to_sit_out = 2**candidate.n_failures
            candidate.n_failures += 1
            del self._waiting[0]
        return None

    def _iterated_with(self, preconditioner: SeparateChains | EarlierFactor, right: Array) -> Array | None:
        free = 1.0 - self._held
        work = preconditioner.work + TUNING.diagonal_work * len(self._matrix.offsets) + TUNING.iteration_work
        return conjugate_gradients(
            lambda x: free * (self._matrix.dot(x) + self._shift * x),
            lambda residual: free * preconditioner.solve(residual),
            np.where(self._held, 0.0, right),
            TUNING.tolerance,
            self._bandwidth**2 // work,
        )
