"""One Pyomo expression, over all rows of its index set, to a Batch: a shape and its leaves.

Whatever holds no variable is folded into a data leaf, numbers too, so that equations that differ only
in their numbers and indices have the same shape and share one kernel.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Param, Var, value
from pyomo.core import expr as nodes
from pyomo.core.expr.template_expr import GetItemExpression, IndexTemplate, TemplateSumExpression

from odeml.basics.functions import ELEMENTARY, OPERATIONS
from odeml.basics.vectorized import Array, numpy_primitives
from odeml.compiler.keys import GridKeys, KeyTable, is_reference, keys_of
from odeml.compiler.variables import Variables
from odeml.errors import OdemlError

# Where a variable leaf stands in the vector of unknowns, row by row.
Place = int | range | Array
# Steps ("var", leaf), ("data", leaf), ("number", value) or (operation, *earlier steps); the last is the result.
# That may be ("slope", quantity, weight); see `slope_batch`.
Shape = tuple[tuple[Any, ...], ...]
Indices = dict[int, Array]  # the values of each IndexTemplate, by its id


class NestedTemplate(Exception):
    """A template sum inside another expression; the caller falls back on the expanded form."""


@dataclass(slots=True)
class Data:
    """A value free of variables. If it rests on a mutable Param, `recompute` gives its present value."""

    value: Any
    recompute: Callable[[], Any] | None = None

    def now(self) -> Any:
        return self.value if self.recompute is None else self.recompute()


def combine(function: Callable[..., Any], arguments: Sequence[Data]) -> Data:
    values = [argument.value for argument in arguments]
    mutable = [(k, argument.recompute) for k, argument in enumerate(arguments) if argument.recompute]

    def compute() -> Any:
        for k, recompute in mutable:
            values[k] = recompute()
        return function(*values)

    return Data(function(*values), compute if mutable else None)


@dataclass
class Batch:
    """`label` says where in the Pyomo model the rows came from."""

    n_rows: int
    label: Any = None
    shape: Shape = ()
    places: list[Place] = field(default_factory=list)
    data: list[Data] = field(default_factory=list)
    is_shape: bool = False  # a row of information on a noise's size or shape, not on its location


_ON_NUMBERS = {name: partial(operation.apply, numpy_primitives) for name, operation in OPERATIONS.items()}
_BY_CLASS = (
    (nodes.SumExpression, "+"),
    (nodes.ProductExpression, "*"),
    (nodes.DivisionExpression, "/"),
    (nodes.PowExpression, "^"),
    (nodes.NegationExpression, "negate"),
    (nodes.Expr_ifExpression, "if"),
    (nodes.EqualityExpression, "=="),
    (nodes.numeric_expr.MinExpression, "min"),
    (nodes.numeric_expr.MaxExpression, "max"),
)


@cache
def _operation_of_class(cls: Any) -> str | None:
    return next((name for base, name in _BY_CLASS if issubclass(cls, base)), None)


def _operation(node: Any) -> str:
    """Name an operation that its class does not tell."""
    if isinstance(node, nodes.InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in ELEMENTARY:
        return node.getname()
    if isinstance(node, TemplateSumExpression):
        raise NestedTemplate
    raise OdemlError(f"odeml cannot differentiate '{node.getname()}' in the Pyomo model")


def _is_plain(named: Any) -> bool:
    """Say whether a named expression can be read without expanding a template."""
    return not hasattr(named, "template_expr")


def set_rows(indices: Sequence[Any], members: Any) -> tuple[int, Indices]:
    """Return the number of members, and the values that the IndexTemplates among `indices` take over them."""
    members = list(members)
    columns = list(zip(*members)) if members and isinstance(members[0], tuple) else [members]
    pairs = zip(indices, columns)
    return len(members), {id(index): np.array(column) for index, column in pairs if isinstance(index, IndexTemplate)}


def sum_rows(node: Any) -> tuple[int, Indices]:
    groups = node.template_iters()
    if len(groups) > 1:
        raise NestedTemplate
    members = groups[0][0]._set
    if isinstance(span := getattr(members, "_ref", None), range):
        return len(span), {id(groups[0][0]): np.arange(span.start, span.stop, span.step)}
    return set_rows(groups[0], members)


def compact(positions: Any) -> Place:
    if type(positions) is not np.ndarray or not positions.ndim:
        return int(positions)
    first, step = int(positions[0]), int(positions[1] - positions[0]) if len(positions) > 1 else 0
    if step < 0 or (positions[1:] - positions[:-1] != step).any():
        return positions
    return range(first, int(positions[-1]) + 1, step) if step else first


class Lowering:
    """Lowers expressions of one model. Given `x`, variables count as data, so that all is evaluated."""

    def __init__(self, variables: Variables, x: Array | None = None) -> None:
        self.variables = variables
        self._known = None if x is None else variables.to_natural(x)
        self._any_log = variables.is_log.any()
        self._params: dict[int, tuple[KeyTable | GridKeys, Array]] = {}

    def batch(self, n_rows: int, indices: Indices, label: Any, expression: Any, factor: Data | None = None) -> Batch:
        """Return the batch of `expression`, multiplied by `factor`."""
        self._begin(Batch(n_rows, label), indices)
        result = self._step_of(self._visit(expression))
        if factor is not None:
            self._emit("*", result, self._step_of(factor))
        elif result != len(self._steps) - 1:
            self._emit("+", result)
        self._batch.shape = tuple(self._steps)
        return self._batch

    def slope_batch(
        self, n_rows: int, indices: Indices, label: Any, weight: Any, quantity: Any, factor: Data
    ) -> Batch | None:
        """Return rows that are zero, with the slope of `quantity` times the root of `weight` and of `factor`.

        They add to J'J and to nothing else. There are none if the quantity holds no variable.
        """
        self._begin(Batch(n_rows, label), indices)
        if isinstance(moving := self._visit(quantity), Data):
            return None
        self._emit("slope", moving, self._emit("*", self._step_of(self._visit(weight)), self._step_of(factor)))
        self._batch.shape = tuple(self._steps)
        return self._batch

    def data(self, expression: Any, indices: Indices) -> Data | None:
        """Return the value of `expression`, or None if it holds a variable."""
        while type(expression) not in native_types and expression.is_named_expression_type() and _is_plain(expression):
            expression = expression.expr
        if self._known is None and type(expression) not in native_types and expression.is_potentially_variable():
            return None
        self._begin(Batch(0), indices)
        result = self._visit(expression)
        return result if isinstance(result, Data) else None

    @np.errstate(all="ignore")
    def evaluate(self, expression: Any) -> Array:
        """Return the value of an expression, or of each term of a template sum."""
        n_rows, indices = 1, Indices()
        if isinstance(expression, TemplateSumExpression):
            n_rows, indices = sum_rows(expression)
            expression = expression.template_args()[0]
        result = self.data(expression, indices)
        assert result is not None, "evaluating needs the values of the variables"
        return np.broadcast_to(result.value, n_rows)

    def _begin(self, batch: Batch, indices: Indices) -> None:
        self._batch, self._indices = batch, indices
        self._steps: list[tuple[Any, ...]] = []
        self._seen: dict[int, int | Data] = {}
        self._leaves: dict[Any, int] = {}

    def _emit(self, *step: Any) -> int:
        self._steps.append(step)
        return len(self._steps) - 1

    def _step_of(self, result: int | Data) -> int:
        if not isinstance(result, Data):
            return result
        self._batch.data.append(result)
        return self._emit("data", len(self._batch.data) - 1)

    def _visit(self, node: Any) -> int | Data:
        if type(node) in native_types:
            return Data(node if isinstance(node, str) else np.float64(node))
        if (found := self._seen.get(id(node))) is None:
            found = self._seen[id(node)] = self._operator(node) if node.is_expression_type() else self._leaf(node)
        return found

    def _leaf(self, node: Any) -> int | Data:
        if isinstance(node, IndexTemplate):
            return Data(self._indices[id(node)])
        if node.is_variable_type():
            return self._variable(self.variables.position(node))
        return Data(np.float64(value(node)), None if node.is_constant() else lambda: np.float64(value(node)))

    def _operator(self, node: Any) -> int | Data:
        if (name := _operation_of_class(node.__class__)) is None:
            if isinstance(node, GetItemExpression):
                return self._item(node)
            if node.is_named_expression_type() or hasattr(type(node), "information"):
                return self._visit(node.arg(0))
            name = _operation(node)
        arguments: list[Any] = list(map(self._visit, node.args))
        if int not in map(type, arguments):
            return combine(_ON_NUMBERS[name], arguments)
        last = arguments[-1]
        if name == "^" and isinstance(last, Data) and last.recompute is None and np.ndim(last.value) == 0:
            # A known exponent is part of the shape: x^2 is then a product, defined for negative x too.
            arguments[-1] = self._emit("number", float(last.value))
        return self._emit(name, *map(self._step_of, arguments))

    def _item(self, node: Any) -> int | Data:
        component, *parts = node.args
        key = [part.value for part in map(self._visit, parts) if isinstance(part, Data)]
        kind = getattr(component, "ctype", None) if not component.is_expression_type() else None
        if kind is Var and not is_reference(component):
            return self._variable(self.variables.find(component, key))
        if kind is not Param:
            raise NestedTemplate
        if component.mutable:
            return combine(lambda _: self._param(component, key, fresh=True), [Data(None, lambda: None)])
        return Data(self._param(component, key))

    def _param(self, component: Any, key: list[Any], fresh: bool = False) -> Any:
        if fresh or id(component) not in self._params:
            values = component.extract_values() if fresh or component._default is not None else component._data
            numbers = values.array.ravel() if hasattr(values, "array") else np.array(list(values.values()))
            self._params[id(component)] = keys_of(component.name, values), numbers
        table, numbers = self._params[id(component)]
        return numbers[table.find(key)]

    def _variable(self, positions: Any) -> int | Data:
        if self._known is not None:
            return Data(self._known[positions])
        place = compact(positions)
        identity = place.tobytes() if isinstance(place, np.ndarray) else place
        if identity not in self._leaves:
            self._batch.places.append(place)
            step = self._emit("var", len(self._batch.places) - 1)
            if self._any_log and (is_log := self.variables.is_log[positions]).any():
                if not is_log.all():
                    raise NestedTemplate
                step = self._emit("exp", step)
            self._leaves[identity] = step
        return self._leaves[identity]


def scaled(factor: Data, by: Data, divide: bool = False) -> Data:
    return combine(operator.truediv if divide else operator.mul, [factor, by])
