"""The way into the band's machine code."""

from typing import Any

from odeml.native.band.cholesky import backward, factor, forward
from odeml.native.band.inverse import invert
from odeml.native.band.product import multiply
from odeml.native.band.record import BACKWARD, FORWARD, HELP, INVERT, MULTIPLY, Band


def act(w: Any) -> int:
    if w.action == FORWARD:
        forward(w)
    elif w.action == BACKWARD:
        backward(w)
    elif w.action == INVERT:
        invert(w)
    elif w.action == MULTIPLY:
        multiply(w)
    else:
        factor(w, w.action == HELP)
    return 0


ENTRY = act, Band
