"""The linear systems of Levenberg-Marquardt's steps: by a factorisation or, on a wide band, by iterating."""

from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.symmetric import BorderedMatrix
from odeml.solvers.banded import BorderedFactor
from odeml.solvers.chains import SeparateChains
from odeml.solvers.conjugate import conjugate_gradients


@dataclass(frozen=True)
class Tuning:
    """Work is measured in the units in which a factorisation costs, for each row, the square of its reach."""

    # What an iteration costs: once, for each row, and for each row and diagonal.
    iteration_work: float = 3e6
    row_work: float = 800
    entry_work: float = 12
    # Iterating is tried only if a factorisation costs as much as this many iterations.
    fewest_iterations: int = 25
    # A chain with a greater bandwidth, as from a delay, is not cheap to solve alone.
    widest_chain: int = 16
    # An iterated step may miss about this share of the exact step's gain.
    tolerance: float = 3e-4


TUNING = Tuning()


def _affordable_iterations(matrix: BorderedMatrix, n_chains: int) -> int:
    """Count the iterations that cost as much as one factorisation; none, if they are not worth trying."""
    n = matrix.n_band
    bandwidth = int(matrix.offsets[-1])
    work = TUNING.iteration_work + n * (TUNING.row_work + TUNING.entry_work * len(matrix.offsets))
    least_work = TUNING.fewest_iterations * work
    if n % n_chains or bandwidth > TUNING.widest_chain * n_chains or n * bandwidth**2 < least_work:
        return 0
    # On a mesh, most rows begin well inside the band.
    reaches = np.zeros(n)
    for offset, diagonal in zip(matrix.offsets, matrix.diagonals):
        reaches[offset:][diagonal[: n - offset] != 0] = offset
    return int(reaches @ reaches / work) if reaches @ reaches >= least_work else 0


class StepSolver:
    """Solves (H + diag(shift)) x = b for one program's matrices, with x = 0 where variables are held.

    The band interleaves `n_chains` chains. Conjugate gradients may take the work of one factorisation, which follows if
    they fail. After each failure in a row they sit out twice as many matrices. `is_exact` says whether the present
    matrix has been factorised.
    """

    def __init__(self, matrix: BorderedMatrix, n_chains: int, jobs: int | None) -> None:
        self.factor = BorderedFactor(matrix, jobs)
        self._most_iterations = _affordable_iterations(matrix, n_chains)
        self._chains = SeparateChains(matrix, n_chains) if self._most_iterations else None
        self._n_failures = 0
        self._n_to_sit_out = 0

    def set_matrix(self, matrix: BorderedMatrix, shift: Array, held: Array, must_be_exact: bool = False) -> None:
        """Prepare to solve with a matrix. This and `solve` raise NotPositiveDefinite."""
        self._system: tuple[BorderedMatrix, Array, Array] | None = matrix, shift, held
        if self._chains is None or must_be_exact or self._n_to_sit_out:
            self._n_to_sit_out = max(self._n_to_sit_out - 1, 0)
            self._factorise()
        else:
            self._chains.factor(matrix, shift, held)

    @property
    def is_exact(self) -> bool:
        return self._system is None

    def solve(self, right: Array, limits: tuple[Array, Array] | None = None) -> Array:
        """Solve. With `limits`, the shared variables stay within them, and `was_limited` says if that mattered."""
        if not self.is_exact:
            x = self._iterated(right, limits)
            if x is not None:
                self.was_limited = False
                return x
            self._factorise()
        x = self.factor.solve(right, limits)
        self.was_limited = self.factor.was_limited
        return x

    def _factorise(self) -> None:
        assert self._system is not None
        self.factor.factor(*self._system)
        self._system = None

    def _iterated(self, right: Array, limits: tuple[Array, Array] | None) -> Array | None:
        """Give None if the iterations fail, or take the border beyond its limits."""
        assert self._system is not None and self._chains is not None
        matrix, shift, held = self._system
        free = 1.0 - held
        # Nothing pulls on what is held, so the preconditioner leaves it at zero.
        x = conjugate_gradients(
            lambda x: free * (matrix.dot(x) + shift * x),
            self._chains.solve,
            np.where(held, 0.0, right),
            TUNING.tolerance,
            self._most_iterations,
        )
        if x is None:
            self._n_to_sit_out = 2**self._n_failures
            self._n_failures += 1
            return None
        self._n_failures = 0
        if limits is None:
            return x
        is_within = held | ((limits[0] <= x) & (x <= limits[1]))
        return x if is_within[matrix.n_band :].all() else None
