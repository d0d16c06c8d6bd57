"""From a covariance for residuals of unit variance to one for the noise that the data has.

Each group of rows gets the variance that its residuals show, over its own degrees of freedom. With one group that is
a factor. With several it is the sandwich C J' V J C, which is right however the columns were weighted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.blocked import Blocked, Matrix, scaled, whole
from odeml.basics.vectorized import Array
from odeml.inference.likelihood import informative_counts, own_size
from odeml.inference.noise_fit import MOST_TAKEN
from odeml.problem.noise_parts import KNOWN, NoisePart, noise_parts
from odeml.problem.rows import Reading, data_errors
from odeml.problem.solution import Uncertainty
from odeml.problem.task import Task
from odeml.solvers.covariance import Covariance
from odeml.solvers.tall import in_used_columns

# A group with fewer degrees of freedom than this has none.
NO_FREEDOM = 0.01


@dataclass(frozen=True)
class DataRows:
    """The rows of J for each part of `noise_parts`: those on its values' `location`, and on the noise's `shape`."""

    location: Mapping[str, Array]
    shape: Mapping[str, Array]

    @property
    def all_locations(self) -> Array:
        return np.concatenate(list(self.location.values()))

    def by_part(self, values: Array) -> dict[str, float]:
        """Add up values that follow `all_locations`."""
        ends = np.cumsum([len(rows) for rows in self.location.values()])
        return {name: float(part.sum()) for name, part in zip(self.location, np.split(values, ends[:-1]))}


@dataclass(frozen=True)
class Weighting:
    """A value counts in the cost by its row's share times its column's weight, and a prior by `prior_weight`.

    `taken` is the share of each column's degrees of freedom that its estimated noise already allows for.
    """

    shares: Array
    weights: Mapping[str, float]
    prior_weight: float
    taken: Mapping[str, float]


def _root(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(values.clip(0))


@dataclass
class Bands:
    """The covariance of all variables is `rest` times what the low-rank part W W' leaves of C, plus W `middle` W'.

    Without a `middle`, it is `rest` times C.
    """

    rest: float
    middle: Any = None

    def variances(self, covariance: Covariance) -> Array:
        of_low_rank = covariance.low_rank.row_squares()
        rest = (covariance.variances - of_low_rank).clip(0)
        weighted = self.rest * of_low_rank if self.middle is None else covariance.low_rank.row_squares(self.middle)
        return np.where(covariance.undetermined, np.nan, self.rest * rest + weighted.clip(0))

    def root_for(self, rows: Any) -> Array:
        """Give a root of what a few `rows` of W add to the covariance of their variables."""
        block, used = in_used_columns(rows)
        if self.middle is None:
            return block * np.sqrt(self.rest)
        return block @ (self._whole_root if isinstance(used, slice) else _root(whole(self.middle[used][:, used])))

    @cached_property
    def _whole_root(self) -> Array:
        return _root(whole(self.middle))


def _weighted_gram(matrix: Any, weights: Array) -> Any:
    return matrix.T @ scaled(matrix, weights)


def _weighted_squares(matrix: Matrix, weights: Array) -> Array:
    return _weighted_gram(matrix, weights).diagonal() if isinstance(matrix, Blocked) else weights @ matrix**2


def by_column(task: Task, by_part: Mapping[str, float]) -> dict[str, float]:
    totals = dict.fromkeys(task.model.columns, 0.0)
    for part in noise_parts(task):
        totals[part.observable.column] += by_part[part.name]
    return totals


def _variances(
    reading: Reading, parts: list[NoisePart], weighting: Weighting, leverage: float
) -> tuple[list[float], float]:
    """Give the variance of a weighted residual in each part of one group, and the group's degrees of freedom."""
    weights = [weighting.shares[part.rows] * weighting.weights[part.observable.column] for part in parts]
    if parts[0].group == KNOWN:
        return [float(w.mean()) if len(w) else 0.0 for w in weights], np.inf
    counts = [informative_counts(reading, part.observable)[part.rows] for part in parts]
    if (freedom := sum(count.sum() for count in counts) - leverage) < NO_FREEDOM:
        return [np.nan] * len(parts), freedom
    if parts[0].observable.states_noise:
        counted = sum(
            count.sum() * (1 - min(weighting.taken.get(p.observable.column, 0.0), MOST_TAKEN))
            for p, count in zip(parts, counts)
        )
        return [float(w.mean()) * counted / freedom for w in weights], freedom
    errors, total = data_errors(reading.task, reading.fitted), 0.0
    for part, w in zip(parts, map(np.multiply, weights, counts)):
        censored = reading.task.dataset.sides(part.observable.column).any()
        total += float(
            (
                w * (own_size(reading, part.observable) if censored else errors[part.observable.column][part.rows]) ** 2
            ).sum()
        )
    return [total / freedom] * len(parts), freedom


def scaled_uncertainty(
    reading: Reading, covariance: Covariance, reported: Array, rows: DataRows, weighting: Weighting
) -> tuple[Uncertainty, Bands]:
    task, leverage = reading.task, rows.by_part(covariance.leverage)
    groups: dict[int, list[NoisePart]] = {}
    for part in noise_parts(task):
        groups.setdefault(part.group, []).append(part)
    found = [_variances(reading, parts, weighting, sum(leverage[p.name] for p in parts)) for parts in groups.values()]
    (first, *others), freedom = found[0]
    uncertainty = Uncertainty(
        first * covariance.joint,
        covariance.flat,
        covariance.undetermined[reported],
        freedom,
        by_column(task, leverage),
        first,
        2 * covariance.hessian,
        taken=weighting.taken,
        rounding=covariance.rounding,
    )
    if len(groups) == 1 and not task.priors and np.allclose(others, first, rtol=1e-9, atol=0, equal_nan=True):
        return uncertainty, Bands(first)

    base, saturated, places, variances, owners = weighting.prior_weight, [], [], [], []
    for number, (parts, (sizes, _)) in enumerate(zip(groups.values(), found)):
        for part, size in zip(parts, sizes):
            places.append(np.append(rows.location[part.name], rows.shape[part.name]))
            variances.append(np.full(len(places[-1]), base if np.isnan(size) else size))
            owners.append(np.full(len(places[-1]), number))
            saturated += [part.observable.column] * bool(np.isnan(size))
    (own, shared), variance = covariance.responses(np.concatenate(places)), np.concatenate(variances)
    joint = base * covariance.joint + _weighted_gram(own, variance - base)
    # Welch and Satterthwaite's degrees of freedom, from what each group adds to a quantity's variance.
    doubts = np.zeros(joint.shape[0])
    owner = np.concatenate(owners)
    for number, (_, freedom) in enumerate(found):
        members = np.flatnonzero(owner == number)
        doubts += _weighted_squares(own[members], variance[members]) ** 2 / max(freedom, 1)
    with np.errstate(all="ignore"):
        freedoms = np.where(doubts > 0, joint.diagonal() ** 2 / doubts, np.inf)
        unit_costs = np.where(covariance.joint.diagonal() > 0, joint.diagonal() / covariance.joint.diagonal(), base)
    rank = shared.shape[1]
    identity = sparse.eye_array(rank, format="csr") if sparse.issparse(shared) else np.eye(rank)
    middle = base * identity + _weighted_gram(shared, variance - base)
    changes: dict[str, Any] = {"unit_costs": unit_costs, "saturated": tuple(dict.fromkeys(saturated))}
    return replace(uncertainty, covariance=joint, freedom=freedoms, variance=base, **changes), Bands(base, middle)
