"""The data term and the priors of a cost, both in units of -2 log likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Expression

from odeml.basics.vectorized import Array
from odeml.formulation.frame import AtSample, Evaluate, Frame
from odeml.formulation.pieces import Piece
from odeml.formulation.templates import Family, Rows, Scored, item
from odeml.formulation.translate import PYOMO
from odeml.language.model import Observable
from odeml.likelihood.terms import Term, prior_term
from odeml.problem.noise_parts import noise_parts
from odeml.problem.rows import measurement_term


def _family(rows: Rows, term: Callable[[Any], Term]) -> Family:
    def rule(k: Any) -> Any:
        found = first if k is rows.index else term(k)
        return found.residual if found.cost is None else Scored(found.cost, found.information)

    first = term(rows.index)
    return Family(rows, rule, squared=first.cost is None)


def _measurement(frame: Frame, observable: Observable, side: int, at: Callable[[Any], Evaluate], k: Any) -> Term:
    m, evaluate = frame.pyomo, at(k)
    arguments = [evaluate(expression) for expression in (observable.expression, *observable.arguments)]
    variance = m.unit_variance / m.data_weight[observable.column]
    y = item(m.measured, k, observable.column)
    return measurement_term(PYOMO, frame.task, observable, y, side, arguments, variance, m.for_errors)


def compare_with_data(frame: Frame, piece: Piece, weight: Any, chosen: Array, interpolated: AtSample) -> None:
    """Add the data term for the `chosen` of the samples in a piece's group, with one template for each kind of row."""
    task = frame.task
    group = frame.group_of(piece)
    samples = np.concatenate([member.first_sample + np.arange(len(member.rows)) for member in group])
    shared: dict[bytes, Rows] = {}
    for part in noise_parts(task):
        observable = part.observable
        if not (left := chosen & part.rows[samples]).any():
            continue
        sides = np.concatenate([p.experiment.sides(observable.column)[p.rows.start : p.rows.stop] for p in group])
        while left.any():
            first = int(left.argmax())
            alike = left & (sides == sides[first])
            left &= ~alike
            if alike.tobytes() not in shared:
                shared[alike.tobytes()] = Rows(samples[alike].tolist())
            rows = shared[alike.tobytes()]
            at = partial(frame.at_sample, interpolated=interpolated, rows=rows)
            frame.fitted[observable.column].append(Family(rows, partial(_signal, observable, at)))
            family = _family(rows, partial(_measurement, frame, observable, int(sides[first]), at))
            frame.add_cost("data", part.name, weight * frame.pyomo.data_weight[observable.column], family)


def _signal(observable: Observable, at: Callable[[Any], Evaluate], k: Any) -> Any:
    return at(k)(observable.expression)


def add_priors(frame: Frame, share: Any) -> None:
    """Add the priors, and `likelihood_weight`: what one unit of -2 log likelihood is worth in the cost."""
    m = frame.pyomo
    m.likelihood_weight = Expression(expr=share * m.unit_variance)
    for k, prior in frame.task.priors.items():
        name = frame.task.unknowns[k].name
        term = prior_term(PYOMO, prior, m.param[name], m.for_errors)
        frame.add_cost("prior", name, share * m.unit_variance, _family(Rows([0]), lambda _, term=term: term))  # type: ignore[misc]
