"""Models made from models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from odeml.language.expressions import TIME, Expression, Number, Symbol, substitution
from odeml.language.model import Input, Model, Observable, State
from odeml.likelihood import normal_like
from odeml.likelihood.normal import RootNormal


def _substituted(model: Model, replacements: Mapping[Expression, Expression]) -> Model:
    visit = substitution(replacements)
    return replace(
        model,
        parameters=tuple(p for p in model.parameters if Symbol("parameter", p.name) not in replacements),
        states=tuple(replace(state, equation=visit(state.equation)) for state in model.states),
        observables=tuple(
            replace(o, expression=visit(o.expression), arguments=tuple(map(visit, o.arguments)))
            for o in model.observables
        ),
    )


@lru_cache(maxsize=8)
def before_the_start(model: Model) -> Model:
    """Give the equations whose steady state an experiment starts at. A time that stands still is the last input."""
    assert model.steady
    clock, runs = Symbol("input", TIME.name), model.steady.clock_runs
    timing: dict[Expression, Expression] = {} if runs else {TIME: clock}
    stopped = substitution(timing)
    visit = substitution(timing | {name: stopped(value) for name, value in model.steady.changes.items()})
    events = (
        replace(e, trigger=visit(e.trigger), assignments={name: visit(v) for name, v in e.assignments.items() if runs})
        for e in model.events
        if not e.is_timed
    )
    return replace(
        model,
        states=tuple(replace(state, equation=visit(state.equation)) for state in model.states),
        inputs=tuple(Input(name, hold=True) for name in (*(signal.name for signal in model.inputs), clock.name)),
        observables=(),
        events=tuple(events),
        doses=(),
        steady=None,
    )


def with_constant_inputs(model: Model, values: Mapping[str, float]) -> Model:
    """Give the equations and the observables with these numbers in the place of inputs, and no first values."""
    numbers: dict[Expression, Expression] = {Symbol("input", name): Number(float(v)) for name, v in values.items()}
    model = _substituted(without_known_values(model), numbers)
    return replace(model, inputs=tuple(signal for signal in model.inputs if signal.name not in values))


def tracking(model: Model, names: Sequence[str]) -> Model:
    """Return the model with these drifting parameters as further states, as it is fitted."""
    if not names:
        return model
    added = [
        State(
            p.name,
            p.lower,
            p.upper,
            equation=Symbol("state", p.name) if model.is_map else Number(0.0),
            line=model.states[0].line,
            guess=None if p.start is None else Number(p.start),
            drift=p.drift,
        )
        for p in model.parameters
        if p.name in names
    ]
    model = _substituted(model, {Symbol("parameter", name): Symbol("state", name) for name in names})
    return replace(model, states=(*model.states, *added))


def driven(model: Model, names: Sequence[str]) -> Model:
    """Return the model with these drifting parameters as further inputs, as it is simulated."""
    if not names:
        return model
    model = _substituted(model, {Symbol("parameter", name): Symbol("input", name) for name in names})
    return replace(model, inputs=(*model.inputs, *map(Input, names)))


@lru_cache(maxsize=8)
def without_known_values(model: Model) -> Model:
    """Drop the known values and the history, for a stretch of time that starts after them."""
    if not any(state.known or state.history for state in model.states):
        return model
    states = tuple(replace(s, known=s.known if s.algebraic else None, history=None) for s in model.states)
    return replace(model, states=states, steady=None)


def without_later_values(model: Model, start: float) -> Model:
    states = (replace(s, known=None) if s.known and s.known.time_from(start) > start else s for s in model.states)
    return replace(model, states=tuple(states))


@lru_cache(maxsize=8)
def with_unstated_noise(model: Model, columns: tuple[str, ...]) -> Model:
    """Give these columns normal noise of no stated size, on a scale that suits the noise that they had."""

    def nearest(observable: Observable) -> Observable:
        noise = RootNormal() if observable.noise.is_count else observable.noise
        return replace(observable, noise=normal_like(noise), arguments=())

    observables = tuple(nearest(o) if o.column in columns else o for o in model.observables)
    return replace(model, observables=observables) if columns else model


@lru_cache(maxsize=8)
def with_drift_as_input(model: Model) -> Model:
    """Turn the states that stand for drifting parameters into inputs, so that their fitted course can be given."""
    if not (names := [state.name for state in model.states if state.drift]):
        return model
    model = _substituted(model, {Symbol("state", name): Symbol("input", name) for name in names})
    return replace(model, states=model.states[: -len(names)], inputs=(*model.inputs, *map(Input, names)))
