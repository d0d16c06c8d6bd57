"""PEtab's formulas. They are parsed, and never handed to an interpreter."""

import math
import re
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

from lark import Lark, Token, UnexpectedInput

from odeml.formats.formula import Formula, Refusal, call
from odeml.formats.operations import apply

MOST_CHARACTERS = 100_000
ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
# `&&` and `||` bind alike. `**` is version 1's power.
_GRAMMAR = r"""
?logic: test (LOGIC test)* -> chain
?test: sum (COMPARE sum)* -> chain
?sum: product (SIGN product)* -> chain
?product: factor (TIMES factor)* -> chain
?factor: (SIGN | NOT) factor -> signed | power
?power: atom (POWER factor)? -> chain
?atom: NUMBER | ID | ID "(" logic ("," logic)* ")" -> function | "(" logic ")"
LOGIC: "&&" | "||"
COMPARE: "<=" | ">=" | "==" | "!=" | "<" | ">"
SIGN: "+" | "-"
POWER.2: "^" | "**"
TIMES: "*" | "/"
NOT: "!"
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
ID: /[A-Za-z_][A-Za-z0-9_]*/
%ignore /\s+/
"""
_OPERATORS = {"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power", "**": "power", "&&": "and"}
_OPERATORS |= {"||": "or", "<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq", "!": "not"}
# Version 1 left its formulas to SymPy, whose names some problems use.
_OTHER_NAMES = {"pow": "power", "Abs": "abs", "Min": "min", "Max": "max"}
_OTHER_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_CONSTANTS = {"true": 1.0, "false": 0.0, "inf": math.inf}


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="logic", parser="lalr")


def _function(name: str, *arguments: Formula) -> Formula:
    if name in ("log2", "log10") and len(arguments) == 1:
        return apply("log", float(name[3:]), *arguments)
    if name == "log":
        return apply("ln", *arguments) if len(arguments) == 1 else apply("log", *reversed(arguments))
    return apply(_OTHER_NAMES.get(name, name), *arguments)


def _converted(node: Any, meaning: Callable[[str], Formula]) -> Formula:
    if isinstance(node, Token):
        constant = float(node) if node.type == "NUMBER" else _CONSTANTS.get(node.lower())
        return meaning(str(node)) if constant is None else constant
    first, *others = node.children
    if node.data == "chain":
        pairs = zip(others[::2], (_converted(other, meaning) for other in others[1::2]))
        return reduce(lambda left, pair: apply(_OPERATORS[pair[0]], left, pair[1]), pairs, _converted(first, meaning))
    arguments = [_converted(other, meaning) for other in others]
    if node.data == "function":
        return _function(str(first), *arguments)
    return call("+", *arguments) if first == "+" else apply(_OPERATORS[first], *arguments)


def read_formula(text: str, meaning: Callable[[str], Formula]) -> Formula:
    """Read a formula whose ids stand for what `meaning` gives. Raises Refusal."""
    if _NUMBER.fullmatch(text):
        return float(text)
    if ID.fullmatch(text):
        return _converted(Token("ID", text), meaning)
    if len(text) > MOST_CHARACTERS:
        raise Refusal(f"a formula is longer than the limit of {MOST_CHARACTERS:,} characters")
    try:
        return _converted(_parser().parse(text), meaning)
    except UnexpectedInput as error:
        raise Refusal(f"cannot read the formula {text[:80]!r}, at its character {max(error.column, 1)}") from None
