"""The numbers of trials of binomial counts, which the data alone settles."""

from dataclasses import replace
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array, numpy_primitives
from odeml.data.dataset import Dataset, Experiment
from odeml.language.expressions import Delayed, Expression, Symbol, evaluator, names_in
from odeml.language.model import Model, Observable


def is_interpolated(experiment: Experiment, expression: Expression) -> Array:
    """Mark the rows in which an input of the expression has no value, and is guessed from unequal ones."""
    rows = np.zeros(len(experiment.times), bool)
    for name in names_in("input", expression):
        signal = experiment.inputs[name]
        if not signal.hold and np.ptp(signal.values) > 0:
            rows |= ~np.isin(experiment.times, signal.times)
    return rows


@np.errstate(all="ignore")
def _by_row(experiment: Experiment, expression: Expression) -> Any:
    """Evaluate an expression of the inputs and the time."""

    def leaf(node: Symbol | Delayed) -> Array:
        if isinstance(node, Delayed):
            return experiment.inputs[node.symbol.name].at(experiment.times - _by_row(experiment, node.lag))
        return experiment.input_by_row(node.name) if node.kind == "input" else experiment.times

    return evaluator(leaf, numpy_primitives)(expression)


def _is_empty(experiment: Experiment, observable: Observable) -> Array:
    """Mark the rows that count 0 out of 0. New data for a prediction may lack the column or its trials."""
    none = np.zeros(len(experiment.times), bool)
    if observable.noise.trials is None or observable.column not in experiment.measured:
        return none
    trials = observable.arguments[observable.noise.trials]
    if not set(names_in("input", trials)) <= set(experiment.inputs):
        return none
    counts_none = (experiment.measured[observable.column] == 0) & (experiment.sides(observable.column) == 0)
    return counts_none & (_by_row(experiment, trials) == 0) & ~is_interpolated(experiment, trials)


def without_empty_trials(model: Model, dataset: Dataset) -> Dataset:
    """Take a count of 0 out of 0 as not measured: it is certain, whatever the model says."""
    experiments = []
    n_empty = 0
    for experiment in dataset.experiments:
        measured = dict(experiment.measured)
        for observable in model.observables:
            rows = _is_empty(experiment, observable)
            if rows.any():
                measured[observable.column] = np.where(rows, np.nan, measured[observable.column])
                n_empty += int(rows.sum())
        experiments.append(replace(experiment, measured=measured))
    if not n_empty:
        return dataset
    note = f"counts of 0 out of 0 are left out: {n_empty}"
    return replace(dataset, experiments=tuple(experiments), notes=(*dataset.notes, note))
