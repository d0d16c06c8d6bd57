"""What the model states about its own trajectory: values at given times, and the past."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Any as AnyValue
from pyomo.core import Constraint

from odeml.formulation.frame import Frame
from odeml.formulation.pieces import Piece
from odeml.language.model import State


def _bind(frame: Frame, key: tuple[Any, ...], point: int, name: str, value: Any) -> None:
    """Bind a variable: a number fixes it, and a formula in the parameters is a constraint."""
    var = frame.pyomo.state[point, name]
    var.bounds = None, None
    if isinstance(value, float):
        var.fix(value)
    else:
        frame.pyomo.known[key] = var == value


def _has_given_past(frame: Frame, piece: Piece, state: State) -> bool:
    return state.history is not None and frame.is_at_start(piece)


def estimated_pasts(frame: Frame) -> Iterator[tuple[Piece, State]]:
    delayed = {delay.symbol.name for delay in frame.model.delays}
    for piece in frame.pieces:
        for state in frame.model.states:
            is_known = _has_given_past(frame, piece, state) or frame.has_rested(piece, state.name)
            if state.name in delayed and not is_known:
                yield piece, state


def add_known_values(frame: Frame) -> None:
    frame.pyomo.known = Constraint(AnyValue)
    for state in frame.model.states:
        bound: set[int] = set()
        for piece in frame.pieces:
            if _has_given_past(frame, piece, state):
                for point, time in zip(piece.past_points, piece.past.tolist()):
                    _bind(frame, (point, state.name), point, state.name, frame.at_time(piece, time)(state.history))
            if not state.known or piece.number in bound:
                continue
            if piece.times[-1] < (time := state.known.time_from(float(piece.times[0]))):
                continue
            bound.add(piece.number)
            key = piece.experiment.name, state.name
            value = frame.at_time(piece, time)(state.known.value)
            if (nearest := piece.point_at(time)) is None:
                frame.pyomo.known[key] = frame.value_at_time(piece, time, state.name) == value
            else:
                _bind(frame, key, nearest, state.name, value)
