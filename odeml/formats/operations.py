"""The functions of MathML and of PEtab, by MathML's names, in terms of those that our language has."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from odeml.formats.formula import Formula, Refusal, call, minus

MOST_FACTORIAL = 170


def _one(name: str) -> Callable[[Formula], Formula]:
    return lambda x: call(name, x)


def _over(x: Formula) -> Formula:
    return call("/", 1.0, x)


def _all(operation: str, *tests: Formula) -> Formula:
    if len(tests) < 2:
        return call("not", call("not", tests[0])) if tests else float(operation == "and")
    return call(operation, *tests)


def _chain(comparison: str, *sides: Formula) -> Formula:
    tests = [call(comparison, *pair) for pair in pairwise(sides)]
    return tests[0] if len(tests) == 1 else _all("and", *tests)


def _differ(first: Formula, second: Formula) -> Formula:
    return call("not", call("==", first, second))


def _odd(*tests: Formula) -> Formula:
    found: Formula = 0.0
    for test in tests:
        found = _differ(call("not", found), call("not", test))
    return found


def _piecewise(*parts: Formula) -> Formula:
    # Where no piece holds the value is undefined, and an infinite one stops the integration there.
    found = parts[-1] if len(parts) % 2 else math.inf
    for value, condition in reversed(list(zip(parts[::2], parts[1::2]))):
        found = call("if", condition, value, found)
    return found


def _quotient(a: Formula, b: Formula) -> Formula:
    ratio = call("/", a, b)
    return call("if", call(">=", ratio, 0.0), call("floor", ratio), call("ceil", ratio))


def _factorial(n: Formula) -> Formula:
    if not isinstance(n, float) or n not in range(MOST_FACTORIAL + 1):
        raise Refusal("the function 'factorial' is not supported, except of a plain whole number")
    return float(math.factorial(int(n)))


def _logarithm(base: Formula, x: Formula) -> Formula:
    return call("log10", x) if base == 10 else call("/", call("log", x), call("log", base))


def _arcsinh(x: Formula) -> Formula:
    def positive(x: Formula) -> Formula:
        return call("log", call("+", x, call("sqrt", call("+", call("^", x, 2.0), 1.0))))

    return call("if", call(">=", x, 0.0), positive(x), call("negate", positive(call("negate", x))))


def _arccosh(x: Formula) -> Formula:
    return call("log", call("+", x, call("sqrt", minus(call("^", x, 2.0), 1.0))))


def _arctanh(x: Formula) -> Formula:
    if isinstance(x, float) and abs(x) == 1:
        return x * math.inf
    return call("/", call("log", call("/", call("+", 1.0, x), minus(1.0, x))), 2.0)


def _extreme(name: str, first: Formula, *others: Formula) -> Formula:
    return call(name, first, *others) if others else first


_COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "=="}
_SAME = ("abs", "exp", "floor", "sign", "sqrt", "not", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_OPERATIONS: dict[str, Callable[..., Formula]] = {
    **{name: _one(name) for name in _SAME},
    **{f"arc{name}": _one(f"a{name}") for name in ("sin", "cos", "tan")},
    **{name: partial(_chain, sign) for name, sign in _COMPARISONS.items()},
    **{name: partial(_all, name) for name in ("and", "or")},
    **{name: partial(_extreme, name) for name in ("min", "max")},
    "plus": partial(call, "+"),
    "times": partial(call, "*"),
    "minus": lambda a, b=None: call("negate", a) if b is None else minus(a, b),
    "divide": lambda a, b: call("/", a, b),
    "power": lambda a, b: call("^", a, b),
    "root": lambda degree, x: call("sqrt", x) if degree == 2 else call("^", x, _over(degree)),
    "ln": _one("log"),
    "log": _logarithm,
    "ceiling": _one("ceil"),
    "quotient": _quotient,
    "rem": lambda a, b: minus(a, call("*", b, _quotient(a, b))),
    "factorial": _factorial,
    "neq": _differ,
    "xor": _odd,
    "implies": lambda a, b: call("or", call("not", a), b),
    "piecewise": _piecewise,
    "arcsinh": _arcsinh,
    "arccosh": _arccosh,
    "arctanh": _arctanh,
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def apply(name: str, *arguments: Formula) -> Formula:
    """Apply the function of this name. Raises Refusal if there is none, or it takes other arguments."""
    if name in _RECIPROCALS:
        return _over(apply(_RECIPROCALS[name], *arguments))
    if name.startswith("arc") and name[3:] in _RECIPROCALS:
        return apply("arc" + _RECIPROCALS[name[3:]], *map(_over, arguments))
    if name not in _OPERATIONS:
        raise Refusal(f"the function '{name}' is not supported")
    try:
        return _OPERATIONS[name](*arguments)
    except TypeError:
        raise Refusal(f"the function '{name}' does not take {len(arguments)} arguments") from None
