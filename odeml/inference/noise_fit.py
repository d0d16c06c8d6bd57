"""The likeliest noise for a fit that is held still: the start of a joint fit, or one half of an alternating one."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from odeml.basics.vectorized import Array
from odeml.inference.likelihood import LEAST_ESTIMATE, column_log_likelihood
from odeml.language.expressions import Symbol
from odeml.language.model import Observable, bounds_of
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.rows import Reading, data_errors
from odeml.problem.task import Task

# A fit is never taken to have used up more than this share of a column's degrees of freedom.
MOST_TAKEN = 0.95
# Each parameter is first scanned over these factors, since a start may be off by many decades.
FACTORS = 10.0 ** np.arange(-8, 8.1, 0.5)
# A parameter has vanished, as `a` does in sqrt(a^2 + b^2), if halving it changes -2 log likelihood by less than this.
VANISHED = 1e-5

Cost = Callable[[Array], float]


def _users(task: Task, which: Array) -> list[Observable]:
    return [o for o in task.model.observables if which[task.row_unknowns(*o.arguments)].any()]


def _signal_sizes(reading: Reading) -> Array:
    """Give, for each unknown that scales a noise, the value at which that would be as large as its signal; else 0."""
    task, sizes = reading.task, np.zeros(len(reading.parameters))
    for observable in (o for o in task.model.observables if o.size_parameters):
        owners, signal = task.row_unknowns(*observable.size_parameters), signal_size(task.dataset, observable)
        if isinstance(observable.arguments[0], Symbol):
            sizes[owners] = signal
        elif (width := np.median(reading.widths(observable))) > 0:
            sizes[owners] = (signal * reading.parameters[owners] / width).clip(0)
    return sizes


def noise_cost(reading: Reading, which: Array, taken: Mapping[str, float]) -> Cost:
    """Give -2 log posterior as a function of the unknowns `which`.

    `taken` is the share of each column's degrees of freedom that the fit has used up. The Cox-Reid adjustment for it
    makes a variance the sum of squares over what is left.
    """
    task, users = reading.task, _users(reading.task, which)

    @np.errstate(all="ignore")
    def cost(values: Array) -> float:
        parameters = reading.parameters.copy()
        parameters[which] = values
        moved = reading.with_noise(parameters)
        total = sum(float(prior.log_density(parameters[k])) for k, prior in task.priors.items() if which[k])
        for observable in users:
            total += column_log_likelihood(moved, observable)
            if share := min(taken.get(observable.column, 0.0), MOST_TAKEN):
                widths = moved.widths(observable)[~np.isnan(task.dataset.column(observable.column))]
                total += share * np.log(widths[widths != 0]).sum()
        return -2 * total if np.isfinite(total) else np.inf

    return cost


def _root_mean_squares(reading: Reading, which: Array, taken: Mapping[str, float]) -> Array:
    task, (squares, freedom) = reading.task, np.zeros((2, len(which)))
    errors = data_errors(task, reading.fitted)
    for observable in _users(task, which):
        present = ~np.isnan(residuals := errors[observable.column])
        owners = task.row_unknowns(*observable.arguments)[present, 0]
        np.add.at(squares, owners, residuals[present] ** 2)
        np.add.at(freedom, owners, 1 - min(taken.get(observable.column, 0.0), MOST_TAKEN))
    return np.where(freedom > 0, np.sqrt(squares / np.where(freedom > 0, freedom, 1)), reading.parameters)[which]


def _scanned(cost: Cost, values: Array, lower: Array, upper: Array, moves: Iterable[Array]) -> Array:
    """Multiply the values that each move marks by the best of FACTORS."""

    def off_zero(values: Array) -> Array:
        # No factor moves a zero, so the factors themselves are tried in its place, with either sign.
        for unit in np.eye(len(values))[values == 0]:
            trials = ((values + size * unit).clip(lower, upper) for size in (*FACTORS, *-FACTORS))
            values = min([values, *trials], key=cost)
        return values

    values = off_zero(values)
    for moved in moves:
        values = min([values, *((values * factor**moved).clip(lower, upper) for factor in FACTORS)], key=cost)
    return off_zero(values)


def _descended(cost: Cost, values: Array, lower: Array, upper: Array) -> Array:
    """Minimise over the logarithms of positive values, and over the others as they are."""
    from scipy.optimize import minimize

    if not np.isfinite(least := cost(values)):
        return values
    is_log, units = (values > 0) & (lower >= 0), np.where(values == 0, 1.0, np.abs(values))

    def natural(z: Array) -> Array:
        return np.where(is_log, np.exp(z), z) * units

    with np.errstate(all="ignore"):
        start, *limits = (
            np.where(is_log, np.log(v.clip(0) / units).clip(-30, 30), v / units) for v in (values, lower, upper)
        )
        # The optimiser cannot back away from infinity, so that becomes a wall.
        found = minimize(
            lambda z: min(cost(natural(z)) - least, 1e6),
            start,
            method="L-BFGS-B",
            jac="3-point",
            bounds=list(zip(*limits)),
            options={"ftol": 1e-13, "gtol": 1e-7},
        )
        return natural(found.x).clip(lower, upper)


def fit_noise(reading: Reading, which: Array, taken: Mapping[str, float] | None = None) -> Array:
    """Give the parameters with the noise's unknowns `which` at their likeliest; see `noise_cost` for `taken`."""
    task, parameters, taken = reading.task, reading.parameters.copy(), taken or {}
    if not which.any():
        return parameters
    lower, upper = np.array(bounds_of(unknown.parameter for unknown in task.unknowns))[which].T
    least = LEAST_ESTIMATE * _signal_sizes(reading)[which]
    lower = np.where(least > 0, np.clip(least, lower, upper), lower)
    plain = all(task.has_plain_noise(o) and not task.dataset.sides(o.column).any() for o in _users(task, which))
    if plain and not any(which[k] for k in task.priors):
        parameters[which] = _root_mean_squares(reading, which, taken).clip(lower, upper)
    else:
        cost, n = noise_cost(reading, which, taken), which.sum()
        starts = [_scanned(cost, parameters[which], lower, upper, [np.ones(n), *np.eye(n if n > 1 else 0)])]
        if n > 1 or lower[0] < 0:
            # A value that has come close to zero would stay there, so they also start afresh.
            starts.append(_scanned(cost, task.starts[which], lower, upper, [np.ones(n)]))
        parameters[which] = min((_descended(cost, start, lower, upper) for start in starts), key=cost)
    return parameters


def degenerate(reading: Reading, which: Array) -> Array:
    """Mark those of the noise's unknowns that a solver should not move: the sizes of exact data, and what has
    vanished."""
    task, sizes = reading.task, _signal_sizes(reading)
    found = which & (sizes > 0) & (reading.parameters < LEAST_NOISE * sizes)
    for k in np.flatnonzero(which & ~np.array([unknown.parameter.log for unknown in task.unknowns], bool)):
        cost, value = noise_cost(reading, np.arange(len(which)) == k, {}), reading.parameters[[k]]
        found[k] |= abs(cost(value / 2) - cost(value)) < VANISHED
    return found


def noise_errors(reading: Reading, which: Array) -> Array:
    """Give the covariance of the noise's unknowns, on their own scales, from the curvature with the fit held still."""
    cost, values = noise_cost(reading, which, {}), reading.parameters[which]
    is_log = np.array([unknown.parameter.log for unknown in reading.task.unknowns], bool)[which]
    steps = 1e-3 * np.eye(len(values))
    corners = [(1, 1, 1), (-1, -1, 1), (1, -1, -1), (-1, 1, -1)]
    hessian = [
        [sum(sign * cost(values * np.exp(i * a + j * b)) for i, j, sign in corners) / 4e-6 for a in steps]
        for b in steps
    ]
    units = np.where(is_log, 1.0, values)
    return 2 * np.linalg.pinv(np.nan_to_num(hessian, posinf=0, neginf=0), hermitian=True) * np.outer(units, units)
