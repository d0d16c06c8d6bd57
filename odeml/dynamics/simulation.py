"""Twin experiments: a true trajectory, and noisy measurements of it."""

from dataclasses import dataclass, replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment, Signal, with_time_of_rest
from odeml.dynamics.integrate import interpolant, signals_along, solution_points
from odeml.dynamics.system import Inputs, system_of
from odeml.errors import NumericalError, OptionError, listing
from odeml.language.expressions import Expression, Number, Symbol, names_in
from odeml.language.model import Model, Observable, Parameter
from odeml.language.rewriting import driven
from odeml.likelihood import normal_like
from odeml.likelihood.distribution import WALL, CountNoise
from odeml.likelihood.special import NUMPY
from odeml.options.fitting import SimulateOptions
from odeml.options.names import assign, weights_by_name

MOST_SAMPLES = 20_000_000


@dataclass(frozen=True)
class Simulation:
    """`states` holds the true states and drifting parameters; `data` the noisy observables, the inputs and what
    is to be shown."""

    times: Array
    states: dict[str, Array]
    data: dict[str, Array]


def even_times(start: float, until: float, dt: float, n_columns: int = 1) -> Array:
    if until <= start:
        raise OptionError(f"option 'until': expected a time after {start:g}, found {until:g}")
    if dt > (until - start) * (1 + 1e-9):
        raise OptionError(f"option 'dt': {dt:g} is longer than the time from {start:g} to {until:g}")
    if (n_steps := (until - start) / dt) * n_columns > MOST_SAMPLES:
        raise OptionError(f"{n_steps:.3g} times are too many to hold; raise 'dt' or lower 'until'")
    times = start + dt * np.arange(int(n_steps + 1e-9) + 1)
    # 0.3, not 0.30000000000000004
    return times.round(14 - int(np.ceil(np.log10(np.abs(times).max()))))


def _sample_times(start: float, options: SimulateOptions, model: Model) -> Array:
    if options.times is not None:
        if min(options.times) < start:
            raise OptionError(f"option 'times': {min(options.times):g} is before the start at t = {start:g}")
        return np.sort(options.times)
    dt = options.dt or (1.0 if model.is_map else None)
    if options.until is None or dt is None:
        raise OptionError("a simulation needs the options 'until' and 'dt', or 'times'")
    return even_times(start, options.until, dt, len(model.states))


def _random_walk(parameter: Parameter, first: float, times: Array, rng: np.random.Generator) -> Array:
    """Draw a walk that is reflected at the parameter's bounds."""
    steps = rng.normal(0, (parameter.drift or 0.0) * np.sqrt(np.diff(times, prepend=times[0])))
    walk, lower, upper = first + np.cumsum(steps), parameter.lower, parameter.upper
    if np.isfinite(width := upper - lower):
        return upper - np.abs((walk - lower) % (2 * width) - width)
    return np.where(walk < lower, 2 * lower - walk, np.where(walk > upper, 2 * upper - walk, walk))


def true_values(model: Model, options: SimulateOptions) -> dict[str, float]:
    """Return the values that `set` and the model give to parameters and initial states."""
    names = [*model.constants, *model.parameter_names, *model.state_names]
    values = {p.name: p.start for p in model.parameters if p.start is not None} | assign("set", options.set, names)
    needed = set(model.parameter_names).difference(model.unused)
    replaced = weights_by_name("noise", options.noise, dict.fromkeys(model.columns, np.nan))
    kept = [a for o in model.observables if options.snr is None and np.isnan(replaced[o.column]) for a in o.arguments]
    needed -= set(model.noise_parameters).difference(names_in("parameter", *kept))
    if missing := [name for name in model.parameter_names if name in needed and name not in values]:
        raise OptionError(f"no value for {listing(missing)}: give one in the model, or with --set {missing[0]}=VALUE")
    return values


def start_time(model: Model) -> float:
    times = set(model.stated_times)
    if len(times) > 1:
        raise OptionError(f"cannot simulate from values known at different times: {listing(map(str, sorted(times)))}")
    return times.pop() if times else 0.0


def _initial_state(model: Model, values: dict[str, float], p: Array, inputs: Inputs, rng: np.random.Generator) -> Array:
    x0 = []
    for state in model.states:
        given = state.known.value if state.known else state.history
        if state.name in values:
            x0.append(values[state.name])
        elif given is not None:
            x0.append(system_of(model).value(given, p, inputs, start_time(model)))
            if not np.isfinite(x0[-1]):
                raise NumericalError(f"the initial value of {state.name} is NaN or overflows")
        elif np.isfinite(state.upper - state.lower):
            x0.append(state.lower + (state.upper - state.lower) * rng.uniform(0.4, 0.6))
        else:
            raise OptionError(
                f"no initial value for {state.name}: write {state.name}(0) = ... in the model, "
                f"give it bounds, or use --set {state.name}=VALUE"
            )
    return np.array(x0)


@np.errstate(all="ignore")
def _measured(
    model: Model,
    observable: Observable,
    times: Array,
    arguments: list[Array],
    sd: float,
    snr: float | None,
    rng: np.random.Generator,
) -> Array:
    """Draw from the model's noise or, given `sd` or `snr`, from normal noise on the same scale."""
    noise, signal = observable.noise, arguments[0]
    scaled = noise.scaled(NUMPY, signal)
    checks = [(~np.isfinite(scaled), "is not positive" if noise.needs_positive_values else "gives NaN or overflows")]
    if snr is not None or not np.isnan(sd) or not observable.states_noise:
        sd = float(np.nan_to_num(sd)) if snr is None else scaled.std() * 10 ** (-snr / 20)
        noise, arguments = normal_like(noise), [signal, np.asarray(sd)]
    else:
        # A size of zero is no noise, but nothing else of a noise can be zero.
        for name, values in zip(noise.arguments[1:], arguments[1:]):
            checks.append(
                (
                    ~(values >= 0 if name in ("sd", "b", "n") else values > 0),
                    f"has a noise whose {name} is not positive",
                )
            )
        if isinstance(noise, CountNoise):
            checks.append(
                ((noise.overshoot(NUMPY, *arguments) > WALL) | (signal > 1e15), "is no possible mean of its counts")
            )
            arguments[0] = signal.clip(0, None if noise.trials is None else arguments[1 + noise.trials])
    for wrong, problem in checks:
        if wrong.any():
            raise NumericalError(f"{model.place(observable)} {problem} at t = {times[wrong.argmax()]:.6g}")
    return noise.draw(rng, *arguments)


def _shown(model: Model, names: tuple[str, ...], values: dict[str, float]) -> tuple[Observable, ...]:
    """Make an observable of each name that the option `show` lists."""
    known: dict[str, Expression] = {name: Number(value) for name, value in model.constants.items()}
    known |= {name: Symbol("parameter", name) for name in model.parameter_names}
    known |= {name: Symbol("state", name) for name in model.state_names}
    known |= {signal.name: Symbol("input", signal.name) for signal in model.inputs}
    known |= {**model.formulas, **model.derived}
    chosen = list(dict.fromkeys(full for name in names for full in assign("show", {name: None}, known)))
    if missing := [name for name in names_in("parameter", *(known[own] for own in chosen)) if name not in values]:
        raise OptionError(f"no value for {listing(missing)}: give one in the model, or with --set {missing[0]}=VALUE")
    return tuple(Observable(name, known[name], 0) for name in chosen)


def run_simulation(model: Model, options: SimulateOptions, conditions: Experiment | None = None) -> Simulation:
    """Simulate with the inputs and the doses of `conditions`."""
    rng, values, start = np.random.default_rng(options.seed), true_values(model, options), start_time(model)
    written_times = _sample_times(start, options, model)
    if model.is_map and np.isinf(written_times).any():
        raise OptionError("option 'times': a map has no time inf")
    experiment = replace(conditions or Experiment("", written_times, {}), rest_time=None)
    experiment = with_time_of_rest(replace(experiment, times=np.append(start, written_times)))
    times, inputs = experiment.times[1:], experiment.inputs
    if experiment.doses and (early := experiment.doses.times < start).any():
        raise OptionError(f"the dose at t = {experiment.doses.times[early][0]:g} is before the start at t = {start:g}")
    given = {signal.name: inputs[signal.name].at(times) for signal in model.inputs if signal.date is None}
    drifts = {p.name: _random_walk(p, values.get(p.name, 0.0), times, rng) for p in model.parameters if p.drift}
    n_observed, shown = len(model.observables), _shown(model, options.show or (), values)
    model = driven(replace(model, observables=model.observables + shown) if shown else model, list(drifts))
    system, inputs = system_of(model), {**inputs, **{name: Signal(times, v) for name, v in drifts.items()}}
    p = np.array([values.get(name, np.nan) for name in model.parameter_names])
    lead = np.array([start - options.transient])
    if model.is_map:
        step = options.dt or 1.0
        first, last = -round(options.transient / step), round((times[-1] - start) / step)
        lead = even_times(first, last, 1, len(model.states)) * step + start if last > first else lead
        if np.abs((steps := (times - start) / step) - steps.round()).max() > 1e-6:
            raise OptionError(f"option 'times': the samples of a map must lie whole steps of {step:g} apart")
    every = lead if model.is_map else np.concatenate([lead, times])
    rows = np.searchsorted(every, times - 1e-6 * step) if model.is_map else slice(1, None)
    x0 = _initial_state(model, values, p, inputs, rng)
    states_at = interpolant(*solution_points(system, x0, p, replace(experiment, inputs=inputs), every))
    states, signals = states_at(every[rows]).T, signals_along(system, p, inputs, every[rows], states_at).T
    stated = weights_by_name("noise", options.noise, dict.fromkeys(model.columns[:n_observed], np.nan))
    arguments = system.on_arrays(system.symbolic(model.noise_arguments))
    delayed = system.delayed_at(p, inputs, times, states_at) if model.noise_arguments else []
    written = iter(
        arguments(states, p, system.inputs_at(inputs, times), times, delayed) if model.noise_arguments else ()
    )
    data = {}
    for observable, signal in zip(model.observables[:n_observed], signals):
        own = [next(written) for _ in observable.arguments]
        data[observable.column] = _measured(
            model, observable, times, [signal, *own], stated[observable.column], options.snr, rng
        )
    data |= given
    for name, signal in zip(model.columns[n_observed:], signals[n_observed:]):
        data[name if np.array_equal(data.get(name, signal), signal, equal_nan=True) else f"true {name}"] = signal
    return Simulation(written_times, dict(zip(model.state_names, states)) | drifts, data)
