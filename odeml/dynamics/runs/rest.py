"""Finding a steady state by going there, which keeps conserved totals and picks the state that is really reached."""

from collections.abc import Callable

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment, Signal
from odeml.dynamics.runs.compiled import CompiledModel
from odeml.dynamics.runs.failures import HUGE
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.language.expressions import names_in
from odeml.language.model import Model
from odeml.native.stepper.stepper import Stepper

# The time grows by this factor, until so many rounds in a row change the states, and their slopes, by less than these.
GROWTH, QUIET_ROUNDS, QUIET, QUIET_SLOPES = 5.0, 3, 1e-7, 3e-4
# The first round lasts so many of the fastest relaxation times.
FIRST_ROUND, MOST_ROUNDS, MOST_STEPS = 10, 30, 100_000
# Rounding may move a conserved total by this share in each of those times.
ROUNDING = 1e-14


def is_steady_at_start(model: Model, experiment: Experiment, start: float) -> bool:
    if not model.steady or (condition := model.steady.condition) is None:
        return bool(model.steady)
    return bool(system_of(model).value(condition, (), experiment.inputs, start))


def way_to_rest(earlier: Model, conditions: Experiment, *arrays: Array) -> bytes:
    """Give what is equal for experiments that come to the same steady start."""
    return b"".join(a.tobytes() for a in (*arrays, *(conditions.inputs[n].values[:1] for n in earlier.driving_inputs)))


def held_conditions(earlier: Model, experiment: Experiment, start: float) -> Experiment:
    """Hold the inputs of a model `before_the_start`, of which the last is the time, as they are just before then."""

    def held(value: float) -> Signal:
        return Signal(np.zeros(1), np.array([value]), True)

    inputs = {name: held(s.at(start, from_left=True)) for name, s in experiment.inputs.items() if s.level is None}
    inputs[earlier.inputs[-1].name] = held(np.nextafter(start, -np.inf))
    return Experiment("", np.zeros(1), {}, {**experiment.inputs, **inputs})


def come_to_rest(compiled: CompiledModel, stepper: Stepper, go_to: Callable[[float], None]) -> None:
    """Go on from where the stepper stands, until y no longer changes."""
    y, w = stepper.y, stepper.w
    fastest = np.nan_to_num(np.abs(stepper.own_slopes()), posinf=0).max(initial=0)
    largest = stepper.array("largest")
    floor = stepper.array("floor")
    least = stepper.array("least")
    origin, span, n_quiet = stepper.time, FIRST_ROUND / fastest if fastest else 1.0, 0
    change, timed = np.inf, [bool(names_in("time", switch.margin)) for switch in compiled.smooth.switches]
    spared = max(w.steps_left - MOST_STEPS, 0)
    w.steps_left -= spared
    for _ in range(MOST_ROUNDS):
        before, sizes, margins = y.copy(), (largest + floor)[:, None], stepper.distances()
        try:
            go_to(origin + span)
        except NumericalError:
            if w.steps_left >= 0 and np.abs(y).max() < HUGE:
                raise
            break
        changes, slopes = np.abs(y - before) / sizes, (np.abs(y) / sizes).max(axis=0) + least
        earlier, change = change, changes[:, 0].max()
        is_quiet = change < QUIET and (changes / slopes)[:, 1:].max(initial=0) < QUIET_SLOPES
        # A slow process changes little, but more in each round; and a switch may be drawing near.
        is_quiet &= change < max(earlier, ROUNDING * (1 + fastest * span))
        is_quiet &= not (stepper.distances() < margins * (1 - ROUNDING))[np.array(timed, bool)].any()
        n_quiet, span = (n_quiet + 1) * is_quiet, span * GROWTH
        if n_quiet == QUIET_ROUNDS:
            w.steps_left += spared
            return
    name = compiled.model.state_names[int((np.abs(y - before) / sizes)[:, 0].argmax())]
    raise NumericalError(f"no steady state is reached: {name} still changes at t = {stepper.time:.6g}")
