"""The measurements and the priors as terms of -2 log posterior, each compiled for all of its rows at once."""

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, on_rows
from odeml.dynamics.system import CASADI, system_of
from odeml.language.model import Observable
from odeml.likelihood.terms import Term, likelihood_term, prior_term, square_term
from odeml.problem.task import Task


def _with_slopes(term: Term, moving: ca.SX) -> ca.SX:
    """Give the cost, half its gradient, and rows whose outer products add up to half its curvature."""
    if term.cost is None:
        cost, information = term.residual**2, [(1.0, term.residual)]
    else:
        cost, information = term.cost, term.information
    quantities = ca.vertcat(cost / 2, *(quantity for _, quantity in information))
    # Forward differentiation keeps a NaN in a branch that is not taken out of the slopes.
    slopes = ca.jacobian(ca.SX(quantities), moving, {"allow_reverse": False})
    weights = ca.vertcat(1, *(ca.sqrt(ca.SX(weight)) for weight, _ in information))
    return ca.vertcat(cost, ca.vec((ca.diag(weights) @ slopes).T))


class ColumnTerms:
    """The `rows` of one column that lie on one `side` of their values.

    They depend on the `states`, and on the `unknowns`, which has a row for each of them. Where the model states no
    noise, a term is the square of its residual.
    """

    def __init__(self, task: Task, observable: Observable, side: int) -> None:
        system, values, y = system_of(task.model), task.dataset.column(observable.column), ca.SX.sym("y")
        self.observable = observable
        self.rows = np.flatnonzero(~np.isnan(values) & (task.dataset.sides(observable.column) == side))
        arguments = system.symbolic([observable.expression, *observable.arguments]).elements()
        if observable.states_noise:
            term = likelihood_term(CASADI, observable.noise, y, side, arguments, 0.0)
        else:
            term = square_term(CASADI, observable.noise, y, side, *arguments)  # type: ignore[arg-type]
        inputs = [signal.name for signal in task.model.inputs]
        states, parameters, read = (
            [k for k, name in enumerate(names) if name in observable.names]
            for names in (task.model.state_names, task.model.parameter_names, inputs)
        )
        self.states, self.unknowns = np.array(states, int), task.row_slots[self.rows][:, parameters]
        moving = ca.vertcat(ca.SX(0, 1), *(system.x[k] for k in states), *(system.p[k] for k in parameters))
        self._n_moving, outputs = moving.numel(), _with_slopes(term, moving)
        self._n_kinds = 1 + max(len(term.information), 1)
        symbols = ca.vertcat(moving, *(system.u[k] for k in read), system.t, y)
        self._table, self._evaluate = on_rows(symbols, outputs, len(self.rows))
        given = [np.concatenate([e.input_by_row(inputs[k]) for e in task.experiments]) for k in read]
        self._table[:, self._n_moving :] = np.column_stack([*given, task.dataset.times, values])[self.rows]

    def evaluate(self, states: Array, unknowns: Array) -> tuple[float, Array]:
        """Give the cost, and the slopes of `_with_slopes`, shape (n_rows, ., n_states + n_unknowns)."""
        self._table[:, : len(self.states)] = states[self.rows[:, None], self.states]
        self._table[:, len(self.states) : self._n_moving] = unknowns[self.unknowns]
        found = self._evaluate()
        return float(found[:, 0].sum()), found[:, 1:].reshape(len(found), self._n_kinds, self._n_moving)


def column_terms(task: Task) -> list[ColumnTerms]:
    dataset = task.dataset
    return [
        ColumnTerms(task, observable, side)
        for observable in task.model.observables
        for side in np.unique(dataset.sides(observable.column)[~np.isnan(dataset.column(observable.column))]).tolist()
    ]


class PriorTerms:
    """The priors of the `unknowns`, as one function."""

    def __init__(self, task: Task) -> None:
        self.unknowns, values, rows = np.array(list(task.priors), int), ca.SX.sym("p", len(task.priors)), []
        for value, prior in zip(values.elements(), task.priors.values()):
            found = _with_slopes(prior_term(CASADI, prior, value, 0.0), value)
            rows.append(ca.vertcat(found[:2], ca.sumsqr(found[2:])))
        self._table, self._evaluate = on_rows(values, ca.vertcat(*rows), 1)

    def evaluate(self, unknowns: Array) -> Array:
        """Give a row each for the costs, half their slopes and half their curvatures."""
        self._table[0] = unknowns[self.unknowns]
        return self._evaluate().reshape(-1, 3).T
