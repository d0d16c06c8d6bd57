"""Bands around a prediction: for the states, the observables and new measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError, OptionError, listing
from odeml.inference.assessment import AssessedFit
from odeml.inference.correlations import correlations_among
from odeml.inference.likelihood import own_size
from odeml.inference.prediction import Course, Prediction
from odeml.inference.record import FitRecord
from odeml.inference.restore import shown_reading
from odeml.language.model import Observable, bounds_of
from odeml.likelihood.normal import Normal
from odeml.likelihood.special import NUMPY
from odeml.problem.memory import require_bytes
from odeml.problem.solution import first_name, noise_name
from odeml.problem.start import Path, with_known_values

# Slopes are taken over this share of a standard error, and at most this share of a parameter.
STEP, MOST_RELATIVE_STEP = 0.05, 0.01
# So many draws are followed at most, and so many measurements are simulated for each time, so many times at once.
MOST_DRAWS, N_SIMULATED, TIMES_AT_ONCE = 1000, 20_000, 100


@dataclass
class Limits:
    """Each has the lower limits and then the upper ones, with a row for each time."""

    states: Array
    signals: Array
    measurements: Array


def _noise_arguments(course: Course, p: Array, states: Array) -> list[list[Array]]:
    """Give, for each observable, what the model states of its noise at the course's times."""
    model, system = course.result.model, system_of(course.result.model)
    if not model.noise_arguments:
        return [[] for _ in model.observables]
    inputs, path = course.conditions.inputs, Path(course.times, states)
    delayed = system.delayed_at(p, inputs, course.times, path.at)
    values = iter(system.noise_at(states.T, p, system.inputs_at(inputs, course.times), course.times, delayed))
    return [[next(values) for _ in observable.arguments] for observable in model.observables]


def _most(observable: Observable, arguments: list[Array]) -> Any:
    """Give the most that can be counted."""
    return np.inf if observable.noise.trials is None else arguments[observable.noise.trials]


def _simulated(observable: Observable, arguments: list[Array], shares: Array) -> Array:
    """Give quantiles of new measurements.

    The noise's `arguments` have a row for each draw, and a column for each time.
    """
    rng, noise, found = np.random.default_rng(0), observable.noise, []
    if noise.is_count:
        arguments = [arguments[0].clip(0, _most(observable, arguments[1:])), *arguments[1:]]
    for first in range(0, arguments[0].shape[1], TIMES_AT_ONCE):
        parts = np.broadcast_arrays(*(argument[:, first : first + TIMES_AT_ONCE] for argument in arguments))
        repeated = (np.tile(part, (-(-N_SIMULATED // len(part)), 1)) for part in parts)
        try:
            found.append(np.quantile(noise.draw(rng, *repeated), shares, axis=0, method="inverted_cdf"))
        except ValueError:
            raise NumericalError(f"the noise of '{observable.column}' is not possible at some predicted time") from None
    return np.hstack(found)


class LinearBands:
    """The fit's covariance, carried along the solution to first order. `notes` say what that leaves out."""

    def __init__(self, result: AssessedFit, level: float) -> None:
        self.result, self._shares, self._reading = result, np.array([1 - level, 1 + level]) / 2, shown_reading(result)
        curvature, model = result.details.get("curvature"), result.model
        if curvature is None:
            raise OptionError("the fit has no error bars, so its prediction has no bands")
        self._freedom = max(curvature.get("freedom") or np.inf, 1)
        self._taken = min(curvature.get("leverage", result.n_parameters) / result.n_data, 0.9)
        self._quantiles = stdtrit(self._freedom, self._shares)[:, None]
        self._quantities = [*result.parameter_values.values(), *result.initial_values.values()]
        is_one_solution = result.check["agrees"] and result.check["pieces"] == 1
        is_one_solution = is_one_solution and not self._reading.task.estimated_pasts
        self._from_start, self.notes = is_one_solution and "drift" not in model.features, []
        if not self._from_start:
            self.notes.append(
                "the fit is not one solution from its first states, so the bands are rough: they take the errors of "
                "the states where the prediction starts as independent of each other and of the parameters"
            )
        if held := [name for name, quantity in result.parameter_values.items() if quantity.on_bound]:
            self.notes.append(f"the bands take {listing(held)} as known, being on a bound; those from draws do not")
        if any(warning.code == "poor_fit" for warning in result.warnings):
            self.notes.append("the model does not explain the data, so the bands are too narrow")

    def _covariance(self, course: Course) -> tuple[float, Array, Array, Array]:
        """Give the time to run from, and the parameters and first states there with their errors and correlations."""
        result, model, track = self.result, self.result.model, self.result.tracks[course.number]
        names, n = [*result.parameter_values, *map(first_name, result.initial_values)], len(model.states)
        places = [*map(names.index, course.names), *(len(result.parameter_values) + course.number * n + np.arange(n))]
        values, errors = np.array([(self._quantities[k].value, self._quantities[k].stderr) for k in places]).T
        correlations = np.nan_to_num(correlations_among(result._correlations, places))
        idle = [name in model.noise_parameters + model.unused for name in model.parameter_names] + [False] * n
        errors[np.array(idle) | [self._quantities[k].on_bound for k in places]] = 0.0
        since = float(track.times[0] if self._from_start else course.times[0])
        if not self._from_start:
            values[-n:] = Path(track.times, track.states).before(since)
            errors[-n:] = np.nan if track.stderr is None else Path(track.times, track.stderr).before(since)
            correlations[-n:], correlations[:, -n:], correlations[-n:, -n:] = 0.0, 0.0, np.eye(n)
        if unknown := [names[k] for k, error in zip(places, errors) if np.isnan(error)]:
            raise OptionError(
                f"the data does not determine {listing(unknown)}, so the covariance gives no bands; "
                "fix a parameter, or give priors or bounds and take the bands from the draws of `odeml sample`"
            )
        return since, values, errors, correlations

    @np.errstate(all="ignore")
    def _errors(self, course: Course) -> tuple[Array, Array]:
        """Give the standard errors of the states and of the observables."""
        (since, values, errors, correlations), n = self._covariance(course), len(course.names)
        sizes, axes = np.linalg.eigh(correlations)
        relative = np.nan_to_num(errors / np.abs(values), posinf=0)[:n].max(initial=0)
        step, model = min(STEP, MOST_RELATIVE_STEP / max(relative, 1e-300)), self.result.model
        squares = np.zeros((len(course.times), len(model.states) + len(model.observables)))
        for move in step * errors * (axes * np.sqrt(sizes.clip(0))).T:
            if move.any():
                above, below = (np.hstack(course.run(v[:n], v[n:], since)) for v in (values + move, values - move))
                squares += ((above - below) / (2 * step)) ** 2
        return np.sqrt(squares[:, : len(model.states)]), np.sqrt(squares[:, len(model.states) :])

    @np.errstate(all="ignore")
    def _of_column(
        self, observable: Observable, signal: Array, error: Array, stated: list[Array], doubt: Array
    ) -> tuple[Array, Array]:
        noise, relative = observable.noise, np.where(signal > 0, error / signal, 0.0)
        arguments = stated if observable.states_noise else [np.full(len(signal), own_size(self._reading, observable))]
        if not (noise.is_count or self._reading.task.knows_noise(observable)):
            # The likeliest size of a noise is too small by what the fit has taken from the data.
            arguments = [arguments[0] / np.sqrt(1 - self._taken), *arguments[1:]]

        def around(widths: Array, is_relative: bool, quantiles: Array = self._quantiles) -> Array:
            return signal * np.exp(quantiles * widths) if is_relative else signal + quantiles * widths

        is_relative = noise.needs_positive_values or noise.is_count
        widths, most = relative if is_relative else error, _most(observable, arguments)
        if isinstance(noise, Normal):
            own = arguments[0] / noise.scaled(NUMPY, np.e) if is_relative else arguments[0]
            # Satterthwaite's degrees of freedom, for a size of noise that few of the values tell of.
            freedom = np.nan_to_num(0.5 * ((1 + (widths / own) ** 2) / doubt) ** 2, nan=np.inf).clip(2, None)
            quantiles = stdtrit(np.minimum(freedom, self._freedom), self._shares[:, None])
            return around(widths, is_relative), around(np.hypot(widths, own), is_relative, quantiles)
        spread = stdtrit(self._freedom, (np.arange(MOST_DRAWS) + 0.5) / MOST_DRAWS)[:, None]
        draws = [around(widths, is_relative, spread), *(argument[None] for argument in arguments)]
        return around(widths, is_relative).clip(-np.inf, most), _simulated(observable, draws, self._shares)

    @np.errstate(all="ignore")
    def _errors_of_noise(self, course: Course, p: Array, states: Array) -> Array:
        """Give, for each observable and time, the relative standard error of the size of its noise."""
        model, places = self.result.model, list(map(list(self.result.parameter_values).index, course.names))
        is_of_noise = np.isin(model.parameter_names, model.noise_parameters)
        errors = np.nan_to_num([self._quantities[k].stderr for k in places]) * is_of_noise
        sizes, axes = np.linalg.eigh(np.nan_to_num(correlations_among(self.result._correlations, places)))

        def log_sizes(values: Array) -> Array:
            ones = np.ones(len(course.times))
            return np.log([own[0] * ones if own else ones for own in _noise_arguments(course, values, states)])

        squares = np.zeros((len(model.observables), len(course.times)))
        for move in STEP * errors * (axes * np.sqrt(sizes.clip(0))).T if errors.any() else ():
            squares += np.nan_to_num((log_sizes(p + move) - log_sizes(p - move)) / (2 * STEP)) ** 2
        return np.sqrt(squares)

    def of(self, prediction: Prediction) -> Limits:
        course, model = prediction.course, self.result.model
        of_states, of_signals = self._errors(course)
        p = np.array([self.result.parameter_values[name].value for name in course.names])
        stated = _noise_arguments(course, p, prediction.states)
        doubts = self._errors_of_noise(course, p, prediction.states)
        columns = map(self._of_column, model.observables, prediction.signals.T, of_signals.T, stated, doubts)
        lower, upper = np.array(bounds_of(model.states)).T
        # A state's bounds cut its band, unless the prediction itself has left them.
        lower, upper = (
            np.where(prediction.states < lower, -np.inf, lower),
            np.where(prediction.states > upper, np.inf, upper),
        )
        states = (prediction.states + self._quantiles[:, None] * of_states).clip(lower, upper)
        return Limits(states, *(np.stack(part, axis=2) for part in zip(*columns)))


class DrawnBands:
    """Quantiles over the solutions of a posterior's draws."""

    def __init__(self, result: FitRecord, level: float, draws: pd.DataFrame, notes: list[str]) -> None:
        self.result, self._shares, self.notes = result, np.array([1 - level, 1 + level]) / 2, notes
        self._draws = draws.iloc[np.linspace(0, len(draws) - 1, min(len(draws), MOST_DRAWS)).astype(int)]
        self._task, self._unknowns = shown_reading(result).task, self._columns(result.parameter_values, str)
        self._firsts = self._columns(result.initial_values, first_name).reshape(
            len(self._draws), len(result.tracks), -1
        )

    def _columns(self, quantities: dict[str, Any], title: Any) -> Array:
        """Give the draws of these quantities, and the fit's value for any that was not drawn."""
        columns = [self._draws.get(title(name), quantity.value) for name, quantity in quantities.items()]
        return np.reshape([np.broadcast_to(c, len(self._draws)) for c in columns], (-1, len(self._draws))).T

    def of(self, prediction: Prediction) -> Limits:
        course, result, runs, stated = prediction.course, self.result, [], []
        n_bytes = 24 * len(self._draws) * (prediction.states.size + 2 * prediction.signals.size)
        require_bytes(n_bytes, "a band from draws", "raise 'dt'")
        since, places = (
            float(result.tracks[course.number].times[0]),
            list(map(list(result.parameter_values).index, course.names)),
        )
        for unknowns, firsts in zip(self._unknowns, self._firsts):
            first = with_known_values(self._task, course.number, unknowns, since, firsts[course.number])
            try:
                runs.append(course.run(unknowns[places], first, since))
            except NumericalError as error:
                raise NumericalError(f"one of the draws cannot be followed so far: {error}") from None
            stated.append(_noise_arguments(course, unknowns[places], runs[-1][0]))
        states, signals = map(np.array, zip(*runs))
        measurements = []
        for k, observable in enumerate(result.model.observables):
            arguments = [np.array(rows) for rows in zip(*(own[k] for own in stated))]
            if not observable.states_noise:
                arguments = [np.outer(self._draws[noise_name(observable.column)], np.ones(len(course.times)))]
            measurements.append(_simulated(observable, [signals[:, :, k], *arguments], self._shares))
        limits = (np.quantile(part, self._shares, axis=0) for part in (states, signals))
        return Limits(next(limits), next(limits), np.stack(measurements, axis=2))
