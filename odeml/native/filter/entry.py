"""The entry of the filters' unit."""

from typing import Any

from odeml.native.filter.ensemble import filter_ensemble, step_freely
from odeml.native.filter.record import ENSEMBLE, SQUARE_ROOT, STEP_FREELY, THROUGH, Filtering
from odeml.native.filter.smoother import smooth
from odeml.native.filter.square_root import filter_square_root


def act(w: Any) -> int:
    if w.action == SQUARE_ROOT:
        return filter_square_root(w)
    if w.action == ENSEMBLE:
        return filter_ensemble(w)
    if w.action == STEP_FREELY:
        return step_freely(w)
    smooth(w)
    return THROUGH


ENTRY = act, Filtering
