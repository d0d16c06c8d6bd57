"""From a covariance for residuals of unit variance to one for the noise that the data has.

Each group of rows gets the variance that its residuals show, over its own degrees of freedom. With one group that is
a factor. With several it is the sandwich C J' V J C, which is right however the columns were weighted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.inference.likelihood import informative_counts, own_size
from odeml.inference.noise_fit import MOST_TAKEN
from odeml.problem.noise_parts import KNOWN, NoisePart, noise_parts
from odeml.problem.rows import Reading, data_errors
from odeml.problem.solution import Uncertainty
from odeml.problem.task import Task
from odeml.solvers.covariance import Covariance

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


@dataclass
class Bands:
    """A variable's variance is `rest` times what the low-rank part W leaves of C's, plus the square of its row
    of W `root`."""

    rest: float
    root: Array

    def variances(self, covariance: Covariance) -> Array:
        rest = (covariance.variances - covariance.low_rank.row_squares()).clip(0)
        return np.where(
            covariance.undetermined, np.nan, self.rest * rest + (covariance.low_rank @ self.root).row_squares()
        )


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
    )
    rank = covariance.low_rank.shape[1]
    if len(groups) == 1 and not task.priors and np.allclose(others, first, rtol=1e-9, atol=0, equal_nan=True):
        return uncertainty, Bands(first, np.sqrt(first) * np.eye(rank))

    base, saturated, places, variances, owners = weighting.prior_weight, [], [], [], []
    for number, (parts, (sizes, _)) in enumerate(zip(groups.values(), found)):
        for part, size in zip(parts, sizes):
            places.append(np.append(rows.location[part.name], rows.shape[part.name]))
            variances.append(np.full(len(places[-1]), base if np.isnan(size) else size))
            owners.append(np.full(len(places[-1]), number))
            saturated += [part.observable.column] * bool(np.isnan(size))
    (own, shared), variance = covariance.responses(np.concatenate(places)), np.concatenate(variances)
    joint = base * covariance.joint + own.T @ (own * (variance - base)[:, None])
    # Welch and Satterthwaite's degrees of freedom, from what each group adds to a quantity's variance.
    added = np.zeros((len(groups), len(joint)))
    np.add.at(added, np.concatenate(owners), own**2 * variance[:, None])
    doubts = (added**2 / np.maximum([[freedom] for _, freedom in found], 1)).sum(axis=0)
    with np.errstate(all="ignore"):
        freedoms = np.where(doubts > 0, joint.diagonal() ** 2 / doubts, np.inf)
        unit_costs = np.where(covariance.joint.diagonal() > 0, joint.diagonal() / covariance.joint.diagonal(), base)
    values, axes = np.linalg.eigh(base * np.eye(rank) + shared.T @ (shared * (variance - base)[:, None]))
    changes: dict[str, Any] = {"unit_costs": unit_costs, "saturated": tuple(dict.fromkeys(saturated))}
    return replace(uncertainty, covariance=joint, freedom=freedoms, variance=base, **changes), Bands(
        base, axes * np.sqrt(values.clip(0))
    )
