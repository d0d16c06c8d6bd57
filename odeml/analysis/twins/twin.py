"""Simulated experiments, in which the truth is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from odeml.data.dataset import Dataset, Experiment, with_time_of_rest
from odeml.dynamics.simulation import run_simulation, true_values
from odeml.errors import OptionError, listing, suggestion
from odeml.language.expressions import Symbol
from odeml.language.model import Model, Observable
from odeml.options.fitting import SimulateOptions
from odeml.options.names import elements
from odeml.problem.start import Path


def observing(model: Model, names: Sequence[str]) -> Model:
    """Return the model with these observables. A state that is not one is measured directly."""
    direct = {state.name: Observable(state.name, Symbol("state", state.name), state.line) for state in model.states}
    known = direct | {observable.column: observable for observable in model.observables}
    for name in names:
        if not elements(name, known):
            raise OptionError(f"option 'observe': '{name}' is none of {listing(known)}{suggestion(name, known)}")
    return replace(
        model, observables=tuple({full: known[full] for name in names for full in elements(name, known)}.values())
    )


@dataclass(frozen=True)
class Twin:
    """`truth` has a column for each state, then for each drifting parameter."""

    experiment: Experiment
    truth: Path
    parameters: dict[str, float]

    @classmethod
    def simulate(cls, model: Model, options: SimulateOptions, conditions: Experiment | None) -> "Twin":
        simulation = run_simulation(model, options, conditions)
        measured = {column: simulation.data[column] for column in model.columns}
        inputs, doses = (conditions.inputs, conditions.doses) if conditions else ({}, None)
        experiment = with_time_of_rest(Experiment("1", simulation.times, measured, inputs, doses=doses))
        values = true_values(model, options)
        parameters = {name: values[name] for name in model.parameter_names if name in values}
        return cls(experiment, Path(experiment.times, np.column_stack(list(simulation.states.values()))), parameters)

    def dataset(self, columns: Sequence[str], until: float = np.inf) -> Dataset:
        experiment = self.experiment.rows(self.experiment.times <= until)
        measured = {column: experiment.measured[column] for column in columns}
        extras = {column: values for column, values in experiment.measured.items() if column not in measured}
        return Dataset((replace(experiment, measured=measured, extras=extras),))
