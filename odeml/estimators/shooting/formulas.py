"""What a measurement or a prior adds to a cost, as a formula with its slopes for the native scoring."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca

from odeml.dynamics.system import CASADI, system_of
from odeml.language.expressions import Delayed
from odeml.language.model import Model, Observable
from odeml.likelihood.prior import Prior
from odeml.likelihood.special import Maths
from odeml.likelihood.terms import Term, likelihood_term, prior_term, square_term
from odeml.native.formula import Formula, slopes_of
from odeml.problem.rows import measurement_term
from odeml.problem.task import Task


@dataclass(frozen=True)
class TermFormula:
    """A term that `is_square` of its value or is its value, with `n_kinds` of slopes as in `Terms`.

    It has slopes by the `sampled` values, which are states or delayed ones, and by the `parameters`. After those it
    reads the `inputs`, the time, the measured value, the variance of a column that states no noise, and `for_errors`.
    """

    formula: Formula
    is_square: bool
    n_kinds: int
    sampled: Sequence[int] = ()
    parameters: Sequence[int] = (0,)
    inputs: Sequence[int] = ()


def shot_term(f: Maths, observable: Observable, y: Any, side: int, arguments: Sequence[Any]) -> Term:
    """Give -2 log likelihood of a measurement or, where the model states no noise, the square of its residual."""
    if observable.states_noise:
        return likelihood_term(f, observable.noise, y, side, arguments, 0.0)
    return square_term(f, observable.noise, y, side, *arguments)  # type: ignore[arg-type]


def _with_slopes(term: Term, moving: ca.SX, given: ca.SX) -> tuple[Formula, bool, int]:
    """Give a term's formula, whether it is a square, and the number of kinds of its slopes by `moving`."""
    value = ca.SX(term.residual if term.cost is None else term.cost)
    quantities = ca.vertcat(value, *(quantity for _, quantity in term.information))
    weights = ca.vertcat(ca.SX(1), *(ca.sqrt(ca.SX(weight)) for weight, _ in term.information))
    slopes = ca.diag(weights) @ slopes_of(quantities, moving)
    return Formula(ca.vertcat(moving, given), value, slopes), term.cost is None, quantities.numel()


def _of_observable(model: Model, observable: Observable, term_of: Callable[..., Term]) -> TermFormula:
    """`term_of(y, arguments, variance, for_errors)` gives the term."""
    system = system_of(model)
    given = ca.SX.sym("given", 3)
    y, variance, for_errors = given.elements()
    arguments = system.symbolic([observable.expression, *observable.arguments]).elements()
    states = [k for k, name in enumerate(model.state_names) if name in observable.names]
    parameters = [k for k, name in enumerate(model.parameter_names) if name in observable.names]
    inputs = [k for k, signal in enumerate(model.inputs) if signal.name in observable.names]
    delays: Sequence[Delayed] = observable.delays
    moving = ca.vertcat(*(system.x[k] for k in states), system.symbolic(delays), *(system.p[k] for k in parameters))
    others = ca.vertcat(*(system.u[k] for k in inputs), system.t, given)
    sampled = states + [len(model.states) + model.observed_delays.index(delay) for delay in delays]
    term = term_of(y, arguments, variance, for_errors)
    return TermFormula(*_with_slopes(term, moving, others), sampled, parameters, inputs)


@lru_cache(maxsize=8)
def _formulas_of(model: Model) -> dict[Hashable, TermFormula]:
    """Give the store of a model's formulas, which all of its tasks share. It holds no work space."""
    return {}


def measurement_formula(task: Task, observable: Observable, side: int, for_shots: bool) -> TermFormula:
    """Give `shot_term` if it is `for_shots`, and else `measurement_term`."""

    def term_of(y: Any, arguments: Sequence[Any], variance: Any, for_errors: Any) -> Term:
        if for_shots:
            return shot_term(CASADI, observable, y, side, arguments)
        return measurement_term(CASADI, task, observable, y, side, arguments, variance, for_errors)

    # This is all that a measurement's term takes from the task.
    form = None if for_shots else (task.approximate, task.knows_noise(observable))
    key = observable.column, side, form
    formulas = _formulas_of(task.model)
    if key not in formulas:
        formulas[key] = _of_observable(task.model, observable, term_of)
    return formulas[key]


@lru_cache(maxsize=1024)
def prior_formula(prior: Prior) -> TermFormula:
    """Give a prior's term. Of what follows its parameter, it reads only `for_errors`."""
    value = ca.SX.sym("value")
    given = ca.SX.sym("given", 4)
    return TermFormula(*_with_slopes(prior_term(CASADI, prior, value, given[-1]), value, given))
