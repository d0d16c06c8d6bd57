"""One Pyomo expression, over all rows of its index set, to a Batch: a shape and its leaves.

Whatever holds no variable is folded into a data leaf, numbers too, so that equations that differ only
in their numbers and indices have the same shape and share one kernel. A term that is marked as a copy of
another, with other variables, is not read at all: it gets the original's steps, and its places moved.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Param, Var, value
from pyomo.core import expr as nodes
from pyomo.core.expr.template_expr import GetItemExpression, IndexTemplate, TemplateSumExpression

from odeml.basics.functions import ELEMENTARY, OPERATIONS
from odeml.basics.vectorized import Array, numpy_primitives
from odeml.compiler.batches import Batch, compact, moved
from odeml.compiler.data import Data, combine, mutable
from odeml.compiler.keys import GridKeys, KeyTable, is_reference, keys_of
from odeml.compiler.rows import Indices, NestedTemplate, RowSets
from odeml.compiler.variables import Variables
from odeml.errors import OdemlError


@dataclass
class _Original:
    """A term that has copies: the step of its `result`, and how far each of its places moves in each copy."""

    steps: list[tuple[Any, ...]]
    result: int
    batch: Batch
    moves: list[list[int]]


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


class Lowering:
    """Lowers expressions of one model. Given `x`, variables count as data, so that all is evaluated."""

    def __init__(self, variables: Variables, x: Array | None = None) -> None:
        self.variables = variables
        self._known = None if x is None else variables.to_natural(x)
        self._any_log = variables.is_log.any()
        self._params: dict[int, tuple[KeyTable | GridKeys, Array]] = {}
        self.rows = RowSets()
        # These are kept by ids, each with the object that the id is of. For each set of rows: the parts that hold no
        # variable, and the terms that have copies. For each list of replacements: their distances.
        self._shared_data: dict[int, tuple[Indices, dict[int, tuple[Any, Data]]]] = {}
        self._originals: dict[tuple[int, int], tuple[Any, _Original | Data]] = {}
        self._known_distances: dict[int, tuple[list[Any], Array]] = {}
        # While a term with copies is lowered: its replacements, and how far each of its leaves moves in each copy.
        self._replacements: dict[tuple[int, Any], list[Any]] | None = None
        self._moves: list[Array] = []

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
            n_rows, indices = self.rows.of_sum(expression)
            expression = expression.template_args()[0]
        result = self.data(expression, indices)
        assert result is not None, "evaluating needs the values of the variables"
        return np.broadcast_to(result.value, n_rows)

    def _begin(self, batch: Batch, indices: Indices) -> None:
        self._batch, self._indices = batch, indices
        self._steps: list[tuple[Any, ...]] = []
        self._seen: dict[int, int | Data] = {}
        self._leaves: dict[Any, int] = {}
        self._rows_id = id(indices) if indices else 0
        self._shared = self._shared_data.setdefault(self._rows_id, (indices, {}))[1]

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
            if id(node) in self._shared:
                return self._shared[id(node)][1]
            found = self._operator(node) if node.is_expression_type() else self._leaf(node)
            if isinstance(found, Data) and not node.is_potentially_variable():
                self._shared[id(node)] = node, found
            else:
                self._seen[id(node)] = found
        return found

    def _leaf(self, node: Any) -> int | Data:
        if isinstance(node, IndexTemplate):
            return Data(self._indices[id(node)])
        if node.is_variable_type():
            key = node._index
            return self._variable(node.parent_component(), key if isinstance(key, tuple) else (key,))
        return Data(np.float64(value(node))) if node.is_constant() else mutable(lambda: np.float64(node()))

    def _operator(self, node: Any) -> int | Data:
        if (name := _operation_of_class(node.__class__)) is None:
            if isinstance(node, GetItemExpression):
                return self._item(node)
            if node.is_named_expression_type() or hasattr(type(node), "information"):
                return self._visit(node.arg(0))
            if hasattr(type(node), "replacements"):
                return self._copy(node)
            if hasattr(type(node), "choices"):
                return self._chosen(node)
            name = _operation(node)
        arguments: list[Any] = list(map(self._visit, node.args))
        if int not in map(type, arguments):
            return combine(_ON_NUMBERS[name], arguments)
        last = arguments[-1]
        if name == "^" and isinstance(last, Data) and last.function is None and np.ndim(last.value) == 0:
            # A known exponent is part of the shape: x^2 is then a product, defined for negative x too.
            arguments[-1] = self._emit("number", float(last.value))
        return self._emit(name, *map(self._step_of, arguments))

    def _copy(self, node: Any) -> int | Data:
        """Lower a renamed copy of a term, by moving the places of the original."""
        key = id(node.arg(0)), self._rows_id
        if key not in self._originals:
            self._originals[key] = node, self._original(node)
        original = self._originals[key][1]
        if isinstance(original, Data):
            return Data(original.value[node.copy_number])
        assert not self._steps, "nothing beside a copy holds a variable"
        self._steps += original.steps
        self._batch.data += original.batch.data
        self._batch.places += map(moved, original.batch.places, original.moves[node.copy_number])
        return original.result

    def _original(self, node: Any) -> _Original | Data:
        """Lower the term that a node copies. If it is evaluated, its value has a row for each copy."""
        inner = copy.copy(self)
        inner._replacements = node.replacements
        inner._moves = []
        inner._begin(Batch(0), self._indices)
        result = inner._visit(node.arg(0))
        if isinstance(result, Data):
            return result
        return _Original(inner._steps, result, inner._batch, np.transpose(inner._moves).tolist())

    def _item(self, node: Any) -> int | Data:
        component, *parts = node.args
        key = [part.value for part in map(self._visit, parts) if isinstance(part, Data)]
        kind = getattr(component, "ctype", None) if not component.is_expression_type() else None
        if kind is Var and not is_reference(component):
            return self._variable(component, key)
        if kind is not Param:
            raise NestedTemplate
        if component.mutable:
            return mutable(lambda: self._param(component, key, fresh=True))
        return Data(self._param(component, key))

    def _param(self, component: Any, key: list[Any], fresh: bool = False) -> Any:
        if fresh or id(component) not in self._params:
            values = component.extract_values() if fresh or component._default is not None else component._data
            numbers = values.array.ravel() if hasattr(values, "array") else np.array(list(values.values()))
            self._params[id(component)] = keys_of(component.name, values), numbers
        table, numbers = self._params[id(component)]
        return numbers[table.find(key)]

    def _variable(self, component: Any, key: Sequence[Any]) -> int | Data:
        distances = None if self._replacements is None else self._distances(component, key)
        return self._variable_at(self.variables.find(component, key), distances)

    def _chosen(self, node: Any) -> int | Data:
        index = self._visit(node.arg(0))
        assert isinstance(index, Data)
        assert self._replacements is None, "a term with copies has the same parameters in all rows"
        return self._variable_at(self.variables.first_of(node.component) + node.choices[index.value.astype(int)], None)

    def _variable_at(self, positions: Any, distances: Array | None) -> int | Data:
        """Lower the variable that has these positions in the rows, and lies at these distances in a term's copies."""
        if self._known is not None:
            if distances is not None:
                positions = positions + distances[:, None]
            return Data(self._known[positions])
        place = compact(positions)
        identity = place.tobytes() if isinstance(place, np.ndarray) else place
        if identity not in self._leaves:
            self._batch.places.append(place)
            step = self._emit("var", len(self._batch.places) - 1)
            if distances is not None:
                self._moves.append(distances)
            if self._any_log:
                everywhere = positions if distances is None else positions + distances[:, None]
                is_log = self.variables.is_log[everywhere]
                if is_log.all():
                    step = self._emit("exp", step)
                elif is_log.any():
                    raise NestedTemplate
            self._leaves[identity] = step
        return self._leaves[identity]

    def _distances(self, component: Any, key: Sequence[Any]) -> Array:
        """Say how far a variable of the original lies from its replacement in each copy. It is the same in all rows."""
        assert self._replacements is not None
        names = self._replacements[id(component), key[-1]]
        if id(names) not in self._known_distances:
            first_row = [np.ravel(part)[0] for part in key[:-1]]
            positions = np.array([self.variables.find(component, (*first_row, name)) for name in names])
            self._known_distances[id(names)] = names, positions - positions[0]
        return self._known_distances[id(names)][1]
