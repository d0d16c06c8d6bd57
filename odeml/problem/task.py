"""What is to be fitted: a model, its data, and the parameters that the two together make unknown."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from odeml.data.dataset import Dataset, Experiment
from odeml.data.reading import Wanted, read_dataset
from odeml.errors import DataError, ModelError, OptionError
from odeml.language import configure
from odeml.language.expressions import evaluator, names_in
from odeml.language.model import Model, Parameter
from odeml.language.rewriting import tracking, without_known_values
from odeml.options.fitting import FitOptions
from odeml.options.names import assign, elements
from odeml.vectorized import Array, numpy_primitives


@dataclass(frozen=True)
class Unknown:
    """One value of a parameter: `ka[7]` is the parameter `ka` in the experiment `7`."""

    name: str
    parameter: Parameter
    start: float
    fixed: bool
    start_given: bool


def default_start(lower: float, upper: float, log: bool = False) -> float:
    if math.isfinite(upper - lower) and not (log and lower == 0):
        return math.sqrt(lower * upper) if log else (lower + upper) / 2
    if lower < 1 < upper:
        return 1.0
    if log and lower == 0:
        return upper / 10
    return lower + max(1, abs(lower)) if lower >= 1 else upper - max(1, abs(upper))


def _is_named(name: str, keys: Iterable[str]) -> bool:
    return any(elements(key, [name]) for key in keys)


def wanted_columns(model: Model) -> Wanted:
    guessed_from = names_in("column", *(state.guess for state in model.states if state.guess))
    return Wanted(
        measured=model.columns,
        inputs={signal.name: signal.hold for signal in model.inputs},
        extras=[name for name in guessed_from if name not in model.columns],
        positive=[
            observable.column for observable in model.observables if observable.distribution.needs_positive_values
        ],
    )


@dataclass(frozen=True, eq=False)
class Task:
    """`slots[e, k]` is the unknown that stands for the model's parameter k in experiment e."""

    model: Model
    dataset: Dataset
    options: FitOptions
    unknowns: tuple[Unknown, ...]
    slots: Array

    @classmethod
    def read(cls, model: Model, data: Any, options: FitOptions) -> "Task":
        model = configure(model, options)
        model = tracking(model, [p.name for p in model.parameters if p.drift and not _is_named(p.name, options.fix)])
        if not model.observables:
            name = model.states[0].name
            raise ModelError(f"{model.filename}: nothing is observed; add a line such as `observe {name}`")
        task = cls.of(model, read_dataset(data, wanted_columns(model), options.tables, options.group), options)
        for experiment in task.experiments:
            start, end = task.span(experiment)
            if start == end:
                raise DataError(f"all samples of '{experiment.name}' are at time {start:g}; a fit needs two times")
        return task

    @classmethod
    def of(cls, model: Model, dataset: Dataset, options: FitOptions) -> "Task":
        experiments = dataset.experiments
        parameters: dict[str, Parameter] = {}
        slots = np.empty((len(experiments), len(model.parameters)), int)
        for k, parameter in enumerate(model.parameters):
            separate = parameter.per_experiment and (len(experiments) > 1 or options.group is not None)
            names = [f"{parameter.name}[{e.name}]" for e in experiments] if separate else [parameter.name]
            slots[:, k] = len(parameters) + np.arange(len(names))
            parameters.update(dict.fromkeys(names, parameter))
        starts = assign("set", options.set, [*model.constants, *parameters, *model.state_names])
        fixed = assign("fix", options.fix, parameters)
        unknowns = []
        for name, parameter in parameters.items():
            given = next((v for v in (fixed.get(name), starts.get(name), parameter.start) if v is not None), None)
            if given is None and name in fixed:
                raise OptionError(f"option 'fix': '{name}' has no start to be held at; write {name}=VALUE")
            start = default_start(parameter.lower, parameter.upper, parameter.log) if given is None else given
            positive = parameter.log or parameter.name in model.noise_parameters
            if given is not None and positive and start <= 0:
                raise OptionError(f"the value of '{name}' must be positive, found {start:g}")
            if name not in fixed and not parameter.lower <= start <= parameter.upper:
                bounds = f"[{parameter.lower:g}, {parameter.upper:g}]"
                raise OptionError(f"option 'set': {name} = {start:g} lies outside its bounds {bounds}")
            start = parameter.upper / 2 if positive and start <= 0 else start
            unknowns.append(Unknown(name, parameter, start, name in fixed, given is not None))
        return cls(model, dataset, options, tuple(unknowns), slots)

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        return self.dataset.experiments

    @property
    def starts(self) -> Array:
        return np.array([unknown.start for unknown in self.unknowns], float)

    @cached_property
    def is_noise(self) -> Array:
        """Say for each unknown whether it is the size of some noise."""
        return np.array([u.parameter.name in self.model.noise_parameters for u in self.unknowns], bool)

    @cached_property
    def is_searched(self) -> Array:
        """Say for each unknown whether the optimiser moves it. Noise sizes are estimated from the residuals."""
        idle = [unknown.fixed or unknown.parameter.name in self.model.unused for unknown in self.unknowns]
        return ~(np.array(idle, bool) | self.is_noise)

    @cached_property
    def is_delay(self) -> Array:
        """Say for each unknown whether it is searched and sets the length of a delay."""
        names = names_in("parameter", *(delay.lag for delay in self.model.delays))
        return self.is_searched & np.array([u.parameter.name in names for u in self.unknowns], bool)

    def lags(self, parameters: Array) -> Array:
        """Return the length of each of the model's delays (axis 1) in each experiment."""
        lags = np.empty((len(self.experiments), len(self.model.delays)))
        for e, slots in enumerate(self.slots if lags.size else ()):
            values = dict(zip(self.model.parameter_names, parameters[slots]))
            evaluate = evaluator(lambda symbol, values=values: values[symbol.name], numpy_primitives)  # type: ignore[misc]
            with np.errstate(all="ignore"):
                lags[e] = [evaluate(delay.lag) for delay in self.model.delays]
        if not ((lags >= 0) & np.isfinite(lags)).all():
            raise OptionError(f"a delay is {lags.min():g}, but cannot be negative; bound its parameter from below")
        return lags

    def span(self, experiment: Experiment) -> tuple[float, float]:
        """Return the first and last time of the fit: those of the data, and of the known values."""
        times = [*experiment.times[[0, -1]], *(state.known.time for state in self.model.states if state.known)]
        return float(min(times)), float(max(times))

    def with_options(self, **changes: Any) -> "Task":
        """Pose another fit of the same model and data."""
        return replace(self, options=self.options.changed(**changes))

    def holding(self, held: Array, parameters: Array) -> "Task":
        """Return the task with the unknowns that `held` marks fixed at their `parameters`."""
        pairs = zip(self.unknowns, held, parameters.tolist())
        return replace(self, unknowns=tuple(replace(u, start=v, fixed=True) if hold else u for u, hold, v in pairs))

    def window(self, number: int, start: float, end: float) -> "Task":
        """Return the same unknowns, fitted to the samples of one experiment from `start` to `end`."""
        experiment = self.experiments[number]
        at_start = start <= self.span(experiment)[0]
        part = experiment.rows((experiment.times >= start) & (experiment.times <= end))
        return replace(
            self,
            model=self.model if at_start else without_known_values(self.model),
            dataset=replace(self.dataset, experiments=(part,)),
            options=self.options.changed(segments=1),
            slots=self.slots[[number]],
        )
