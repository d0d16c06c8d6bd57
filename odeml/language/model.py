"""The checked, immutable model."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from odeml.language.expressions import Apply, Delayed, Expression, Number, Symbol, names_in, substitution, varies, walk
from odeml.likelihood import NORMAL
from odeml.likelihood.distribution import Noise
from odeml.likelihood.normal import Normal
from odeml.likelihood.prior import Prior


@dataclass(frozen=True)
class Parameter:
    """It has one value for each experiment, or `per` value of that column, or else one in all."""

    name: str
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    log: bool = False
    per_experiment: bool = False
    drift: float | None = None
    per: str | None = None
    prior: Prior | None = None


@dataclass(frozen=True)
class KnownValue:
    """A line `x(time) = value`. It holds before any event at that time; with no time, at each experiment's start."""

    time: float | None
    value: Expression

    def time_from(self, start: float) -> float:
        return start if self.time is None else self.time


@dataclass(frozen=True)
class State:
    """`equation` is the derivative or, in a map, the next value; it stands on line `line`.

    A state with a `drift` stands for a drifting parameter, and its equation keeps it constant. That of an
    `algebraic` one is what must be zero, and its known value only where the search for that zero begins.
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
    algebraic: bool = False


@dataclass(frozen=True, eq=False)
class Event:
    """States take the values in `assignments` at the time `trigger` or, unless `is_timed`, when it turns true.

    Those that fire `jointly` at one moment all use the values before any of them.
    """

    trigger: Expression
    is_timed: bool
    assignments: Mapping[str, Expression]
    line: int
    jointly: bool = False


@dataclass(frozen=True, eq=False)
class Dose:
    """Each row with an `amount` adds it to a state, `lag` later and spread over `duration`. They may read columns."""

    state: str
    amount: Expression
    lag: Expression
    duration: Expression
    line: int

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.amount, self.lag, self.duration


@dataclass(frozen=True, eq=False)
class SteadyStart:
    """Experiments start no later than `time`, at the steady state of the equations with these `changes`.

    With no time they start at their first row. With a `condition` on the inputs, only those start steady that meet it.
    If the `clock_runs` on the way there, it does so from 0, and `when` events fire.
    """

    time: float | None
    changes: Mapping[Expression, Expression]
    line: int
    condition: Expression | None = None
    clock_runs: bool = False

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return *self.changes.values(), *filter(None, [self.condition])


def bounds_of(items: Iterable[State | Parameter]) -> list[tuple[float, float]]:
    return [(item.lower, item.upper) for item in items]


@dataclass(frozen=True)
class Input:
    """One with a `date`, in seconds since 1970, is no column: it is that date on each experiment's clock.

    One that `pick` goes by counts from 1 to `n_choices`.
    """

    name: str
    hold: bool = False
    date: float | None = None
    n_choices: int | None = None


@dataclass(frozen=True)
class Observable:
    """The data column `column` measures `expression`, with `noise` whose further `arguments` the model may state."""

    column: str
    expression: Expression
    line: int
    noise: Noise = NORMAL
    arguments: tuple[Expression, ...] = ()

    @property
    def states_noise(self) -> bool:
        return len(self.arguments) + 1 == len(self.noise.arguments)

    @cached_property
    def size_parameters(self) -> list[Symbol]:
        """List the parameters that the size of the noise grows in proportion to, at least in one of its terms."""
        found, pending = [], [] if self.noise.is_count else list(self.arguments[:1])
        while pending:
            node = pending.pop()
            if isinstance(node, Symbol) and node.kind == "parameter":
                found.append(node)
            elif isinstance(node, Apply) and node.operation in ("*", "+", "sqrt", "abs", "/", "^"):
                pending += node.arguments[: 1 if node.operation in "/^" else None]
        return found

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node.name for node in walk(self.expression, *self.arguments) if isinstance(node, Symbol))

    @cached_property
    def delays(self) -> tuple[Delayed, ...]:
        return tuple(node for node in walk(self.expression, *self.arguments) if isinstance(node, Delayed))

    @cached_property
    def noise_follows_states(self) -> bool:
        return varies(*self.arguments)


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
    derived: Mapping[str, Expression] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    simulation: Mapping[str, Any] = field(default_factory=dict)
    changed_constants: Mapping[str, float] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    doses: tuple[Dose, ...] = ()
    steady: SteadyStart | None = None
    formulas: Mapping[str, Expression] = field(default_factory=dict)  # by the names of `let`
    observes_any: bool = False  # if so, a fit leaves out the observables that its data lacks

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
        roots = [state.equation for state in self.states] + [
            e for o in self.observables for e in (o.expression, *o.arguments)
        ]
        return tuple(node for node in walk(*roots) if isinstance(node, Delayed))

    @cached_property
    def delays_in_equations(self) -> tuple[Delayed, ...]:
        return tuple(node for node in walk(*(state.equation for state in self.states)) if isinstance(node, Delayed))

    @cached_property
    def observed_delays(self) -> tuple[Delayed, ...]:
        """List the delayed values that an observable or its noise holds."""
        return tuple(dict.fromkeys(node for observable in self.observables for node in observable.delays))

    @property
    def has_stated_past(self) -> bool:
        """Say whether every delayed state has a `history`, so that no past is estimated."""
        delayed = {delay.symbol.name for delay in self.delays}
        return all(state.history is not None for state in self.states if state.name in delayed)

    @property
    def stated_times(self) -> list[float]:
        """List the times at which the model says what a state is."""
        times = [state.known.time for state in self.states if state.known and state.known.time is not None]
        return [*times, self.steady.time] if self.steady and self.steady.time is not None else times

    @property
    def depends_on_origin(self) -> bool:
        """Say whether a shift of all times would change the fit."""
        roots = [*(state.equation for state in self.states), *(o.expression for o in self.observables)]
        is_timed = any(event.is_timed for event in self.events)
        return bool(self.stated_times or is_timed or names_in("time", *roots, *self.event_expressions))

    @cached_property
    def dose_columns(self) -> list[str]:
        return names_in("column", *(e for dose in self.doses for e in dose.expressions))

    @cached_property
    def event_expressions(self) -> tuple[Expression, ...]:
        return tuple(e for event in self.events for e in (event.trigger, *event.assignments.values()))

    @cached_property
    def driving_inputs(self) -> list[str]:
        """Name the inputs that the equations or the events read."""
        return names_in("input", *(state.equation for state in self.states), *self.event_expressions)

    @cached_property
    def undelayed_driving_inputs(self) -> list[str]:
        """Name the inputs that the equations or the events read at the present time."""
        without_delays = substitution(dict.fromkeys(self.delays, Number(0.0)))
        roots = (*(state.equation for state in self.states), *self.event_expressions)
        return names_in("input", *map(without_delays, roots)) if self.delays else self.driving_inputs

    @cached_property
    def event_times(self) -> list[Expression]:
        """List what says when the timed events and the doses happen."""
        return [e.trigger for e in self.events if e.is_timed] + [e for d in self.doses for e in (d.lag, d.duration)]

    @cached_property
    def features(self) -> frozenset[str]:
        """Name what the model has of `method_table.FEATURES`."""
        priors = [p for p in self.parameters if p.prior and p.name not in self.noise_parameters]
        has = {
            "delays": self.delays,
            "memory": self.delays_in_equations,
            "remembered states": any(delay.symbol.kind == "state" for delay in self.delays_in_equations),
            "events": self.events or self.doses,
            "conditions": any(not event.is_timed for event in self.events),
            "steady states": self.steady,
            "algebraic equations": any(state.algebraic for state in self.states),
            "drift": any(state.drift for state in self.states),
            "maps": self.is_map,
            "other noise": any(not isinstance(o.noise, Normal) for o in self.observables),
            "other priors": any(p.prior and (p.log or type(p.prior.distribution) is not Normal) for p in priors),
        }
        return frozenset(name for name, present in has.items() if present)

    @cached_property
    def dynamic_expressions(self) -> tuple[Expression, ...]:
        """List everything that shapes the states."""
        return (
            *(state.equation for state in self.states),
            *(state.known.value for state in self.states if state.known),
            *(state.history for state in self.states if state.history),
            *self.event_expressions,
            *(e for dose in self.doses for e in dose.expressions),
            *(self.steady.expressions if self.steady else ()),
        )

    @cached_property
    def signal_expressions(self) -> tuple[Expression, ...]:
        """List everything that shapes the noise-free measurements."""
        return (*self.dynamic_expressions, *(observable.expression for observable in self.observables))

    @cached_property
    def noise_arguments(self) -> tuple[Expression, ...]:
        return tuple(argument for observable in self.observables for argument in observable.arguments)

    @cached_property
    def read_by_row(self) -> frozenset[str]:
        """Name the inputs and parameters that no state depends on, which may therefore change from row to row."""
        in_time = {
            node.name
            for node in walk(*self.dynamic_expressions, *self.delays)
            if isinstance(node, Symbol) and node.kind != "column"
        }
        return frozenset([*self.parameter_names, *(signal.name for signal in self.inputs)]) - in_time

    def columns_using(self, name: str) -> list[str]:
        """List the columns whose values or noise a parameter or an input can change."""
        users = [o.column for o in self.observables if name in o.names]
        return users if users and name in self.read_by_row else self.columns

    @cached_property
    def noise_parameters(self) -> tuple[str, ...]:
        """Name the parameters that shape the noise and not the signal."""
        in_signal = set(names_in("parameter", *self.signal_expressions))
        return tuple(name for name in names_in("parameter", *self.noise_arguments) if name not in in_signal)

    @cached_property
    def unused(self) -> tuple[str, ...]:
        """List the parameters and inputs that nothing depends on."""
        used = {node.name for node in walk(*self.signal_expressions, *self.noise_arguments) if isinstance(node, Symbol)}
        declared = self.parameter_names + [signal.name for signal in self.inputs]
        return tuple(name for name in declared if name not in used)

    def observing_something(self) -> "Model":
        """Return the model itself or, if it observes nothing, the model with every state observed."""
        everything = tuple(Observable(s.name, Symbol("state", s.name), s.line) for s in self.states)
        return self if self.observables else replace(self, observables=everything)

    def place(self, item: State | Observable | Event | Dose) -> str:
        """Name an equation or an observable for a message."""
        if isinstance(item, Observable):
            return f"the observable {item.column} ({self.filename}:{item.line})"
        if not isinstance(item, State):
            return f"the {'dose' if isinstance(item, Dose) else 'event'} ({self.filename}:{item.line})"
        left = item.name if item.algebraic else f"next {item.name}" if self.is_map else f"{item.name}'"
        return f"the equation for {left} ({self.filename}:{item.line})"
