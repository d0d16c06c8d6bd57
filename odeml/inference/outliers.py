"""Single values that lie far outside the noise."""

import numpy as np
from scipy.special import ndtri, stdtrit

from odeml.basics.vectorized import Array
from odeml.errors import listing
from odeml.inference.check import checked
from odeml.inference.likelihood import quantile_residuals
from odeml.inference.verdict import EXACT_FIT
from odeml.language.model import Observable
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.noise_parts import noise_parts
from odeml.problem.rows import Reading, data_errors
from odeml.problem.solution import FitWarning, Solution

# The chance of naming a value in a fit that is right.
FALSE_ALARM = 5e-3
# No nearer value is named, however many the others; and no more than this share, beside two, since then the noise is
# wrong.
LEAST_DISTANCE, MOST_SHARE = 5.0, 0.02
FEWEST_FREEDOM = 4
# It must also be this many times the residuals of so many neighbours on each side, since the noise or the fit may be
# worse in some stretch.
ABOVE_NEIGHBOURS, N_NEIGHBOURS = 4.0, 5


def _by_own_size(residuals: Array, taken: float, chance: float, least: float) -> Array:
    """Rosner's test: give each of the largest residuals in units of what the smaller ones show, if it is too large."""
    order, found = np.argsort(-np.abs(residuals)), np.zeros(len(residuals))
    rests = np.cumsum(residuals[order][::-1] ** 2)[::-1]
    for k in reversed(range(min(2 + int(MOST_SHARE * len(residuals)), len(residuals) - 1))):
        if (freedom := len(residuals) - k - 1 - taken) >= FEWEST_FREEDOM:
            size = max(np.sqrt(rests[k + 1] / freedom * (1 - taken / len(residuals))), least)
            if abs(residuals[order[k]]) > size * max(-stdtrit(freedom, chance / 2), LEAST_DISTANCE):
                found[order[: k + 1]] = residuals[order[: k + 1]] / size
                break
    return found


def _distances(reading: Reading, observable: Observable, rows: Array, taken: float) -> tuple[Array, Array]:
    """Give the residuals of these rows, and for the outliers among them the same in standard deviations."""
    task, chance = reading.task, FALSE_ALARM / reading.task.dataset.n_values
    if task.has_plain_noise(observable) and not task.knows_noise(observable):
        residuals, least = (
            data_errors(task, reading.fitted)[observable.column][rows],
            EXACT_FIT * LEAST_NOISE * signal_size(task.dataset, observable),
        )
        exact = task.dataset.sides(observable.column)[rows] == 0
        found = np.zeros(len(residuals))
        found[exact] = _by_own_size(residuals[exact], taken, chance, least)
        return residuals, found
    residuals = quantile_residuals(reading, observable)[rows]
    is_far = np.abs(residuals) > max(-ndtri(chance / 2), LEAST_DISTANCE) * max(1.0, np.median(np.abs(residuals)))
    return residuals, residuals * is_far * (is_far.sum() <= 2 + MOST_SHARE * len(residuals))


def outlier_warnings(solution: Solution) -> list[FitWarning]:
    task, reading, found = solution.task, solution.reading, []
    if solution.uncertainty is None or not checked(solution).agrees:
        return []
    for part in noise_parts(task):
        column, rows = part.observable.column, np.flatnonzero(part.rows)
        share = len(rows) / (~np.isnan(task.dataset.column(column))).sum()
        residuals, distances = _distances(reading, part.observable, rows, share * solution.uncertainty.leverage[column])
        for k in np.flatnonzero(distances).tolist():
            near = slice(max(k - N_NEIGHBOURS, 0), k + N_NEIGHBOURS + 1)
            neighbours = residuals[near][distances[near] == 0]
            if residuals[k] ** 2 * len(neighbours) > ABOVE_NEIGHBOURS**2 * (neighbours @ neighbours):
                found.append(f"{task.dataset.place(int(rows[k]), column)} ('{column}', by {abs(distances[k]):.2g} sd)")
    advice = "check them, or use noise with long tails, as in ~ student(s, 3)"
    return [FitWarning("outlier", f"far outside the noise: {listing(found, 8)}; {advice}")] if found else []
