"""A foreign formula on its way to becoming text: a number, an id, or an operation of our language on formulas."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from odeml.errors import ModelError

# Functions that call functions could otherwise make a short file into a formula of any size.
MOST_TERMS = 50_000
# No id looks like this.
TIME = "(time)"
TESTS = ("<", "<=", ">", ">=", "==", "and", "or", "not")
# How tightly each operation binds; a function call binds as a name does.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


class Refusal(ModelError):
    """A formula cannot be translated. Whoever catches it adds where that stands."""


@dataclass(frozen=True)
class Call:
    """Besides the language's own, the operation may be "negate", or "rate" for a state's derivative."""

    operation: str
    arguments: tuple["Formula", ...]
    size: int = field(compare=False)


Formula = float | str | Call


def size_of(formula: Formula) -> int:
    return formula.size if isinstance(formula, Call) else 1


def is_call(formula: Formula | None, *operations: str) -> bool:
    return isinstance(formula, Call) and formula.operation in operations


def call(operation: str, *arguments: Formula) -> Formula:
    """Apply an operation. Sums and products are kept flat, and lose the terms that change nothing."""
    if operation in ("+", "*"):
        neutral = float(operation == "*")
        parts = (a.arguments if isinstance(a, Call) and a.operation == operation else (a,) for a in arguments)
        arguments = tuple(argument for part in parts for argument in part if argument != neutral)
        if len(arguments) < 2:
            return arguments[0] if arguments else neutral
    if operation == "negate" and isinstance(arguments[0], float):
        return 0.0 - arguments[0]
    if operation == "/" and arguments[1] == 1:
        return arguments[0]
    # The language refuses these, but here they have a value.
    if operation == "/" and arguments[1] == 0 and isinstance(arguments[0], float) and arguments[0]:
        return math.copysign(math.inf, arguments[0])
    if operation in ("log", "log10") and arguments[0] == 0:
        return -math.inf
    if (size := 1 + sum(map(size_of, arguments))) > MOST_TERMS:
        raise Refusal(f"a formula has more than {MOST_TERMS:,} terms when it is written out")
    return Call(operation, arguments, size)


def minus(first: Formula, second: Formula) -> Formula:
    return call("+", first, call("negate", second))


def nodes_in(*formulas: Formula | None) -> Iterator[Formula]:
    pending = [formula for formula in reversed(formulas) if formula is not None]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Call):
            pending.extend(reversed(node.arguments))


def ids_in(*formulas: Formula | None) -> list[str]:
    return list(dict.fromkeys(node for node in nodes_in(*formulas) if isinstance(node, str)))


def rewritten(formula: Formula, replacement: Callable[[Formula], Formula | None]) -> Formula:
    """Put in the place of each part what `replacement` gives for it, unless that is None."""
    if (found := replacement(formula)) is not None:
        return found
    if isinstance(formula, Call):
        return call(formula.operation, *(rewritten(argument, replacement) for argument in formula.arguments))
    return formula


def substituted(formula: Formula, values: dict[str, Formula]) -> Formula:
    return rewritten(formula, lambda part: values.get(part) if isinstance(part, str) else None)


def linear_in(formula: Formula, name: str) -> tuple[Formula, Formula] | None:
    """Give a and b such that the formula is a * name + b, if it plainly has that form."""
    if name not in ids_in(formula):
        return 0.0, formula
    if not isinstance(formula, Call):
        return 1.0, 0.0
    operation, arguments = formula.operation, formula.arguments
    holding = [k for k, argument in enumerate(arguments) if name in ids_in(argument)]
    if operation == "+":
        parts = [part for argument in arguments if (part := linear_in(argument, name))]
        sums = [call("+", *side) for side in zip(*parts)]
        return (sums[0], sums[1]) if len(parts) == len(arguments) else None
    is_scaled = (operation == "*" and len(holding) == 1) or (operation in ("/", "negate") and holding == [0])
    if is_scaled and (part := linear_in(arguments[k := holding[0]], name)):
        a, b = (call(operation, *arguments[:k], side, *arguments[k + 1 :]) if side else 0.0 for side in part)
        return a, b
    return None


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


class Printer:
    """Writes formulas in our language, where a condition is no number, nor a number a condition."""

    def __init__(self, spelling: Callable[[str], str], infinity: Callable[[], str]) -> None:
        self._spelling, self._infinity = spelling, infinity

    def number(self, formula: Formula, least: int = _SUM) -> str:
        text, binding = self._number(formula)
        return text if binding >= least else f"({text})"

    def factor(self, formula: Formula) -> str:
        return self.number(formula, _PRODUCT)

    def condition(self, formula: Formula) -> str:
        if isinstance(formula, float):
            return f"{int(formula != 0)} > 0"
        if not isinstance(formula, Call) or formula.operation not in TESTS:
            return f"not ({self.number(formula)} == 0)"
        operation, arguments = formula.operation, formula.arguments
        if operation == "not":
            return f"not ({self.condition(arguments[0])})"
        if operation not in ("and", "or"):
            return f" {operation} ".join(map(self.number, arguments))
        parts = (f"({self.condition(a)})" if is_call(a, "and", "or") else self.condition(a) for a in arguments)
        return f" {operation} ".join(parts)

    def _term(self, formula: Formula) -> str:
        if isinstance(formula, Call) and formula.operation == "negate":
            return f" - {self.factor(formula.arguments[0])}"
        return (
            f" - {self.factor(-formula)}"
            if isinstance(formula, float) and formula < 0
            else f" + {self.number(formula)}"
        )

    def _number(self, formula: Formula) -> tuple[str, int]:
        if isinstance(formula, str):
            return "t" if formula == TIME else self._spelling(formula), _ATOM
        if not isinstance(formula, Call):
            if math.isnan(formula):
                raise Refusal("NaN is not supported as a value")
            text = self._infinity() if math.isinf(formula) else number_text(abs(formula))
            return ("-" + text, _SUM) if formula < 0 else (text, _ATOM)
        first, *others = formula.arguments
        match formula.operation:
            case "+":
                return self.number(first) + "".join(map(self._term, others)), _SUM
            case "negate":
                return "-" + self.factor(first), _SUM
            case "*" | "/":
                later = (self.number(other, _POWER) for other in others)
                return f" {formula.operation} ".join([self.factor(first), *later]), _PRODUCT
            case "^":
                return f"{self.number(first, _ATOM)}^{self.number(others[0], _ATOM)}", _POWER
            case "rate":
                return f"{self.number(first)}'", _ATOM
            case "if":
                return f"if({self.condition(first)}, {', '.join(map(self.number, others))})", _ATOM
            case operation if operation in TESTS:
                return f"if({self.condition(formula)}, 1, 0)", _ATOM
        return f"{formula.operation}({', '.join(map(self.number, formula.arguments))})", _ATOM
