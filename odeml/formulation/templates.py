"""Pyomo components that hold one template for many rows, and expand it only when someone looks.

Pyomo's own templated components need process-wide switches, fail in `value()` and the NL writer, and
forget their template once they are read. These behave as plain components everywhere, and keep the
template, which the compiler reads through `template_expr()`, until they are assigned to.
"""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo.core import Constraint, Expression, SetOf, Var, quicksum
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.core.expr.template_expr import (
    IndexTemplate,
    NPV_Numeric_GetItemExpression,
    Numeric_GetItemExpression,
    TemplateSumExpression,
)

from odeml.basics.vectorized import Array


def item(component: Any, *key: Any) -> Any:
    """Return `component[key]`, without the exception that Pyomo raises and catches to notice a template."""
    if type(key[0]) is int:
        return component[key]
    node = Numeric_GetItemExpression if component.ctype is Var else NPV_Numeric_GetItemExpression
    return node((component, *key))


class Scored(UnaryFunctionExpression):
    """A term of a cost that carries its Fisher `information` for the compiler. It stands only in templates."""

    __slots__ = ("information",)

    def __init__(self, cost: Any, information: Any) -> None:
        super().__init__((cost,), "scored", float)
        self.information = information


# For a variable component's id and the last part of a key, that part in each of the copies of a term.
Replacements = dict[tuple[int, Any], list[Any]]


class Renamed(UnaryFunctionExpression):
    """One of several copies of a term, with other variables. The compiler lowers the term once for all of them.

    The `replacements` cover all of the term's variables, and keep them distinct. It stands only in templates, and
    nothing beside it holds a variable.
    """

    __slots__ = ("copy_number", "replacements")

    def __init__(self, term: Any, replacements: Replacements, copy_number: int) -> None:
        super().__init__((term,), "renamed", float)
        self.replacements = replacements
        self.copy_number = copy_number


class Chosen(UnaryFunctionExpression):
    """A variable that differs from row to row, as a parameter of each experiment does. It stands only in templates.

    Where the index is n, it is the member `choices[n]` of `component`, in the component's own order.
    """

    __slots__ = ("choices", "component")

    def __init__(self, index: Any, component: Any, choices: Array) -> None:
        super().__init__((index,), "chosen", float)
        self.component = component
        self.choices = choices


class Rows:
    """Integer indices that share a template. `index` stands for all of them; a single one is itself."""

    def __init__(self, members: Sequence[int]) -> None:
        if members[-1] - members[0] == len(members) - 1:
            members = range(members[0], members[-1] + 1)
        self.members = members
        self.positions = slice(members.start, members.stop, members.step) if isinstance(members, range) else members
        if len(members) == 1:
            self.index = members[0]
        else:
            self.index = IndexTemplate(SetOf(members), 0, 1)


@dataclass(frozen=True)
class Family:
    """`rule(n)` for each n of `rows`; the rule takes a number or a template.

    A cost squares it, or else it is `Scored`. A `shortcut` stands for `rule(rows.index)` where the compiler reads it.
    """

    rows: Rows
    rule: Callable[[Any], Any]
    squared: bool = True
    shortcut: Any = None

    @cached_property
    def term(self) -> Any:
        return self.rule(self.rows.index) if self.shortcut is None else self.shortcut

    def _summed(self, term: Any) -> Any:
        return term if len(self.rows.members) == 1 else TemplateSumExpression((term,), [(self.rows.index,)])

    @property
    def template(self) -> Any:
        """Return the sum of the rows."""
        return self._summed(self.term)

    @property
    def template_of_cost(self) -> Any:
        return self._summed(self.term**2 if self.squared else self.term)

    def cost(self, n: int) -> Any:
        return self.rule(n) ** 2 if self.squared else self.rule(n).arg(0)


def alike_families(rows: Rows, rules: Sequence[Callable[[Any], Any]], replacements: Replacements) -> list[Family]:
    """Make the families of rules that differ only by `replacements`. Only the first is written out."""
    term = rules[0](rows.index)
    return [Family(rows, rule, shortcut=Renamed(term, replacements, k)) for k, rule in enumerate(rules)]


class _Deferred:
    def __init__(self, template: Any, expand: Callable[..., Any]) -> None:
        self.template, self.expand = template, expand

    @cached_property
    def expanded(self) -> Any:
        return self.expand()


def _deferring(slot: Any, expand: Callable[[Any, _Deferred], Any]) -> tuple[property, Callable[[Any], Any]]:
    """Return a property to stand over the slot in which Pyomo keeps an expression, and `template_expr`."""

    def read(self: Any) -> Any:
        held = slot.__get__(self)
        return expand(self, held) if isinstance(held, _Deferred) else held

    def template_expr(self: Any) -> Any:
        held = slot.__get__(self)
        return held.template if isinstance(held, _Deferred) else None

    return property(read, slot.__set__), template_expr


class _DeferredExpression(ExpressionData):
    __slots__ = ()
    _arg, template_expr = _deferring(ExpressionData._arg, lambda _, held: held.expanded)


class _DeferredConstraint(ConstraintData):
    __slots__ = ()
    _expr, template_expr = _deferring(ConstraintData._expr, lambda self, held: held.expand(self.index()[0]))


def set_cost(named: Any, parts: Sequence[tuple[Any, Family]]) -> None:
    """Make an Expression the sum, over (weight, family), of the weight times the family's cost."""

    def expand() -> Any:
        return quicksum(w * quicksum(map(family.cost, family.rows.members)) for w, family in parts)

    template = quicksum(weight * family.template_of_cost for weight, family in parts)
    named.__class__ = _DeferredExpression
    named._arg = _Deferred((template, ()), expand)


class EquationTable(Mapping[Any, Any]):
    """A Constraint's members, which become objects when someone looks. Until then, the compiler reads `templates`."""

    def __init__(self, constraint: Any, families: Sequence[tuple[str, Family]]) -> None:
        self._constraint = constraint
        self._families = families
        self._members: dict[Any, Any] | None = None

    def templates(self) -> list[tuple[Any, Any, Sequence[int]]] | None:
        """Give each family's equation, its index and its rows; or None if a member may have been changed."""
        if self._members is not None:
            return None
        return [(family.term == 0, family.rows.index, family.rows.members) for _, family in self._families]

    def _made(self) -> dict[Any, Any]:
        if self._members is None:
            self._members = {}
            for name, family in self._families:
                self._members.update(_equations(self._constraint, name, family))
        return self._members

    def __getitem__(self, key: Any) -> Any:
        return self._made()[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._made())

    def __len__(self) -> int:
        return sum(len(family.rows.members) for _, family in self._families)


def set_equations(constraint: Any, families: Sequence[tuple[str, Family]]) -> None:
    """Make `constraint[n, name]` say rule(n) == 0, for each row n of each of the named families."""
    constraint._data = EquationTable(constraint, families)


def _equations(constraint: Any, name: str, family: Family) -> Iterator[tuple[Any, Any]]:
    template = family.term == 0, (family.rows.index, name)
    deferred = _Deferred(template, lambda n: family.rule(n) == 0)
    owner = weakref.ref(constraint)
    for n in family.rows.members:
        member = _DeferredConstraint.__new__(_DeferredConstraint)
        member._component, member._index, member._active, member._expr = owner, (n, name), True, deferred
        yield (n, name), member


def plain_copy(model: Any) -> Any:
    """Return a copy with everything expanded, made of Pyomo's own classes."""
    copy = model.clone()
    for member in copy.component_data_objects((Expression, Constraint)):
        if isinstance(member, _DeferredExpression | _DeferredConstraint):
            member.__class__ = type(member).__mro__[1]
    return copy
