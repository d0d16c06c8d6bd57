"""The covariance of a least-squares fit under many equality constraints, from a basis of what they allow.

When the equations hold exactly, only the parameters and a few initial values are free. The covariance has that
small rank, and no inverse of the size of the problem is needed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from odeml.basics.blocked import Blocked, Matrix, as_factor, scaled, whole
from odeml.basics.vectorized import Array
from odeml.solvers.covariance import Covariance, moved_by, reduced_hessian, whiten, with_curvature
from odeml.solvers.tall import Product, column_norms, triangle_of

MOST_BASIS_ENTRIES = 2e8
SPARE_PROBES = 2
MOST_DENSE_COLUMNS = 40
# Up to so many unknowns, one dense factorisation takes less time than setting up the sparse ones.
MOST_DENSE_UNKNOWNS = 400
# A constraint is plainly independent of the others if it leaves their span by this share of its length.
INDEPENDENT = 1e-5
# Directions in which states move more than this many times as far as a parameter are too alike to be told apart.
MOST_AMPLIFIED = 1e5


def _groups(inner: Any) -> tuple[Array, Array]:
    """Number the sets of unknowns that chains of rows join, as in an experiment. Give each unknown's and each row's."""
    pattern, filled, of_rows = abs(inner), np.diff(inner.indptr) > 0, np.full(inner.shape[0], -1)
    groups = connected_components(pattern.T @ pattern, directed=False)[1]
    of_rows[filled] = groups[inner.indices[inner.indptr[:-1][filled]]]
    return groups, of_rows


def _following(outer: Any, groups: Array, of_rows: Array, projected: Callable[..., Array]) -> Any:
    """Find the least change of the inner unknowns that offsets each outer one.

    Those of different groups go together.
    """
    entries, n_groups, n = outer.tocoo(), groups.max(initial=0) + 1, outer.shape[1]
    met = np.unique((entries.col.astype(int) * n_groups + of_rows[entries.row])[of_rows[entries.row] >= 0])
    table, lines = np.full((n_groups, 0), -1), np.zeros(n, int)
    for column, own in enumerate(
        np.split(met % n_groups, np.searchsorted(met, n_groups * np.arange(1, n))) if n else ()
    ):
        if not (free := np.flatnonzero((table[own] < 0).all(axis=0))).size:
            table, free = np.column_stack([table, np.full(n_groups, -1)]), np.array([table.shape[1]])
        table[own, free[0]], lines[column] = column, free[0]
    offsets = (outer @ sparse.csr_array((np.ones(n), (np.arange(n), lines)), (n, table.shape[1]))).toarray()
    changes = projected(np.zeros((len(groups), table.shape[1])), offsets)
    rows, used = np.nonzero(table[groups] >= 0)
    return sparse.csr_array((changes[rows, used], (rows, table[groups[rows], used])), (len(groups), n))


def _inner_directions(groups: Array, of_rows: Array, projected: Callable[..., Array]) -> Any:
    """Find orthonormal columns that span the null space of a sparse matrix, or None if there are too many.

    Random vectors are projected onto it. The same ones serve all groups.
    """
    n, order, sizes = len(groups), np.argsort(groups, kind="stable"), np.bincount(groups)
    n_held = np.bincount(of_rows[of_rows >= 0], minlength=len(sizes))
    n_probes = int((sizes - n_held).max(initial=0)) + SPARE_PROBES
    while n * n_probes <= MOST_BASIS_ENTRIES:
        probes = projected(np.random.default_rng(0).standard_normal((n, n_probes)))
        found = [np.linalg.svd(part, full_matrices=False) for part in np.split(probes[order], np.cumsum(sizes)[:-1])]
        bases = [axes[:, lengths > 1e-7] for axes, lengths, _ in found]
        # If no probe was left over, there may be more directions than probes.
        if all(basis.shape[1] < n_probes for basis in bases):
            return sparse.csr_array(sparse.block_diag(bases))[np.argsort(order)]
        n_probes *= 2
    return None


def _dense_null_space(constraints: Array) -> Array | None:
    """Give the last columns of Q in C' = QR, or None unless the constraints are plainly independent."""
    n_rows, n = constraints.shape
    lengths = np.linalg.norm(constraints, axis=1)
    factors, reflections, *_ = lapack.dgeqrf(constraints.T, lwork=32 * n_rows)
    if not (np.abs(factors.diagonal()) > INDEPENDENT * lengths).all():
        return None
    return lapack.dormqr("L", "N", factors, reflections, np.eye(n, n - n_rows, -n_rows), 32 * n)[0]


def _directions_if_settled(inner: Any, outer: Any) -> Any:
    """Find how the inner unknowns follow the outer, if the constraints leave them no freedom; or else None.

    That is so where all first values are known, unless the equations amplify errors much.
    """
    if inner.shape[0] != inner.shape[1]:
        return None
    try:
        factor = splu(sparse.csc_array(inner))
    except RuntimeError:
        return None
    n_outer = outer.shape[1]
    if n_outer <= MOST_DENSE_COLUMNS:
        basis = np.vstack([-factor.solve(outer.toarray()), np.eye(n_outer)])
    else:
        following = _following(outer, *_groups(inner), lambda _, offsets: -factor.solve(offsets))
        basis = sparse.vstack([following, sparse.eye_array(n_outer)], format="csr")
    return basis if abs(basis).max() < MOST_AMPLIFIED else None


def _directions_by_projection(inner: Any, outer: Any) -> Any:
    """Find the inner unknowns' own directions, and the least change that offsets each outer one; None if too many."""
    gram = sparse.csc_array(inner @ inner.T)
    gram += sparse.diags_array(1e-15 * gram.diagonal() + 1e-30 + (gram.diagonal() == 0))
    factor = splu(gram.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def projected(vectors: Array, offsets: Array | float = 0.0) -> Array:
        for _ in range(3):
            vectors -= inner.T @ factor.solve(inner @ vectors + offsets)
        return vectors

    groups = _groups(inner)
    if (own := _inner_directions(*groups, projected)) is None:
        return None
    n_own = own.shape[1]
    n_outer = outer.shape[1]
    inner_rows = sparse.hstack([own, _following(outer, *groups, projected)])
    return sparse.vstack([inner_rows, sparse.eye_array(n_outer, n_own + n_outer, k=n_own)])


def _directions_of_all(constraints: Any) -> Any:
    """Project onto all the constraints at once, which no amplification upsets. That gives dense columns."""
    n_rows, n = constraints.shape
    system = sparse.block_array(
        [[sparse.eye_array(n), constraints.T], [constraints, -1e-15 * sparse.eye_array(n_rows)]]
    )
    factor = splu(sparse.csc_array(system))

    def projected(vectors: Array) -> Array:
        for _ in range(3):
            vectors = factor.solve(np.vstack([vectors, np.zeros((n_rows, vectors.shape[1]))]))[:n]
        return vectors

    return _inner_directions(np.zeros(n, int), np.zeros(n_rows, int), projected)


def _orthonormal(basis: Any, constraints: Any) -> Product:
    """Make columns orthonormal, and drop the combinations of them that violate a constraint."""
    basis = whole(basis) if basis.shape[1] <= MOST_DENSE_COLUMNS else sparse.csr_array(basis)
    mix = whiten(triangle_of(basis), flat_below=1e-7)[0]
    violations = triangle_of(constraints @ basis) @ mix
    if np.linalg.norm(column_norms(violations)) < 1e-9:
        return Product(basis, mix)
    return Product(basis, mix @ whiten(violations, units=np.ones(mix.shape[1]), flat_below=1e-9)[1])


def _with_unit_rows(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    norms = np.sqrt(np.bincount(rows, matrix.data**2, matrix.shape[0]))
    matrix.data /= np.where(norms > 0, norms, 1)[rows]
    return matrix


def allowed_directions(constraints: Any, n_inner: int) -> Product | None:
    """Find orthonormal columns Z with C Z = 0, or None if they would not fit in memory or cannot all be found.

    C is sparse in its first `n_inner` columns; the others may be dense. Each of those is offset by the least change of
    the first that does so, and the combinations that still violate a constraint are dropped.
    """
    n_rows, n = constraints.shape
    if not n_rows:
        return Product.of(sparse.eye_array(n, format="csr"))
    if n_rows < n <= MOST_DENSE_UNKNOWNS and (basis := _dense_null_space(constraints.toarray())) is not None:
        return Product(basis, np.eye(n - n_rows))
    constraints = _with_unit_rows(constraints)
    inner = constraints[:, :n_inner]
    outer = constraints[:, n_inner:]
    basis = _directions_if_settled(inner, outer) if outer.shape[1] else None
    if basis is None:
        basis = _directions_by_projection(inner, outer)
    if basis is None:
        return None
    directions = _orthonormal(basis, constraints)
    # Equations that amplify errors make the parameters' directions so alike that some are lost. Without those, the
    # error bars would be too small.
    if directions.shape[1] < n - n_rows:
        basis = _directions_of_all(constraints)
        if basis is None:
            return None
        directions = _orthonormal(basis, constraints)
    return directions if directions.shape[1] >= n - n_rows else None


def constrained_covariance(
    jacobian: Any,
    constraints: Any,
    n_inner: int,
    held: Array,
    scale: Array,
    chosen: Array,
    data_rows: Array,
    other_curvature: Callable[[Any], Array | None] = lambda _: None,
    following: Sequence[int] = (),
) -> Covariance | None:
    """Work from the sparse Jacobians of the residuals and of the constraints.

    The first `n_inner` unknowns are states, and the constraints settle those `following` too.
    """
    is_inner = (np.arange(len(held)) < n_inner) | np.isin(np.arange(len(held)), following)
    free = np.append(np.flatnonzero(~held & is_inner), np.flatnonzero(~held & ~is_inner))
    in_units = sparse.csc_array((scale[free], free, np.arange(len(free) + 1)), shape=(len(held), len(free))).tocsr()
    try:
        allowed = allowed_directions(constraints @ in_units, int(is_inner[free].sum()))
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    if allowed is None:
        return None
    basis = Product(in_units @ allowed.basis, allowed.mix)
    slopes = Product(jacobian @ basis.basis, basis.mix)
    added = other_curvature(basis.basis)
    reduced = with_curvature(
        triangle_of(slopes.basis) @ basis.mix, None if added is None else basis.mix.T @ added @ basis.mix
    )
    # The basis is orthonormal in the unknowns' own units, so its columns are compared as they are.
    size = np.linalg.norm(column_norms(reduced)) or 1.0
    root, flat = whiten(reduced, units=np.full(basis.shape[1], size), flat_below=1e-9)
    low_rank = basis @ root
    flat = basis @ flat
    effects = slopes @ root
    own: Any = as_factor(low_rank[chosen])
    outer = chosen[chosen >= n_inner]
    inverse = 1 / scale[outer]

    def responses(rows: Array) -> tuple[Matrix, Any]:
        shared = effects[rows]
        return Blocked.of(shared) @ own.T if isinstance(own, Blocked) else shared @ own.T, shared

    return Covariance(
        low_rank.row_squares(),
        own @ own.T,
        effects.row_squares()[data_rows],
        whole(flat[chosen]),
        moved_by(flat, scale),
        scaled(reduced_hessian(reduced, scaled(basis[outer], inverse)), inverse, inverse),
        low_rank,
        responses,
    )
