"""The checked, immutable model."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from odeml.language.expressions import Delayed, Expression, Symbol, names_in, walk
from odeml.likelihood import DISTRIBUTIONS
from odeml.likelihood.distribution import Distribution


@dataclass(frozen=True)
class Parameter:
    name: str
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    log: bool = False
    per_experiment: bool = False
    drift: float | None = None


@dataclass(frozen=True)
class KnownValue:
    """A line `x(time) = value`."""

    time: float
    value: Expression


@dataclass(frozen=True)
class State:
    """`equation` is the derivative or, in a map, the next value; it stands on line `line`.

    A state with a `drift` stands for a drifting parameter, and its equation keeps it constant.
    """

    name: str
    lower: float
    upper: float
    equation: Expression
    line: int
    known: KnownValue | None = None
    history: Expression | None = None
    guess: Expression | None = None
    drift: float | None = None


def bounds_of(items: Iterable[State | Parameter]) -> list[tuple[float, float]]:
    return [(item.lower, item.upper) for item in items]


@dataclass(frozen=True)
class Input:
    name: str
    hold: bool = False


@dataclass(frozen=True)
class Observable:
    """The data column `column` measures `expression`, with noise of size `sd` if that is stated."""

    column: str
    expression: Expression
    line: int
    distribution: Distribution = DISTRIBUTIONS["normal"]
    sd: Expression | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model, as `odeml.load` and `odeml.parse` return it. Arrays are written out: `x[3]` is a name."""

    name: str
    text: str
    filename: str
    constants: Mapping[str, float]
    parameters: tuple[Parameter, ...]
    states: tuple[State, ...]
    inputs: tuple[Input, ...]
    observables: tuple[Observable, ...]
    is_map: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)
    simulation: Mapping[str, Any] = field(default_factory=dict)
    changed_constants: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"<Model {self.name}: {len(self.states)} states, {len(self.parameters)} parameters, "
            f"{len(self.observables)} observables>"
        )

    def _repr_html_(self) -> str:
        from odeml.language.mathml import model_html

        return model_html(self.name, self.text)

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def columns(self) -> list[str]:
        return [observable.column for observable in self.observables]

    @cached_property
    def delays(self) -> tuple[Delayed, ...]:
        roots = [state.equation for state in self.states] + [o.expression for o in self.observables]
        return tuple(node for node in walk(*roots) if isinstance(node, Delayed))

    @cached_property
    def features(self) -> frozenset[str]:
        """Name what the model has of `method_table.FEATURES`."""
        has = {"delays": self.delays, "drift": any(state.drift for state in self.states), "maps": self.is_map}
        return frozenset(name for name, present in has.items() if present)

    @cached_property
    def signal_expressions(self) -> tuple[Expression, ...]:
        """List everything that shapes the noise-free measurements."""
        return (
            *(state.equation for state in self.states),
            *(state.known.value for state in self.states if state.known),
            *(state.history for state in self.states if state.history),
            *(observable.expression for observable in self.observables),
        )

    @cached_property
    def noise_parameters(self) -> tuple[str, ...]:
        sizes = [observable.sd for observable in self.observables if observable.sd]
        return tuple(names_in("parameter", *sizes))

    @cached_property
    def unused(self) -> tuple[str, ...]:
        """List the parameters and inputs that nothing depends on."""
        sizes = [observable.sd for observable in self.observables if observable.sd]
        used = {node.name for node in walk(*self.signal_expressions, *sizes) if isinstance(node, Symbol)}
        declared = self.parameter_names + [signal.name for signal in self.inputs]
        return tuple(name for name in declared if name not in used)

    def observing_something(self) -> "Model":
        """Return the model itself or, if it observes nothing, the model with every state observed."""
        everything = tuple(Observable(s.name, Symbol("state", s.name), s.line) for s in self.states)
        return self if self.observables else replace(self, observables=everything)

    def place(self, item: State | Observable) -> str:
        """Name an equation or an observable for a message."""
        if isinstance(item, Observable):
            return f"the observable {item.column} ({self.filename}:{item.line})"
        left = f"next {item.name}" if self.is_map else f"{item.name}'"
        return f"the equation for {left} ({self.filename}:{item.line})"
