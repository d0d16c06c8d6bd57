"""The likelihood of the data as it stands in the table, and residuals that are normal whatever the noise is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from odeml.basics.vectorized import Array
from odeml.language.model import Observable
from odeml.likelihood.distribution import WALL, CountNoise, Noise
from odeml.likelihood.normal import Normal
from odeml.likelihood.special import NUMPY
from odeml.likelihood.terms import ABOVE, BELOW
from odeml.problem.floor import LEAST_NOISE, on_noise_scale, signal_size
from odeml.problem.rows import Reading, data_errors
from odeml.problem.task import Task

# No noise is estimated below this share of its signal, so that exact data has a finite likelihood.
LEAST_ESTIMATE = 1e-4 * LEAST_NOISE
# A value that the noise cannot give at all counts as this many standard deviations off.
FARTHEST = 1e3


@np.errstate(all="ignore")
def log_probabilities(noise: Noise, y: Array, sides: Array, arguments: Sequence[Any]) -> Array:
    """Give the log density of each value, or for a censored one the log probability of its side.

    -inf if there is none.
    """
    found = np.array(noise.log_density(NUMPY, y, *arguments), float)
    for side in BELOW, ABOVE:
        if (rows := sides == side).any():
            found[rows] = noise.log_tail(
                NUMPY, side == ABOVE, y[rows], *(np.broadcast_to(a, y.shape)[rows] for a in arguments)
            )
    if isinstance(noise, CountNoise):
        # A mean that integration has left a hair below zero counts as zero.
        found[noise.overshoot(NUMPY, *arguments) > 10 * WALL] = -np.inf
    return np.where(np.isnan(found), -np.inf, found)


def _measured(reading: Reading, observable: Observable) -> tuple[Array, Array, list[Array]]:
    """Give a column's values, their sides and the arguments that the model states, for the rows that have a value."""
    dataset, column = reading.task.dataset, observable.column
    rows = ~np.isnan(values := dataset.column(column))
    return values[rows], dataset.sides(column)[rows], [argument[rows] for argument in reading.arguments(observable)]


@np.errstate(all="ignore")
def own_size(reading: Reading, observable: Observable) -> float:
    """Give the likeliest size of the normal noise of a column that states none."""
    y, sides, (fitted, *_) = _measured(reading, observable)
    gaps = on_noise_scale(observable, y) - on_noise_scale(observable, fitted)
    least = LEAST_ESTIMATE * signal_size(reading.task.dataset, observable)
    size = max(float(np.sqrt(np.mean(np.where(sides * gaps < 0, 0.0, gaps) ** 2))), least)
    if not sides.any() or not np.isfinite(size):
        return size
    from scipy.optimize import minimize_scalar

    def cost(log_size: float) -> float:
        return -log_probabilities(observable.noise, y, sides, [fitted, np.exp(log_size)]).sum()

    bounds = np.log([size / 2, 10 * size * len(y)])
    return float(np.exp(minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-8}).x))


def _complete(reading: Reading, observable: Observable) -> tuple[Array, Array, list[Array]]:
    y, sides, arguments = _measured(reading, observable)
    return (
        y,
        sides,
        arguments if observable.states_noise else [*arguments, np.full(len(y), own_size(reading, observable))],
    )


def informative_counts(reading: Reading, observable: Observable) -> Array:
    """Give what each row counts as, in degrees of freedom: a censored value by the chance of its being otherwise."""
    counts = 1.0 * ~np.isnan(reading.task.dataset.column(observable.column))
    if reading.task.dataset.sides(observable.column).any():
        y, sides, arguments = _complete(reading, observable)
        chances = -np.expm1(log_probabilities(observable.noise, y, sides, arguments))
        counts[counts > 0] = np.where(sides == 0, 1.0, chances)
    return counts


def column_log_likelihood(reading: Reading, observable: Observable) -> float:
    return float(log_probabilities(observable.noise, *_complete(reading, observable)).sum())


def log_likelihood(reading: Reading) -> float:
    return sum(column_log_likelihood(reading, observable) for observable in reading.task.model.observables)


def log_prior(task: Task, parameters: Array) -> float:
    priors = ((u.parameter.prior, value) for u, value in zip(task.unknowns, parameters) if not u.fixed)
    total = float(sum(prior.log_density(value) for prior, value in priors if prior))
    return -np.inf if np.isnan(total) else total


def log_posterior(reading: Reading) -> float:
    return log_likelihood(reading) + log_prior(reading.task, reading.parameters)


@np.errstate(all="ignore")
def chi_squared(reading: Reading) -> float:
    """Add up the squared residuals, each over the size of its noise."""
    errors, total = data_errors(reading.task, reading.fitted), 0.0
    for observable in reading.task.model.observables:
        gaps = errors[observable.column][~np.isnan(reading.task.dataset.column(observable.column))]
        total += float(
            (np.where(gaps == 0, 0.0, gaps / observable.noise.width(*_complete(reading, observable)[2])) ** 2).sum()
        )
    return total


@np.errstate(all="ignore")
def quantile_residuals(reading: Reading, observable: Observable) -> Array:
    """Give Dunn and Smyth's residuals, which are standard normal if the noise is right; NaN where nothing is measured.

    A count or a censored value stands for a range of quantiles, from which one is drawn, the same every time.
    """
    noise, (y, sides, arguments) = observable.noise, _complete(reading, observable)
    found = np.full(len(reading.fitted), np.nan)
    rows = ~np.isnan(reading.task.dataset.column(observable.column))
    if isinstance(noise, Normal) and not sides.any():
        found[rows] = noise.gap(NUMPY, y, arguments[0]) / arguments[1]
        return found
    most = np.inf if noise.trials is None else arguments[1 + noise.trials]
    below = np.where(y > noise.least_value, noise.log_tail(NUMPY, False, y, *arguments), -np.inf)
    above = np.where(y < most, noise.log_tail(NUMPY, True, y, *arguments), -np.inf)
    own = log_probabilities(noise, y, sides, arguments) if noise.is_count or sides.any() else np.zeros(len(y))
    own = np.where((sides != 0) | noise.is_count, own, -np.inf)
    beside = np.log1p(-np.exp(own))
    below = np.select([sides == BELOW, sides == ABOVE], [-np.inf, beside], below)
    above = np.select([sides == ABOVE, sides == BELOW], [-np.inf, beside], above)
    share = np.random.default_rng(0).uniform(size=len(y))
    lower, upper = np.logaddexp(below, own + np.log(share)), np.logaddexp(above, own + np.log1p(-share))
    found[rows] = np.nan_to_num(np.where(lower < upper, ndtri_exp(lower), -ndtri_exp(upper)), nan=FARTHEST).clip(
        -FARTHEST, FARTHEST
    )
    return found
