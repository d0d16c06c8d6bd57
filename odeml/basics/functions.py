"""The one table of the language's functions and operators.

Every back end (floats, NumPy, CasADi, Pyomo) supplies a few primitives; the rest are defined here in
terms of those, so that all back ends agree, at the kinks too.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

ELEMENTARY = (
    *("exp", "log", "log10", "sqrt", "abs", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)

# `primitives(name)` is the function of that name in ELEMENTARY, or in ARITHMETIC, or "pow", "divide" or "if".
Primitives = Callable[[str], Callable[..., Any]]
ARITHMETIC: dict[str, Callable[..., Any]] = {"add": operator.add, "multiply": operator.mul, "negate": operator.neg}


@dataclass(frozen=True)
class Function:
    """`apply(primitives, *arguments)` evaluates it; an `n_arguments` of None means two or more."""

    n_arguments: int | None
    apply: Callable[..., Any]


def _primitive(name: str, n_arguments: int) -> Function:
    return Function(n_arguments, lambda primitives, *arguments: primitives(name)(*arguments))


def _operator(function: Callable[..., Any]) -> Function:
    return Function(2, lambda _, *arguments: function(*arguments))


def _extreme(beats: Callable[[Any, Any], Any]) -> Function:
    return Function(None, lambda p, *values: reduce(lambda a, b: p("if")(beats(a, b), a, b), values))


FUNCTIONS: dict[str, Function] = {
    **{name: _primitive(name, 1) for name in ELEMENTARY},
    "min": _extreme(operator.le),
    "max": _extreme(operator.ge),
    "sign": Function(1, lambda p, x: p("if")(x > 0, 1.0, p("if")(x < 0, -1.0, 0.0))),
    "step": Function(1, lambda p, x: p("if")(x >= 0, 1.0, 0.0)),
    "mod": Function(2, lambda p, a, b: a - b * p("floor")(p("divide")(a, b))),
    "if": _primitive("if", 3),
}
# These came after the first release, so a state or an input may have their name.
LATER_FUNCTIONS = ("floor", "ceil", "mod")

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}

OPERATIONS: dict[str, Function] = {
    **FUNCTIONS,
    **{symbol: _operator(compare) for symbol, compare in COMPARISONS.items()},
    "and": Function(2, lambda p, a, b: p("if")(a, p("if")(b, 1.0, 0.0), 0.0) > 0.5),
    "or": Function(2, lambda p, a, b: p("if")(a, 1.0, p("if")(b, 1.0, 0.0)) > 0.5),
    "not": Function(1, lambda p, a: p("if")(a, 0.0, 1.0) > 0.5),
    "+": Function(None, lambda p, *terms: reduce(p("add"), terms)),
    "negate": _primitive("negate", 1),
    "*": _primitive("multiply", 2),
    "/": _primitive("divide", 2),
    "^": _primitive("pow", 2),
}


def float_primitives(name: str) -> Callable[..., Any]:
    """Return primitives on Python floats; they raise ArithmeticError or ValueError outside their domain."""
    if name == "if":
        return lambda condition, then, otherwise: then if condition else otherwise
    return (
        operator.truediv
        if name == "divide"
        else ARITHMETIC.get(name) or getattr(math, "fabs" if name == "abs" else name)
    )
