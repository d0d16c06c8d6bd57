"""The posterior density of a fit's free values, from the equations' own solution, with its exact gradient."""

import math
from dataclasses import dataclass, replace

import numpy as np

from odeml.analysis.sampling.coordinates import Coordinates, Mapped
from odeml.basics.vectorized import Array
from odeml.dynamics.runs.integration import Accuracy
from odeml.errors import NumericalError
from odeml.estimators.shooting.point import Point
from odeml.estimators.shooting.single import SingleShooting
from odeml.language.expressions import Symbol
from odeml.language.model import Parameter
from odeml.likelihood.log_scale import OnLogScale
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.scales import scales_of
from odeml.problem.solution import first_name, initial_names, noise_name
from odeml.problem.start import Start
from odeml.problem.task import Task

# A noise that the model does not state is uniform on the log scale, between these multiples of its signal.
NOISE_RANGE = 1e-2 * LEAST_NOISE, 1e2
# The integration may err by this share of the standard error of the mean of all values.
SHARE_OF_NOISE, TOLERANCES, MOST_STEPS = 3e-3, (1e-10, 1e-4), 50_000
# A descent ends when it gains less than this much -2 log density, or after so many steps.
SETTLED, MOST_DESCENTS = 0.01, 100


@dataclass(frozen=True)
class Height:
    """The log density but for a constant, its `gradient`, and Fisher's stand-in for minus its Hessian."""

    value: float
    gradient: Array
    curvature: Array


def _with_noises_stated(task: Task, sizes: dict[str, float]) -> Task:
    """Give each column that states no noise a parameter for its size, which starts at `sizes`."""
    model, added, observables = task.model, [], []
    for observable in model.observables:
        if not observable.states_noise:
            lower, upper = signal_size(task.dataset, observable) * np.array(NOISE_RANGE)
            start = float(np.clip(sizes[observable.column], 2 * lower, upper / 2))
            added.append(Parameter(noise_name(observable.column), start, lower, upper, log=True))
            observable = replace(observable, arguments=(Symbol("parameter", added[-1].name),))
        observables.append(observable)
    model = replace(model, parameters=(*model.parameters, *added), observables=tuple(observables))
    return Task.of(model, task.dataset, task.options.changed(segments=1))


class Posterior:
    """Its values are the free unknowns, the noises that the model leaves unstated, and the free first states.

    One that has no prior `is_flat`: uniform within its bounds, on the log scale if the model says `log`.
    """

    def __init__(self, fitted: Task, fit: Start, noise_sizes: dict[str, float]) -> None:
        self.task = task = _with_noises_stated(fitted, noise_sizes)
        self._shooting = shooting = SingleShooting(task, dict.fromkeys(task.model.columns, 1.0))
        self.unknowns, n_states = shooting.unknowns, len(task.model.states)
        free, states = [task.unknowns[k] for k in shooting.free], [task.model.states[k] for _, k in shooting.firsts]
        self.names = [unknown.name for unknown in free]
        self.names += [first_name(initial_names(task)[e * n_states + k]) for e, k in shooting.firsts]
        said_log = {parameter.name for parameter in task.model.parameters if parameter.log}
        rows = [(state.lower, state.upper, False, False, True) for state in states]
        for parameter in (unknown.parameter for unknown in reversed(free)):
            law = parameter.prior and parameter.prior.distribution
            per_log = isinstance(law, OnLogScale) if law else parameter.name in said_log
            is_log = parameter.log or bool(law and law.least_value == 0)
            rows.insert(0, (parameter.lower, parameter.upper, is_log, per_log, not law))
        *columns, self.is_flat = map(np.array, zip(*rows))
        self.coordinates = Coordinates(*columns)
        values = shooting.values_of(
            replace(fit, parameters=np.append(fit.parameters, task.starts[len(fit.parameters) :]))
        )
        self.first = self.coordinates.of(values)
        sizes = np.append(np.ones(len(free)), [scales_of(fitted).sizes[k] for _, k in shooting.firsts])
        self._units = np.where(values != 0, np.abs(values), sizes)
        precision = scales_of(fitted).relative_noise / np.sqrt(task.dataset.n_values)
        tolerance = float(np.clip(SHARE_OF_NOISE * precision, *TOLERANCES))
        self._accuracy = Accuracy(tolerance, MOST_STEPS + 10 * task.most_times)

    def _point_at(self, mapped: Mapped) -> Point | None:
        """Give None where the equations cannot be integrated, or the data cannot be."""
        if not math.isfinite(mapped.volume + sum(mapped.values.tolist())):
            return None
        try:
            return self._shooting.evaluate(mapped.values, self._accuracy, self._units)
        except NumericalError:
            return None

    def log_density(self, u: Array) -> tuple[float, Array]:
        """Give the value of the height, or -inf if there is none, and its gradient."""
        mapped = self.coordinates.at(u)
        point = self._point_at(mapped)
        if point is None:
            return -np.inf, np.zeros(len(u))
        return mapped.volume - point.cost / 2, mapped.volume_slopes - point.gradient * mapped.slopes

    @np.errstate(all="ignore")
    def height(self, u: Array) -> Height | None:
        mapped = self.coordinates.at(u)
        point = self._point_at(mapped)
        if point is None:
            return None
        pull = point.gradient * mapped.slopes
        curvature = point.curvature * np.outer(mapped.slopes, mapped.slopes)
        curvature[np.diag_indices(len(u))] += np.abs(pull * mapped.bends) + mapped.walls
        return Height(mapped.volume - point.cost / 2, mapped.volume_slopes - pull, curvature)

    @np.errstate(all="ignore")
    def climb(self, u: Array, held: int | None = None) -> tuple[Array, Height | None]:
        """Go to the nearest top by damped Fisher scoring, with one coordinate perhaps `held`."""
        here, damping, free = self.height(u), 1e-6, np.arange(len(u)) != held
        for _ in range(MOST_DESCENTS if here and free.any() else 0):
            assert here
            curvature, step = here.curvature[np.ix_(free, free)], np.zeros(len(u))
            damped = curvature + np.diag(damping * curvature.diagonal() + 1e-300)
            step[free] = np.linalg.solve(damped, here.gradient[free])
            if not here.gradient @ step > SETTLED:
                break
            if (there := self.height(u + step)) and there.value > here.value:
                u, here, damping = u + step, there, max(damping / 10, 1e-12)
            else:
                damping = max(10 * damping, 1e-3)
        return u, here


def root_of(curvature: Array) -> Array:
    """Give R with R R' the inverse of a curvature, and of a usable width along a flat direction."""
    units = np.sqrt(curvature.diagonal())
    units = np.where(units > 0, units, 1.0)
    sizes, axes = np.linalg.eigh(curvature / np.outer(units, units))
    return axes / np.sqrt(sizes.clip(1e-12)) / units[:, None]
