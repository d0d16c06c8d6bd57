"""The equations made smooth: each switch becomes a mode, which holds still until an integrator finds that it flips."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial

from odeml.basics.functions import COMPARISONS
from odeml.language.expressions import Apply, Delayed, Expression, Number, Symbol, names_in, varies, walk
from odeml.language.model import Event, Model, State

ZERO, ONE = Number(0.0), Number(1.0)


@dataclass(frozen=True)
class Switch:
    """The mode should have the `value`, which changes where `margin` is zero. Both hold the earlier modes still."""

    value: Expression
    margin: Expression
    owner: State | Event


@dataclass(eq=False)
class Smooth:
    """`equations` follow the states and `conditions` the `when` events. Mode k is the symbol named k."""

    equations: list[Expression] = field(default_factory=list)
    conditions: list[Expression] = field(default_factory=list)
    switches: list[Switch] = field(default_factory=list)

    @property
    def in_equations(self) -> list[Switch]:
        return [switch for switch in self.switches if isinstance(switch.owner, State)]


def _of(operation: str, *arguments: Expression) -> Apply:
    return Apply(operation, arguments)


def _minus(first: Expression, second: Expression) -> Apply:
    return _of("+", first, _of("negate", second))


def _extreme(comparison: str, first: Expression, *others: Expression) -> Expression:
    for other in others:
        first = _of("if", _of(comparison, first, other), first, other)
    return first


# The functions that hold a switch, written with comparisons and `floor`.
_JUMPS: dict[str, Callable[..., Expression]] = {
    "step": lambda x: _of("if", _of(">=", x, ZERO), ONE, ZERO),
    "sign": lambda x: _of("if", _of(">", x, ZERO), ONE, _of("if", _of("<", x, ZERO), Number(-1.0), ZERO)),
    "ceil": lambda x: _of("negate", _of("floor", _of("negate", x))),
    "mod": lambda a, b: _minus(a, _of("*", b, _of("floor", _of("/", a, b)))),
}
# A kink in a state shows in the integrator's error, but one in time alone may hide a whole pulse.
_KINKS: dict[str, Callable[..., Expression]] = {
    "abs": lambda x: _of("if", _of(">=", x, ZERO), x, _of("negate", x)),
    "min": partial(_extreme, "<="),
    "max": partial(_extreme, ">="),
}


class _Freezer:
    def __init__(self, model: Model) -> None:
        self.switches: list[Switch] = []
        self._held = {signal.name for signal in model.inputs if signal.hold}
        self._done: dict[Expression, Expression] = {}
        self._flowing: set[Expression] = set()

    def _flows(self, node: Expression) -> bool:
        """Say whether a frozen expression changes between the stops of an integration."""
        node = node.symbol if isinstance(node, Delayed) else node
        if isinstance(node, Symbol):
            return node.kind in ("state", "time") or (node.kind == "input" and node.name not in self._held)
        return node in self._flowing

    def _mode(self, value: Apply, owner: State | Event) -> Expression:
        mode, (first, *others) = Symbol("mode", str(len(self.switches))), value.arguments
        if others:
            self.switches.append(Switch(value, _minus(first, others[0]), owner))
            return _of(">", mode, Number(0.5))
        fraction = _minus(first, mode)
        self.switches.append(Switch(value, _of("*", fraction, _minus(ONE, fraction)), owner))
        return mode

    def frozen(self, node: Expression, owner: State | Event) -> Expression:
        if not isinstance(node, Apply) or node in self._done:
            return self._done.get(node, node)
        name, arguments = node.operation, tuple(self.frozen(argument, owner) for argument in node.arguments)
        found: Expression = (same := node if arguments == node.arguments else Apply(name, arguments))
        if any(map(self._flows, arguments)):
            if name in COMPARISONS or name == "floor":
                found = self._mode(same, owner)
            elif name in _JUMPS or (name in _KINKS and not varies(*arguments)):
                found = self.frozen((_JUMPS | _KINKS)[name](*arguments), owner)
            else:
                self._flowing.add(found)
        self._done[node] = self._done[found] = found
        return found


@lru_cache(maxsize=16)
def smooth_form(model: Model) -> Smooth:
    if model.is_map:
        return Smooth([state.equation for state in model.states])
    freezer = _Freezer(model)
    equations = [freezer.frozen(state.equation, state) for state in model.states]
    conditions = [freezer.frozen(event.trigger, event) for event in model.events if not event.is_timed]
    return Smooth(equations, conditions, freezer.switches)


@lru_cache(maxsize=16)
def clock_of(model: Model) -> Model | None:
    """Give a model that has only those switches of the equations that no state moves, or None if there are none."""
    found = [
        node
        for node in walk(*(state.equation for state in model.states))
        if isinstance(node, Apply) and node.operation in (*COMPARISONS, "floor", *_JUMPS, *_KINKS)
        if names_in("time", node) and not varies(node)
    ]
    if not found or model.is_map:
        return None
    nothing = _of("*", ZERO, _of("+", *found))
    state = State(model.states[0].name, -1.0, 1.0, nothing, model.states[0].line)
    return Model(model.name, "", model.filename, {}, model.parameters, (state,), model.inputs, ())
