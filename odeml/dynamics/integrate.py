"""Running a model forward from a known state, whatever its kind."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.maps import iterate
from odeml.dynamics.past import Past, stated_past
from odeml.dynamics.runs.integration import Accuracy, Integration, SteadyStates
from odeml.dynamics.system import Inputs, System
from odeml.language.expressions import names_in
from odeml.language.switches import clock_of

USUAL = Accuracy()


def integrate(
    system: System,
    x0: Array,
    p: Array,
    experiment: Experiment,
    times: Array,
    accuracy: Accuracy = USUAL,
    past: Past | None = None,
    resumed: bool = False,
    steady_states: SteadyStates | None = None,
) -> Array:
    """Return the states, shape (n_times, n_states), at sorted `times`. A map takes one step for each.

    x0 holds before any event at the first time, and before a steady start, unless the run is `resumed`.
    """
    if system.model.is_map:
        return iterate(system, x0, p, experiment.inputs, times, past or stated_past(system, x0, p, experiment.inputs))
    integration = Integration(system.model, p, experiment, np.reshape(x0, (-1, 1)), accuracy)
    if steady_states is not None:
        integration.steady_states = steady_states
    return integration.run(times, past, resumed)[:, :, 0]


def signals_along(system: System, p: Array, inputs: Inputs, times: Array, states_at: Callable[[Array], Array]) -> Array:
    """Return the observables, shape (n_times, n_observables), on a trajectory that `states_at` gives, its past
    included."""
    delayed = system.delayed_at(p, inputs, times, states_at)
    return system.signal_at(states_at(times).T, p, system.inputs_at(inputs, times), times, delayed).T


def solution_points(
    system: System,
    x0: Array,
    p: Array,
    experiment: Experiment,
    times: Array,
    past: Past | None = None,
    resumed: bool = False,
    steady_states: SteadyStates | None = None,
    accuracy: Accuracy = USUAL,
) -> tuple[Array, Array]:
    """Give times and states that hold `times`, and wherever the observables look back to from there."""
    wanted = np.union1d(times, system.times_looked_back_to(p, times))
    before = wanted[wanted < times[0]]
    after = times if system.model.is_map or not system.observes_delays else wanted[len(before) :]
    states = integrate(system, x0, p, experiment, after, accuracy, past, resumed, steady_states)
    if not len(before):
        return after, states
    if past is None:
        if system.model.steady:
            # The past is the steady state, before any event at the first time.
            run = Integration(system.model, p, experiment, np.reshape(x0, (-1, 1)), accuracy)
            x0 = run.run(times[:1], resumed=resumed, closed=False)[0, :, 0]
        past = stated_past(system, x0, p, experiment.inputs)
    return np.concatenate([before, after]), np.vstack([past(before), states])


def interpolant(times: Array, states: Array) -> Callable[[Array], Array]:
    return lambda at: np.column_stack([np.interp(at, times, column) for column in states.T])


def corners(system: System, p: Array, experiment: Experiment, start: float, end: float, sharp: bool = False) -> Array:
    """Return the times between `start` and `end` at which the equations jump or bend (`sharp`: much), whatever the
    states do."""
    model = system.model
    own = {name: signal.sharp_corners if sharp else signal.corners for name, signal in experiment.inputs.items()}
    found = [own[name] for name in names_in("input", *(state.equation for state in model.states))]
    for delay, lag in zip(model.delays, system.lags(p)):
        # The seam between the past and the present comes round again, ever smoother.
        found.append(own[delay.symbol.name] + lag if delay.symbol.kind == "input" else start + lag * np.arange(1, 3))
    if clock := clock_of(model):
        run = Integration(clock, p, replace(experiment, rest_time=None), np.zeros((1, 1)), USUAL)
        run.run(np.array([start, end]))
        found.append(run.switch_times)
    if not found:
        return np.empty(0)
    times = np.unique(np.concatenate([[], *found]))
    slack = 1e-11 * max(abs(start), abs(end))
    times = times[(times > start + slack) & (times < end - slack)]
    return times[np.diff(times, prepend=-np.inf) > slack]
