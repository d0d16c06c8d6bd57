"""Why an integration cannot go on, in words."""

import numpy as np

from odeml.dynamics.runs.compiled import CompiledModel
from odeml.errors import NumericalError
from odeml.language.model import Event, Model, State
from odeml.native.stepper.stepper import Stepper
from odeml.native.stepper.workspace import NOT_FINITE, TOO_MANY_STEPS
from odeml.native.walk import records
from odeml.native.walk.records import Walk

HUGE = 1e100
_DOSE_QUANTITIES = {records.BAD_AMOUNT: "amount", records.BAD_LAG: "lag", records.BAD_DURATION: "duration"}


class EndlessBreaks(NumericalError):
    """A switch turns, or an event fires, without end, so the solution cannot go on."""


def _endless(model: Model, owner: Event | State, time: float) -> EndlessBreaks:
    what = "fires" if isinstance(owner, Event) else "switches back and forth"
    remedy = "add a condition that ends it" if isinstance(owner, Event) else "a steep tanh would let it slide"
    return EndlessBreaks(f"{model.place(owner)} {what} without end at t = {time:.6g}; {remedy}")


def _stepper_failure(model: Model, stepper: Stepper, status: int, n_switches: int) -> NumericalError:
    time = stepper.w.start + stepper.w.elapsed
    if status == TOO_MANY_STEPS:
        breaks = f", after {n_switches:,} switches" if n_switches else ""
        return NumericalError(f"the integration needs too many steps to get past t = {time:.6g}{breaks}")
    if status == NOT_FINITE and np.abs(stepper.y).max() < HUGE:
        state = model.states[stepper.w.culprit]
        return NumericalError(f"{model.place(state)} gives NaN or overflows at t = {time:.6g}")
    cause = "the solution blows up or is not smooth"
    if "algebraic equations" in model.features:
        cause = "the solution blows up, or an algebraic equation loses its solution or has an index above 1"
    fastest = int(np.argmax(np.nan_to_num(np.abs(stepper.slopes()), nan=np.inf)))
    state = model.states[fastest]
    return NumericalError(
        f"{model.place(state)} cannot be integrated past t = {time:.6g}, "
        f"where {state.name} = {stepper.y[fastest, 0]:.3g}: {cause}"
    )


@np.errstate(all="ignore")
def failure(compiled: CompiledModel, stepper: Stepper, w: Walk, status: int) -> NumericalError:
    """Explain the status that a walk has ended with."""
    model = compiled.model
    time = stepper.time
    match status:
        case records.BAD_FIRST_VALUE:
            return NumericalError("a first value is NaN or overflows")
        case records.BAD_TIME:
            return NumericalError(f"the time of {model.place(compiled.timed[w.culprit])} is {w.bad_value:g}")
        case records.BAD_AMOUNT | records.BAD_LAG | records.BAD_DURATION:
            place = model.place(model.doses[w.culprit])
            return NumericalError(f"the {_DOSE_QUANTITIES[status]} of {place} is {w.bad_value:g} at t = {w.bad_time:g}")
        case records.BAD_JUMP:
            return NumericalError(f"{model.state_names[w.culprit]} becomes NaN or overflows at t = {time:.6g}")
        case records.UNSOLVABLE:
            state = model.states[w.culprit]
            return NumericalError(
                f"{model.place(state)} cannot be solved at t = {time:.6g}: it has no solution there, or the "
                f"system has an index above 1; a line {state.name}(0) = ... says where to look for one"
            )
        case records.ENDLESS_MODES:
            return _endless(model, model.states[w.culprit], time)
        case records.ENDLESS_SWITCH:
            return _endless(model, compiled.smooth.switches[w.culprit].owner, time)
        case records.ENDLESS_EVENT:
            return _endless(model, compiled.whens[w.culprit], time)
    return _stepper_failure(model, stepper, status, w.n_switches)
