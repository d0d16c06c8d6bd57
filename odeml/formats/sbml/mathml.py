"""libSBML's syntax trees as formulas, with the model's functions written out."""

import math
from collections.abc import Mapping
from typing import Any

from odeml.formats.formula import TIME, Formula, Refusal, call
from odeml.formats.operations import apply

# The value that SBML Level 3 fixes.
AVOGADRO = 6.02214179e23
MOST_NODES = 2_000_000


class MathReader:
    def __init__(self, libsbml: Any, model: Any) -> None:
        self._functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._calling: list[str] = []
        self._n_nodes = 0
        self._kinds = {code: name[4:].lower() for name, code in vars(libsbml).items() if name.startswith("AST_")}
        self._constants: dict[str, Formula] = {
            "name_time": TIME,
            "name_avogadro": AVOGADRO,
            "constant_e": math.e,
            "constant_pi": math.pi,
            "constant_true": 1.0,
            "constant_false": 0.0,
        }

    def formula(self, node: Any, names: Mapping[str, Formula]) -> Formula:
        """Read a tree in which only the keys of `names` may stand, each for its value."""
        self._n_nodes += 1
        if self._n_nodes > MOST_NODES:
            raise Refusal(f"the model has more than {MOST_NODES:,} terms when its functions are written out")
        kind = self._kinds.get(node.getType(), "unknown")
        if kind in self._constants:
            return self._constants[kind]
        if node.isNumber():
            return _number(node, kind)
        if kind == "name":
            if node.getName() not in names:
                raise Refusal(f"unknown id '{node.getName()}'")
            return names[node.getName()]
        if kind == "function_delay":
            raise Refusal("the function 'delay' is not supported; import the model without it, and write x(t - tau)")
        arguments = [self.formula(child, names) for child in _operands(node, is_chain=kind in ("plus", "times"))]
        if kind == "function":
            return self._called(node.getName(), arguments)
        if kind == "function_rate_of":
            if len(arguments) != 1 or not isinstance(arguments[0], str):
                raise Refusal("'rateOf' takes one id")
            return call("rate", *arguments)
        return apply(kind.rpartition("_")[2], *arguments)

    def _called(self, name: str, arguments: list[Formula]) -> Formula:
        if (function := self._functions.get(name)) is None or function.getBody() is None:
            raise Refusal(f"the function '{name}' is not defined")
        if name in self._calling:
            raise Refusal(f"the function '{name}' calls itself")
        own = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(own) != len(arguments):
            raise Refusal(f"the function '{name}' takes {len(own)} arguments, found {len(arguments)}")
        self._calling.append(name)
        found = self.formula(function.getBody(), dict(zip(own, arguments)))
        self._calling.pop()
        return found


def _number(node: Any, kind: str) -> Formula:
    if kind == "rational":
        return call("/", float(node.getNumerator()), float(node.getDenominator()))
    if kind == "real_e" and math.isfinite(node.getValue()) and "e" not in repr(node.getMantissa()):
        return float(f"{node.getMantissa()!r}e{node.getExponent()}")  # libSBML's own product is off in the last digit
    return float(node.getValue())


def _operands(node: Any, is_chain: bool) -> list[Any]:
    """List a node's children. A long sum or product comes as a deep tree, which is taken apart without recursion."""
    found, pending = [], [node]
    while pending:
        if (part := pending.pop()) is node or (is_chain and part.getType() == node.getType()):
            pending += [part.getChild(k) for k in reversed(range(part.getNumChildren()))]
        else:
            found.append(part)
    return found
