"""Takes a Pyomo model apart: the objective into squares and other terms, the constraints into batches.

A component that offers `template_expr()` is read in that form, and is never expanded by reading it.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Constraint, Objective, maximize
from pyomo.core import expr as nodes
from pyomo.core.expr.template_expr import TemplateSumExpression

from odeml.compiler.batches import Batch
from odeml.compiler.data import Data, combine, scaled
from odeml.compiler.lowering import Lowering
from odeml.compiler.rows import Indices, NestedTemplate
from odeml.errors import OdemlError


@dataclass
class Condition:
    """lower <= batch <= upper."""

    batch: Batch
    lower: Any
    upper: Any


@dataclass
class Terms:
    """The objective is the sum of all `squares`, squared, and of all `scored` and `others`.

    A scored term has put its Fisher information among the squares, as rows that are zero but have a slope.

    `definitions` repeats those constraints that set a band variable (by position) to a function of the
    border: a least-squares solver can substitute them.
    """

    squares: list[Batch] = field(default_factory=list)
    scored: list[Batch] = field(default_factory=list)
    scored_weights: list[tuple[int, Data]] = field(default_factory=list)  # with the number of rows
    others: list[Batch] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)
    definitions: dict[int, Batch] = field(default_factory=dict)


def _template(component: Any) -> Any:
    return component.template_expr() if hasattr(component, "template_expr") else None


def read_terms(model: Any, lowering: Lowering) -> Terms:
    terms = Terms()
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) != 1:
        raise OdemlError(f"the Pyomo model must have one active objective, but has {len(objectives)}")
    sense = Data(np.float64(-1.0 if objectives[0].sense == maximize else 1.0))
    _add_named(terms, lowering, objectives[0], sense)
    for constraint in model.component_objects(Constraint, active=True):
        if (conditions := _from_table(lowering, constraint)) is None:
            _add_constraint(terms, lowering, constraint)
        else:
            terms.conditions += conditions
    return terms


def _add_named(terms: Terms, lowering: Lowering, named: Any, weight: Data) -> None:
    if template := _template(named):
        n_squares, n_scored, n_others = len(terms.squares), len(terms.scored), len(terms.others)
        try:
            return _add_term(terms, lowering, template[0], weight, named, 1, {})
        except NestedTemplate:
            del (
                terms.squares[n_squares:],
                terms.scored[n_scored:],
                terms.scored_weights[n_scored:],
                terms.others[n_others:],
            )
    return _add_term(terms, lowering, named.expr, weight, named, 1, {})


def _add_term(
    terms: Terms, lowering: Lowering, node: Any, weight: Data, label: Any, n_rows: int, indices: Indices
) -> None:
    def descend(part: Any, factor: Data) -> None:
        _add_term(terms, lowering, part, factor, label, n_rows, indices)

    if type(node) in native_types:
        if node != 0:
            terms.others.append(lowering.batch(n_rows, indices, label, node, weight))
    elif node.is_named_expression_type() and not indices:
        _add_named(terms, lowering, node, weight)
    elif isinstance(node, TemplateSumExpression):
        if indices:
            raise NestedTemplate
        if node.nargs():
            _add_term(terms, lowering, node.template_args()[0], weight, label, *lowering.rows.of_sum(node))
    elif hasattr(type(node), "information") and (weight.value >= 0).all():
        terms.scored.append(lowering.batch(n_rows, indices, label, node.arg(0), weight))
        terms.scored_weights.append((n_rows, weight))
        for k, pair in enumerate(node.information):
            if batch := lowering.slope_batch(n_rows, indices, label, pair[0], pair[1], weight):
                terms.squares.append(replace(batch, is_shape=k > 0))
    elif isinstance(node, nodes.SumExpression):
        for part in node.args:
            descend(part, weight)
    elif isinstance(node, nodes.ProductExpression) and (factor := lowering.data(node.arg(0), indices)):
        descend(node.arg(1), scaled(weight, factor))
    elif isinstance(node, nodes.ProductExpression | nodes.DivisionExpression) and (
        factor := lowering.data(node.arg(1), indices)
    ):
        descend(node.arg(0), scaled(weight, factor, isinstance(node, nodes.DivisionExpression)))
    elif _is_square(node) and (weight.value >= 0).all():
        terms.squares.append(lowering.batch(n_rows, indices, label, node.arg(0), combine(np.sqrt, [weight])))
    else:
        terms.others.append(lowering.batch(n_rows, indices, label, node, weight))


def _is_square(node: Any) -> bool:
    return isinstance(node, nodes.PowExpression) and type(node.arg(1)) in native_types and node.arg(1) == 2


def _from_table(lowering: Lowering, constraint: Any) -> list[Condition] | None:
    """Read a constraint without making its members, if it offers `templates()` that can be read whole."""
    templates = constraint._data.templates() if hasattr(constraint._data, "templates") else None
    if templates is None:
        return None
    try:
        return [
            _condition(lowering, relation, constraint, *lowering.rows.of_members([index], members))
            for relation, index, members in templates
        ]
    except NestedTemplate:
        return None


def _add_constraint(terms: Terms, lowering: Lowering, constraint: Any) -> None:
    templates: dict[int, Any] = {}
    members: dict[int, list[Any]] = defaultdict(list)
    plain = []
    for member in constraint.values():
        if not member.active:
            continue
        if template := _template(member):
            templates[id(template)] = template
            members[id(template)].append(member)
        else:
            plain.append(member)
    for key, (relation, indices) in templates.items():
        try:
            rows = lowering.rows.of_members(indices, (member.index() for member in members[key]))
            terms.conditions.append(_condition(lowering, relation, members[key][0], *rows))
        except NestedTemplate:
            plain += members[key]
    for member in plain:
        terms.conditions.append(_condition(lowering, member.expr, member, 1, {}))
        if isinstance(member.expr, nodes.EqualityExpression):
            _add_definition(terms, lowering, member, *member.expr.args)


def _condition(lowering: Lowering, relation: Any, label: Any, n_rows: int, indices: Indices) -> Condition:
    limits = [lowering.data(side, indices) if side is not None else None for side in relation.args]
    if isinstance(relation, nodes.RangedExpression):
        if any(limit is None and side is not None for limit, side in zip(limits[::2], relation.args[::2])):
            raise OdemlError(f"the limits of the constraint {label.name} hold variables; write two constraints")
        body = relation.arg(1)
        lower, upper = limits[0].value if limits[0] else -np.inf, limits[2].value if limits[2] else np.inf
    else:
        left, right = relation.args
        if limits[1]:
            body, lower, upper = left, -np.inf, limits[1].value
        elif limits[0]:
            body, lower, upper = right, limits[0].value, np.inf
        else:
            body, lower, upper = left - right, -np.inf, 0.0
        if isinstance(relation, nodes.EqualityExpression):
            lower = upper = upper if limits[1] or not limits[0] else lower
    return Condition(lowering.batch(n_rows, indices, label, body), lower, upper)


def _add_definition(terms: Terms, lowering: Lowering, label: Any, target: Any, formula: Any) -> None:
    if type(target) in native_types or not target.is_variable_type():
        return
    variables = lowering.variables
    position = variables.position(target)
    free = not (variables.fixed[position] or variables.is_log[position] or target.has_lb() or target.has_ub())
    if free and position < variables.n_band and position not in terms.definitions:
        batch = lowering.batch(1, {}, label, formula)
        if all(isinstance(place, int) and place >= variables.n_band for place in batch.places):
            terms.definitions[position] = batch
