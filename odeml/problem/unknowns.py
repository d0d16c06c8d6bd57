"""The unknowns that a model's parameters become, given the data."""

import math
from dataclasses import dataclass, replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Dataset, Experiment
from odeml.errors import DataError, OptionError
from odeml.language.expressions import Symbol
from odeml.language.model import Model, Parameter
from odeml.options.fitting import FitOptions
from odeml.options.names import assign
from odeml.problem.floor import noise_floor

# A noise's shape (`nu`, `size`) stays below this, where it no longer differs from normal or Poisson noise.
MOST_SHAPE = 1e6
WIDE = 1e6


@dataclass(frozen=True)
class Unknown:
    """One value of a parameter: `ka[7]` is the parameter `ka` in the experiment, or for the label, `7`."""

    name: str
    parameter: Parameter
    start: float
    fixed: bool
    start_given: bool


def is_wide(lower: float, upper: float) -> bool:
    """Say whether bounds only rule out the absurd, and so tell nothing of a value's size."""
    return math.isinf(upper - lower) or (upper - lower >= WIDE and lower < 1 < upper)


def default_start(lower: float, upper: float, log: bool = False) -> float:
    if math.isfinite(upper - lower) and (lower > 0 if log else not is_wide(lower, upper)):
        return math.sqrt(lower * upper) if log else (lower + upper) / 2
    if lower < 1 < upper:
        return 1.0
    if log and lower == 0:
        return upper / 10
    return lower + max(1, abs(lower)) if lower >= 1 else upper - max(1, abs(upper))


def levels_by_row(model: Model, parameter: Parameter, experiment: Experiment) -> Array:
    """Give the label of each row that a parameter `per` a column acts in, and "" for the others."""
    measured = [
        ~np.isnan(experiment.measured[c]) for c in model.columns_using(parameter.name) if c in experiment.measured
    ]
    return np.where(
        np.any(measured, axis=0), experiment.labels.get(parameter.per or "", ""), np.full(len(experiment.times), "")
    )


def _names(model: Model, parameter: Parameter, dataset: Dataset, grouped: bool) -> tuple[list[str], list[str]]:
    """Name a parameter's unknowns, and the one that stands for it in each experiment."""
    experiments = dataset.experiments
    if parameter.per_experiment and (len(experiments) > 1 or grouped):
        return (names := [f"{parameter.name}[{e.name}]" for e in experiments]), names
    levels = [
        list(filter(None, dict.fromkeys(levels_by_row(model, parameter, e).tolist())))
        for e in experiments
        if parameter.per
    ]
    for experiment, own in zip(experiments, levels):
        if len(own) > 1 and parameter.name not in model.read_by_row:
            row = int((experiment.labels[parameter.per or ""] == own[1]).argmax())
            raise DataError(
                f"{experiment.place(row)}: '{parameter.per}' changes from {own[0]} to {own[1]} within an experiment, "
                f"but the states depend on {parameter.name}; use the option 'group' to tell the experiments apart"
            )
    names = list(dict.fromkeys(f"{parameter.name}[{level}]" for own in levels for level in own)) or [parameter.name]
    firsts = [f"{parameter.name}[{own[0]}]" if own else names[0] for own in levels]
    return names, firsts or names * len(experiments)


def _as_fitted(model: Model, parameter: Parameter, dataset: Dataset) -> tuple[Parameter, float]:
    """Give the parameter and its default start. One that is by itself an argument of a noise goes on a log scale."""
    start = default_start(parameter.lower, parameter.upper, parameter.log)
    if parameter.prior and len(draws := parameter.prior.draws):
        start = float(draws[len(draws) // 2])
    if parameter.name not in model.noise_parameters:
        return parameter, start
    for observable in model.observables:
        for role, argument in zip(observable.noise.arguments[1:], observable.arguments):
            if argument == Symbol("parameter", parameter.name) and parameter.upper > 0:
                lower, upper = max(parameter.lower, 0.0), parameter.upper
                if role in ("sd", "b"):
                    start = noise_floor(dataset, observable).size
                elif lower < MOST_SHAPE:
                    start, upper = default_start(lower, upper, log=True), min(upper, MOST_SHAPE)
                return replace(parameter, lower=lower, upper=upper, log=True), float(np.clip(start, lower, upper))
    return parameter, start


def unknowns_of(model: Model, dataset: Dataset, options: FitOptions) -> tuple[tuple[Unknown, ...], Array]:
    """Give the unknowns, and which of them stands for each parameter (axis 1) in each experiment."""
    parameters: dict[str, tuple[Parameter, float]] = {}
    slots = np.empty((len(dataset.experiments), len(model.parameters)), int)
    for k, parameter in enumerate(model.parameters):
        names, firsts = _names(model, parameter, dataset, options.group is not None)
        places = {name: place for place, name in enumerate(names, len(parameters))}
        slots[:, k] = [places[name] for name in firsts]
        parameters.update(dict.fromkeys(names, _as_fitted(model, parameter, dataset)))
    starts = assign("set", options.set, [*model.constants, *parameters, *model.state_names])
    fixed, unknowns = assign("fix", options.fix, parameters), []
    for name, (parameter, usual) in parameters.items():
        given = next((v for v in (fixed.get(name), starts.get(name), parameter.start) if v is not None), None)
        is_asked = starts.get(name, math.nan) != model.settings.get("set", {}).get(parameter.name) and name in starts
        given = None if options.search.ignore_starts and name not in fixed and not is_asked else given
        if given is None and name in fixed:
            raise OptionError(f"option 'fix': '{name}' has no start to be held at; write {name}=VALUE")
        start = usual if given is None else given
        if name not in fixed and start == model.settings.get("set", {}).get(parameter.name):
            # The file may give a value to be scored at which a fit cannot start, as a PEtab problem may.
            start = float(np.clip(usual if parameter.log and start <= 0 else start, parameter.lower, parameter.upper))
        if parameter.log and start <= 0:
            raise OptionError(f"the value of '{name}' must be positive, found {start:g}")
        if name not in fixed and not parameter.lower <= start <= parameter.upper:
            bounds = f"[{parameter.lower:g}, {parameter.upper:g}]"
            raise OptionError(f"option 'set': {name} = {start:g} lies outside its bounds {bounds}")
        unknowns.append(Unknown(name, parameter, start, name in fixed, given is not None))
    return tuple(unknowns), slots
