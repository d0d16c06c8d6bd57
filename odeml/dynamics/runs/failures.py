"""Why an integration cannot go on, in words."""

import numpy as np

from odeml.errors import NumericalError
from odeml.language.model import Event, Model, State
from odeml.native.stepper.stepper import Stepper
from odeml.native.stepper.workspace import NOT_FINITE, TOO_MANY_STEPS

HUGE = 1e100


class EndlessBreaks(NumericalError):
    """A switch turns, or an event fires, without end, so the solution cannot go on."""


def endless(model: Model, owner: Event | State, time: float) -> EndlessBreaks:
    what = "fires" if isinstance(owner, Event) else "switches back and forth"
    remedy = "add a condition that ends it" if isinstance(owner, Event) else "a steep tanh would let it slide"
    return EndlessBreaks(f"{model.place(owner)} {what} without end at t = {time:.6g}; {remedy}")


def failure(model: Model, stepper: Stepper, status: int, n_switches: int) -> NumericalError:
    time = stepper.w.start + stepper.w.elapsed
    if status == TOO_MANY_STEPS:
        breaks = f", after {n_switches:,} switches" * bool(n_switches)
        return NumericalError(f"the integration needs too many steps to get past t = {time:.6g}{breaks}")
    if status == NOT_FINITE and np.abs(stepper.y).max() < HUGE:
        return NumericalError(
            f"{model.place(model.states[stepper.w.culprit])} gives NaN or overflows at t = {time:.6g}"
        )
    cause = "the solution blows up or is not smooth"
    if "algebraic equations" in model.features:
        cause = "the solution blows up, or an algebraic equation loses its solution or has an index above 1"
    state = model.states[k := int(np.argmax(np.nan_to_num(np.abs(stepper.slopes()), nan=np.inf)))]
    return NumericalError(
        f"{model.place(state)} cannot be integrated past t = {time:.6g}, "
        f"where {state.name} = {stepper.y[k, 0]:.3g}: {cause}"
    )
