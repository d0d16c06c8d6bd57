"""Checked expressions: arrays, loops, constants and `let` names are already written out.

A `let` that is used twice is one shared node, so every walk remembers the nodes it has seen.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from odeml.basics.functions import OPERATIONS, Primitives

Kind = Literal["state", "parameter", "input", "time", "column", "mode"]


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Symbol:
    kind: Kind
    name: str


@dataclass(frozen=True)
class Delayed:
    """The value of `symbol` at time t - `lag`."""

    symbol: Symbol
    lag: "Expression"


@dataclass(frozen=True, eq=False)
class Apply:
    """An entry of `functions.OPERATIONS` applied to arguments."""

    operation: str
    arguments: tuple["Expression", ...] = field(repr=False)
    depth: int = 1


Expression = Number | Symbol | Delayed | Apply
TIME = Symbol("time", "t")


def evaluator(leaf: Callable[[Symbol | Delayed], Any], primitives: Primitives) -> Callable[[Expression], Any]:
    """Return a function that evaluates expressions with any back end; `leaf` gives the values of symbols."""
    values: dict[Expression, Any] = {}

    def visit(node: Expression) -> Any:
        if isinstance(node, Number):
            return node.value
        if node not in values:
            if isinstance(node, Apply):
                values[node] = OPERATIONS[node.operation].apply(primitives, *map(visit, node.arguments))
            else:
                values[node] = leaf(node)
        return values[node]

    return visit


def walk(*expressions: Expression) -> Iterator[Expression]:
    """Yield every distinct node below the expressions, in reading order."""
    seen: set[Expression] = set()
    pending = list(reversed(expressions))
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if isinstance(node, Apply):
                pending.extend(reversed(node.arguments))
            elif isinstance(node, Delayed):
                pending += [node.lag, node.symbol]


def names_reached(kind: Kind, expressions: Sequence[Expression], inputs: Mapping[str, float]) -> set[str]:
    """Name the symbols of this kind, but not in those branches of an `if` that these values of inputs rule out."""
    seen, pending = set[Expression](), list(expressions)
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if isinstance(node, Apply):
            test = node.arguments[0]
            if node.operation == "if" and isinstance(test, Apply) and test.operation == "<":
                left, right = test.arguments
                if (
                    isinstance(left, Symbol)
                    and left.kind == "input"
                    and left.name in inputs
                    and isinstance(right, Number)
                ):
                    pending.append(node.arguments[1 if inputs[left.name] < right.value else 2])
                    continue
            pending += node.arguments
        elif isinstance(node, Delayed):
            pending.append(node.lag)
    return {node.name for node in seen if isinstance(node, Symbol) and node.kind == kind}


def names_in(kind: Kind, *expressions: Expression) -> list[str]:
    return [node.name for node in walk(*expressions) if isinstance(node, Symbol) and node.kind == kind]


def varies(*expressions: Expression) -> bool:
    """Say whether any holds a state or something delayed."""
    return any(isinstance(n, Delayed) or (isinstance(n, Symbol) and n.kind == "state") for n in walk(*expressions))


def substitution(replacements: Mapping[Expression, Expression]) -> Callable[[Expression], Expression]:
    """Return a function that makes the replacements in an expression, and keeps shared nodes shared."""
    done = dict(replacements)

    def visit(node: Expression) -> Expression:
        if isinstance(node, Apply) and node not in done:
            done[node] = replace(node, arguments=tuple(map(visit, node.arguments)))
        return done.get(node, node)

    return visit
