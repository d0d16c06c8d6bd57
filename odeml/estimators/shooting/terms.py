"""The measurements and the priors as terms of a cost, with their slopes. Each is evaluated for all its rows at once."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array, ArrayFunction, on_rows
from odeml.dynamics.system import CASADI, system_of
from odeml.estimators.shooting.samples import Samples
from odeml.language.model import Model, Observable
from odeml.likelihood.prior import Prior
from odeml.likelihood.special import Maths
from odeml.likelihood.terms import Term, likelihood_term, prior_term, square_term
from odeml.problem.rows import measurement_term
from odeml.problem.task import Task


@dataclass(frozen=True)
class Terms:
    """The `values` of some terms: residuals if each `is_square`, and else costs.

    `slopes`, shape (n_terms, n_kinds, n_columns), are by each term's `columns` of the unknowns, which may repeat. The
    first kind is the slope of the value. A cost has more, whose outer products add up to half its curvature.
    """

    is_square: bool
    values: Array
    slopes: Array
    columns: Array

    @property
    def cost(self) -> float:
        return float(self.values @ self.values if self.is_square else self.values.sum())

    @property
    def roots(self) -> Array:
        """Give the kinds of slopes whose outer products add up to half the curvature."""
        return self.slopes if self.is_square else self.slopes[:, 1:]

    def half_gradient(self, n: int) -> Array:
        factors = self.values[:, None] if self.is_square else 0.5
        return np.bincount(self.columns.ravel(), (factors * self.slopes[:, 0]).ravel(), n)

    def dense_roots(self, n: int) -> Array:
        """Give the roots as rows over all n unknowns."""
        roots = self.roots
        n_rows = len(roots) * roots.shape[1]
        places = np.arange(0, n_rows * n, n).reshape(*roots.shape[:2], 1) + self.columns[:, None]
        return np.bincount(places.ravel(), roots.ravel(), n_rows * n).reshape(n_rows, n)

    def sparse_roots(self, n: int) -> Any:
        """Give the roots as a sparse matrix over all n unknowns: all rows of one kind, and then those of the next."""
        n_terms, n_kinds, width = self.roots.shape
        columns = np.tile(self.columns.ravel(), n_kinds)
        starts = width * np.arange(n_kinds * n_terms + 1)
        return sparse.csr_array((self.roots.transpose(1, 0, 2).flatten(), columns, starts), (n_kinds * n_terms, n))


def _with_slopes(term: Term, moving: ca.SX) -> ca.SX:
    """Give a term's value, and then each kind of its slopes by `moving`."""
    value = ca.SX(term.residual if term.cost is None else term.cost)
    quantities = ca.vertcat(value, *(quantity for _, quantity in term.information))
    # Forward differentiation keeps a NaN in a branch that is not taken out of the slopes.
    slopes = ca.jacobian(quantities, moving, {"allow_reverse": False})
    weights = ca.vertcat(ca.SX(1), *(ca.sqrt(ca.SX(weight)) for weight, _ in term.information))
    return ca.densify(ca.vertcat(value, ca.vec((ca.diag(weights) @ slopes).T)))


def _side_by_side(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


def shot_term(f: Maths, observable: Observable, y: Any, side: int, arguments: Sequence[Any]) -> Term:
    """Give -2 log likelihood of a measurement or, where the model states no noise, the square of its residual."""
    if observable.states_noise:
        return likelihood_term(f, observable.noise, y, side, arguments, 0.0)
    return square_term(f, observable.noise, y, side, *arguments)  # type: ignore[arg-type]


class _Formula:
    """One observable's term with its slopes, as CasADi `outputs`. `term_of(y, arguments, variance, for_errors)`.

    Its `symbols` are what it has slopes by (the `states`, the observable's delays and the `parameters`), then the
    `inputs`, the time, the measured value, the variance of a column that states no noise, and `for_errors`.
    """

    def __init__(self, model: Model, observable: Observable, term_of: Callable[..., Term]) -> None:
        system = system_of(model)
        y, variance, for_errors = ca.SX.sym("given", 3).elements()
        arguments = system.symbolic([observable.expression, *observable.arguments]).elements()
        term = term_of(y, arguments, variance, for_errors)
        self.is_square = term.cost is None
        self.n_kinds = 1 + len(term.information)
        self.states = np.flatnonzero([name in observable.names for name in model.state_names])
        self.parameters = np.flatnonzero([name in observable.names for name in model.parameter_names])
        self.inputs = [k for k, signal in enumerate(model.inputs) if signal.name in observable.names]
        moving = ca.vertcat(
            *(system.x[k] for k in self.states.tolist()),
            system.symbolic(observable.delays),
            *(system.p[k] for k in self.parameters.tolist()),
        )
        self.n_moving = moving.numel()
        self.symbols = ca.vertcat(moving, *(system.u[k] for k in self.inputs), system.t, y, variance, for_errors)
        self.outputs = _with_slopes(term, moving)

    @cached_property
    def on_arrays(self) -> ArrayFunction:
        return ArrayFunction(self.symbols, self.outputs)


@lru_cache(maxsize=8)
def _formulas_of(model: Model) -> dict[Hashable, _Formula]:
    """Give the store of a model's formulas, which all of its tasks share. It holds no work space."""
    return {}


def _formula(task: Task, observable: Observable, side: int, for_shots: bool) -> _Formula:
    def term_of(y: Any, arguments: Sequence[Any], variance: Any, for_errors: Any) -> Term:
        if for_shots:
            return shot_term(CASADI, observable, y, side, arguments)
        return measurement_term(CASADI, task, observable, y, side, arguments, variance, for_errors)

    # This is all that a measurement's term takes from the task.
    form = None if for_shots else (task.approximate, task.knows_noise(observable))
    key = observable.column, side, form
    formulas = _formulas_of(task.model)
    if key not in formulas:
        formulas[key] = _Formula(task.model, observable, term_of)
    return formulas[key]


def rows_by_side(task: Task, observable: Observable, chosen: Array) -> dict[int, Array]:
    """Sort the rows that are `chosen` by the side of its value that a measurement lies on."""
    sides = task.dataset.sides(observable.column)
    return {side: np.flatnonzero(chosen & (sides == side)) for side in np.unique(sides[chosen]).tolist()}


class MeasurementTerms:
    """Some `rows` of one column that lie on one `side` of their values. `places` has each unknown's column.

    The terms are `shot_term` if they are `for_shots`, and else `measurement_term`.
    """

    def __init__(
        self, task: Task, observable: Observable, side: int, rows: Array, places: Array, for_shots: bool
    ) -> None:
        self.observable = observable
        self._rows = rows
        self._formula = formula = _formula(task, observable, side, for_shots)
        self._unknowns = task.row_slots[rows][:, formula.parameters]
        self._own_columns = places[self._unknowns]
        self._state_entries = rows[:, None], formula.states
        self._first_parameter = formula.n_moving - len(formula.parameters)
        self._table, self._run = on_rows(formula.symbols, formula.outputs, len(rows))
        names = [task.model.inputs[k].name for k in formula.inputs]
        inputs = [np.concatenate([experiment.input_by_row(name) for experiment in task.experiments]) for name in names]
        given = np.column_stack([*inputs, task.dataset.times, task.dataset.column(observable.column)])
        self._table[:, formula.n_moving : -2] = given[rows]

    def set_noise(self, variance: float, for_errors: bool) -> None:
        """Set the variance of a column that states no noise, and whether the curvature is for error bars."""
        self._table[:, -2:] = variance, for_errors

    def evaluate(self, samples: Samples, unknowns: Array, with_slopes: bool) -> Terms:
        formula = self._formula
        n_states = len(formula.states)
        delayed = [samples.delayed[node] for node in self.observable.delays]
        self._table[:, :n_states] = samples.states[self._state_entries]
        for k, own in enumerate(delayed, n_states):
            self._table[:, k] = own.values[self._rows]
        if len(formula.parameters):
            self._table[:, self._first_parameter : formula.n_moving] = unknowns[self._unknowns]
        found = self._run()
        values = found[:, 0].copy()
        if not with_slopes:
            return Terms(formula.is_square, values, np.empty((len(values), 1, 0)), self._own_columns[:, :0])
        assert samples.columns is not None
        partial = self._finite(found[:, 1:]).reshape(len(values), formula.n_kinds, formula.n_moving)
        slopes = [partial[:, :, :n_states] @ samples.slopes[self._state_entries]]
        columns = [samples.columns.take(self._rows, axis=0)]
        for k, own in enumerate(delayed, n_states):
            slopes.append(partial[:, :, k, None] * own.slopes[self._rows, None])
            columns.append(own.columns[self._rows])
        if len(formula.parameters):
            slopes.append(partial[:, :, self._first_parameter :])
            columns.append(self._own_columns)
        return Terms(formula.is_square, values, _side_by_side(slopes), _side_by_side(columns))

    def _finite(self, slopes: Array) -> Array:
        """Work slopes that are not finite out again, with zero times anything as zero. Drop those that stay so."""
        if math.isfinite(slopes.sum()):
            return slopes
        rows = np.flatnonzero(~np.isfinite(slopes).all(axis=1))
        again = self._formula.on_arrays(list(self._table[rows].T), zero_wins=True)[1:]
        for k, slope in enumerate(again):
            slopes[rows, k] = slope
        return np.nan_to_num(slopes, posinf=0, neginf=0)


@lru_cache(maxsize=1024)
def _prior_formula(prior: Prior) -> tuple[bool, ca.Function]:
    """Say whether a prior is a square, and give f(value, for_errors): its term, that one's slope, and one root."""
    value, for_errors = ca.SX.sym("given", 2).elements()
    term = prior_term(CASADI, prior, value, for_errors)
    found = _with_slopes(term, value)
    root = ca.SX(0) if term.cost is None else ca.norm_2(found[2:])
    return term.cost is None, ca.Function("prior", [value, for_errors], [ca.vertcat(found[:2], root)])


class PriorTerms:
    """The priors of a task, as one function. `places` has each unknown's column."""

    def __init__(self, task: Task, places: Array) -> None:
        self._unknowns = np.array(list(task.priors), int)
        self._columns = places[self._unknowns, None]
        formulas = [_prior_formula(prior) for prior in task.priors.values()]
        self._is_square = np.array([is_square for is_square, _ in formulas], bool)
        if formulas:
            symbols = ca.SX.sym("given", len(formulas) + 1)
            outputs = [function(symbols[k], symbols[-1]) for k, (_, function) in enumerate(formulas)]
            self._table, self._run = on_rows(symbols, ca.vertcat(*outputs), 1)

    def evaluate(self, unknowns: Array, for_errors: bool = False) -> list[Terms]:
        """Give the priors that are squares and those that are not, as far as there are any."""
        if not len(self._unknowns):
            return []
        self._table[0, :-1] = unknowns[self._unknowns]
        self._table[0, -1] = for_errors
        found = self._run().reshape(-1, 3)
        terms = []
        for is_square, n_kinds in (True, 1), (False, 2):
            chosen = self._is_square == is_square
            if chosen.any():
                slopes = np.nan_to_num(found[chosen, 1 : 1 + n_kinds, None], posinf=0, neginf=0)
                terms.append(Terms(is_square, found[chosen, 0], slopes, self._columns[chosen]))
        return terms
