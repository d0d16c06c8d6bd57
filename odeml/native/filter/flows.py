"""A filter's calls of the explicit steps, which are a unit of their own."""

from typing import Any

from odeml.native.primitives import call_unit, jit, reals, record_at
from odeml.native.records import ARRIVED, Crossing

crossing = record_at(Crossing)


@jit
def _advance(w: Any, flow_address: int, first: int, last: int, last_inputs: int) -> bool:
    """Advance a flow's members from one stop to another, with the inputs linear between them."""
    flow = crossing(flow_address)
    flow.start = reals(w.times)[first]
    flow.end = reals(w.times)[last]
    length = flow.end - flow.start
    reals(flow.base)[w.n_inputs] = flow.start
    for i in range(w.n_inputs):
        value = reals(w.after)[first * w.n_inputs + i]
        reals(flow.base)[i] = value
        reals(flow.rate)[i] = (reals(last_inputs)[last * w.n_inputs + i] - value) / (length if length else 1.0)
    return call_unit(w.explicit_entry, flow_address) == ARRIVED


@jit
def advance_to(w: Any, k: int) -> bool:
    """Take the members of the `flow` to stop k from the one before. Say whether explicit steps got there."""
    return _advance(w, w.flow, k - 1, k, w.before)


@jit
def observe_at(w: Any, k: int) -> None:
    """Work out the observables of the members of the `observer` at stop k."""
    _advance(w, w.observer, k, k, w.after)
