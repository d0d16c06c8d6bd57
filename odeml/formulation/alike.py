"""Finding the equations that differ only in the names of their states and parameters, as those of a ring do."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from odeml.language.expressions import Apply, Delayed, Expression, Symbol, walk
from odeml.language.model import Model


@dataclass(frozen=True)
class AlikeEquations:
    """`counterparts` gives, for each state and parameter of the first equation, its name in each of them."""

    state_names: list[str]
    counterparts: dict[Symbol, list[str]]


def _pattern(own: Symbol, equation: Expression, on_log_scale: set[str]) -> tuple[Hashable, list[Symbol]]:
    """Describe an equation without the names of its states and parameters, and list those in the order of reading."""
    nodes = list(walk(own, equation))
    if any(isinstance(node, Delayed) for node in nodes):
        # How a delayed state is read depends on its own past.
        return own, [own]
    numbers = {node: number for number, node in enumerate(nodes)}
    symbols = []
    parts: list[Hashable] = [numbers[equation]]
    for node in nodes:
        if isinstance(node, Apply):
            parts.append((node.operation, *(numbers[argument] for argument in node.arguments)))
        elif isinstance(node, Symbol) and node.kind in ("state", "parameter"):
            parts.append((node.kind, node.name in on_log_scale))
            symbols.append(node)
        else:
            parts.append(node)
    return tuple(parts), symbols


def alike_equations(model: Model) -> list[AlikeEquations]:
    """Give each group of two or more. A drifting parameter has no equation that counts."""
    on_log_scale = {parameter.name for parameter in model.parameters if parameter.log}
    by_pattern: dict[Hashable, list[list[Symbol]]] = defaultdict(list)
    for state in model.states:
        if state.drift is None:
            pattern, symbols = _pattern(Symbol("state", state.name), state.equation, on_log_scale)
            by_pattern[pattern].append(symbols)
    groups = []
    for members in by_pattern.values():
        if len(members) > 1:
            counterparts = {same[0]: [symbol.name for symbol in same] for same in zip(*members)}
            groups.append(AlikeEquations([symbols[0].name for symbols in members], counterparts))
    return groups
