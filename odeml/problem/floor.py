"""The sizes of a column's signal and noise, judged from the data alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from odeml.basics.vectorized import Array, median
from odeml.data.dataset import Dataset, Experiment
from odeml.language.expressions import names_in
from odeml.language.model import Observable
from odeml.likelihood.special import NUMPY

# The orders of the divided differences, and the most values of a series that they are taken over.
ORDERS, MOST_DIFFERENCED = (2, 4, 6), 50_000
# Of a standard normal variable: the median size, and the variance within three standard deviations.
MEDIAN_SIZE, TRIMMED_VARIANCE = 0.6745, 0.9733
# Fewer values have no spikes that could be told from the rest.
FEWEST_TRIMMED = 30
# Replicates give the floor if there are so many, and one for every so many times.
FEWEST_REPEATS, TIMES_PER_REPEAT = 3, 4
# Neighbouring differences share their values, so it takes about this many to make one degree of freedom.
DIFFERENCES_PER_FREEDOM = 3
# Noise is taken to be at least this fraction of the signal, so that exact data gives finite weights.
LEAST_NOISE = 1e-4


def on_noise_scale(observable: Observable, values: Array) -> Array:
    """Return values as the noise adds to them: their logarithms, if it is lognormal."""
    with np.errstate(all="ignore"):
        return observable.noise.scaled(NUMPY, values)


def _contrasts(series: list[tuple[Array, Array]], order: int) -> Array:
    """Take divided differences, scaled so that white noise keeps its variance. They cancel a smooth signal."""
    ends = accumulate((len(times) for times, _ in series), initial=0)
    rows = np.concatenate([np.arange(first, stop - order) for first, stop in pairwise(ends)])
    times, values = (np.concatenate(part)[rows + np.arange(order + 1)[:, None]] for part in zip(*series))
    shares, products = (times - times[0]) / (times[-1] - times[0]), np.ones(times.shape)
    for distance in range(1, order + 1):
        gaps = shares[distance:] - shares[:-distance]
        products[distance:] *= gaps
        products[:-distance] *= gaps
    # A point's product has a negative factor for each later point.
    products[order - 1 :: -2] *= -1
    return (values / products).sum(axis=0) / np.sqrt((1 / (products * products)).sum(axis=0))


def robust_size(contrasts: Array) -> float:
    """Return the root mean square, without the few large values that spikes leave."""
    if len(contrasts) < FEWEST_TRIMMED or not (size := float(median(np.abs(contrasts))) / MEDIAN_SIZE):
        return float(np.sqrt(np.mean(contrasts**2)))
    sizes = np.abs(contrasts)
    for _ in range(3):
        kept = sizes[sizes < 3 * size]
        size = float(np.sqrt(kept @ kept / len(kept) / TRIMMED_VARIANCE))
    return size


def _series(observable: Observable, experiment: Experiment) -> Iterator[tuple[Array, Array]]:
    """Yield the times and the values on the noise's scale, without those that are censored.

    Rows that differ in a label or in an input of their own measure different things, and are series of their own.
    """
    values, inputs = experiment.measured[observable.column], names_in("input", observable.expression)
    exact = ~np.isnan(values) & (experiment.sides(observable.column) == 0)
    marks = [own for name, own in experiment.row_inputs.items() if name in inputs]
    marks += experiment.labels.values() if names_in("parameter", observable.expression) else ()
    codes = [np.unique(own, return_inverse=True)[1] for own in marks]
    kinds = np.unique(codes, axis=1, return_inverse=True)[1].ravel() if codes else np.zeros(len(values), int)
    for kind in np.bincount(kinds[exact]).nonzero()[0]:
        rows = exact & (kinds == kind)
        yield experiment.times[rows], on_noise_scale(observable, values[rows])


def signal_size(dataset: Dataset, observable: Observable) -> float:
    key = "size", observable.column, type(observable.noise)
    if key not in dataset.memo:
        values = on_noise_scale(observable, (column := dataset.column(observable.column))[~np.isnan(column)])
        dataset.memo[key] = float(values.std() or np.abs(values).max() or 1.0)
    return dataset.memo[key]


@dataclass(frozen=True)
class Floor:
    """A column's noise, judged without the model: its typical `size`, a root mean square that it stays `below`, and
    the degrees of `freedom` of that judgement. It is `exact` if replicates gave it."""

    size: float
    below: float
    freedom: float
    exact: bool = False


def noise_floor(dataset: Dataset, observable: Observable) -> Floor:
    """Judge the noise without the model: from replicates, or as an upper limit from differences."""
    key = "floor", observable.column, type(observable.noise)
    if key not in dataset.memo:
        dataset.memo[key] = _noise_floor(dataset, observable)
    return dataset.memo[key]


def _noise_floor(dataset: Dataset, observable: Observable) -> Floor:
    scatter, n_repeats, series = 0.0, 0, []
    for times, values in (found for experiment in dataset.experiments for found in _series(observable, experiment)):
        if (times[1:] <= times[:-1]).any():
            distinct, first, which = np.unique(times, return_index=True, return_inverse=True)
            scatter += float(((values - (np.bincount(which, values) / np.bincount(which))[which]) ** 2).sum())
            n_repeats += len(times) - len(distinct)
            times = distinct
            values = values[first]
        series.append((times[:MOST_DIFFERENCED], values[:MOST_DIFFERENCED]))
    n_times = sum(len(times) for times, _ in series)
    signal = signal_size(dataset, observable)
    least = LEAST_NOISE * signal
    if scatter > 0 and n_repeats >= max(FEWEST_REPEATS, n_times / TIMES_PER_REPEAT):
        size = max(np.sqrt(scatter / n_repeats), least)
        return Floor(size, size, n_repeats, exact=True)
    orders = [order for order in ORDERS if sum(max(len(times) - order, 0) for times, _ in series) >= 2 * order - 1]
    found = [_contrasts(series, order) for order in orders]
    if not found:
        return Floor(signal, signal, 1.0)
    below, count = min((float(np.sqrt(np.mean(contrasts**2))), len(contrasts)) for contrasts in found)
    return Floor(
        max(min(map(robust_size, found)), below / 3, least), max(below, least), count / DIFFERENCES_PER_FREEDOM
    )
