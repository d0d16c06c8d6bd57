"""Models made from models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from odeml.language.expressions import Apply, Expression, Number, Symbol
from odeml.language.model import Input, Model, State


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
        observables=tuple(replace(o, expression=visit(o.expression)) for o in model.observables),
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
