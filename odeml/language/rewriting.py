"""Models made from models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from odeml.language.expressions import Apply, Expression, Number, Symbol
from odeml.language.model import Input, Model, Observable, State
from odeml.likelihood import NORMAL
from odeml.likelihood.normal import Normal, RootNormal


def _substituted(model: Model, replacements: Mapping[Expression, Expression]) -> Model:
    done = dict(replacements)

    def visit(node: Expression) -> Expression:
        if isinstance(node, Apply) and node not in done:
            done[node] = replace(node, arguments=tuple(map(visit, node.arguments)))
        return done.get(node, node)

    return replace(
        model,
        parameters=tuple(p for p in model.parameters if Symbol("parameter", p.name) not in replacements),
        states=tuple(replace(state, equation=visit(state.equation)) for state in model.states),
        observables=tuple(
            replace(o, expression=visit(o.expression), arguments=tuple(map(visit, o.arguments)))
            for o in model.observables
        ),
    )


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
    return replace(model, states=tuple(replace(state, known=None, history=None) for state in model.states))


@lru_cache(maxsize=8)
def with_unstated_noise(model: Model, columns: tuple[str, ...]) -> Model:
    """Give these columns normal noise of no stated size, on a scale that suits the noise that they had."""

    def nearest(observable: Observable) -> Observable:
        noise = RootNormal() if observable.noise.is_count else observable.noise
        return replace(observable, noise=noise if isinstance(noise, Normal) else NORMAL, arguments=())

    observables = tuple(nearest(o) if o.column in columns else o for o in model.observables)
    return replace(model, observables=observables) if columns else model


@lru_cache(maxsize=8)
def with_drift_as_input(model: Model) -> Model:
    """Turn the states that stand for drifting parameters into inputs, so that their fitted course can be given."""
    if not (names := [state.name for state in model.states if state.drift]):
        return model
    model = _substituted(model, {Symbol("state", name): Symbol("input", name) for name in names})
    return replace(model, states=model.states[: -len(names)], inputs=(*model.inputs, *map(Input, names)))
