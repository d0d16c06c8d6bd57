"""Running the equations forward from a known state: stiff or not, with delays, or as a map."""

import warnings
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from odeml.dynamics.system import Inputs, System
from odeml.errors import NumericalError
from odeml.vectorized import Array

MOST_STEPS = 2_000_000

Past = Callable[[float], Array]  # all states, at a time before the start


def stated_past(system: System, x0: Array, p: Array, inputs: Inputs) -> Past:
    """Return the model's `history` lines; a state without one has always been at x0."""
    pairs = list(zip(system.model.states, x0))
    return lambda t: np.array([system.value(s.history, p, inputs, t) if s.history else x for s, x in pairs])


def integrate(
    system: System,
    x0: Array,
    p: Array,
    inputs: Inputs,
    times: Array,
    tolerance: float = 1e-10,
    most_steps: int = MOST_STEPS,
    past: Past | None = None,
) -> Array:
    """Return the states, shape (n_times, n_states), at sorted `times`, from x0 at the first. A map takes one step
    for each.

    LSODA switches between stiff and non-stiff formulas by itself. It is restarted wherever the
    equations are known to jump, so that it cannot step over a pulse.
    """
    from scipy.integrate import LSODA

    run = _Run(system, p, inputs, times[0], past or stated_past(system, x0, p, inputs))
    if system.model.is_map:
        return run.iterate(np.array(x0, float), times)
    states = np.empty((len(times), len(x0)))
    done = int(np.searchsorted(times, times[0], side="right"))
    states[:done] = x = np.array(x0, float)
    sizes = np.abs(x)
    # On a log scale every decade of a decay counts.
    depth = 1e-30 if any(o.noise.needs_positive_values for o in system.model.observables) else 1e-3
    least_error = tolerance * np.where(sizes > 0, depth * sizes, 1e-6 * (sizes.max() or 1.0))
    edges = [times[0], *system.corners(p, inputs, times[0], times[-1]), times[-1]]
    for start, end in pairwise(edges if times[-1] > times[0] else []):
        run.enter(start, end)
        stepper = LSODA(run.slopes, start, x, end, None, 0, run.longest_step, tolerance, least_error, run.jacobian)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            while stepper.status == "running":
                before, x = stepper.t, stepper.y.copy()
                stepper.step()
                most_steps -= 1
                if stepper.status == "failed" or stepper.t == before or not np.isfinite(stepper.y).all():
                    raise run.failure(before, x)
                if most_steps < 0:
                    raise NumericalError(f"the integration needs too many steps to get past t = {stepper.t:.6g}")
                if run.longest_step < np.inf:
                    run.remember(stepper.t, stepper.dense_output())
                if done < len(times) and times[done] <= stepper.t:
                    reached = int(np.searchsorted(times, stepper.t, side="right"))
                    states[done:reached] = stepper.dense_output()(times[done:reached]).T
                    done = reached
        x = stepper.y
    return states


class _Run:
    """The right-hand side over one smooth stretch of time, with the solution so far for its delays."""

    def __init__(self, system: System, p: Array, inputs: Inputs, start: float, past: Past) -> None:
        self._system, self._inputs = system, inputs
        self._n = n = system.x.numel()
        self._arguments = np.zeros(system.arguments.numel())
        self._arguments[n : n + len(p)] = p
        self._u = slice(n + len(p), n + len(p) + system.u.numel())
        self._not_finite: tuple[float, int] | None = None
        self._ends: list[float] = [start]
        self._pieces: list[Callable[[float], Array]] = [past]
        self._delays = list(zip((delay.symbol for delay in system.model.delays), system.lags(p)))
        self._position = {name: k for k, name in enumerate(system.model.state_names)}
        # With steps no longer than the delay, a delayed state is always one that is already known.
        self.longest_step = min((lag for s, lag in self._delays if s.kind == "state" and lag > 0), default=np.inf)

    def remember(self, end: float, piece: Callable[[float], Array]) -> None:
        self._ends.append(end)
        self._pieces.append(piece)

    def enter(self, start: float, end: float) -> None:
        # Staying just inside the stretch takes the right side of a jump at either end.
        inset = min(1e-13 * max(abs(start), abs(end)), (end - start) / 4)
        self._start, self._inside = start, (start + inset, end - inset)
        self._first = np.array(self._system.inputs_at(self._inputs, start))
        self._rate = (self._system.inputs_at(self._inputs, end, from_left=True) - self._first) / (end - start)

    def _delayed(self, t: float, x: Array, symbol: Any, lag: float) -> float:
        if symbol.kind == "input":
            return self._inputs[symbol.name].at(t - lag, 2 * t > sum(self._inside))
        piece = self._pieces[min(bisect_left(self._ends, t - lag), len(self._ends) - 1)]
        return (piece(t - lag) if lag else x)[self._position[symbol.name]]

    def _fill(self, t: float, x: Array) -> Array:
        self._arguments[: self._n] = x
        if len(self._first):
            self._arguments[self._u] = self._first + self._rate * (t - self._start)
        self._arguments[self._u.stop] = t = min(max(t, self._inside[0]), self._inside[1])
        if self._delays:
            self._arguments[self._u.stop + 1 :] = [self._delayed(t, x, *delay) for delay in self._delays]
        return self._arguments

    def slopes(self, t: float, x: Array) -> Array:
        slopes = self._system.rhs_of_vector(self._fill(t, x))
        if not np.isfinite(slopes.sum()) and np.isfinite(x).all():
            self._not_finite = t, int(np.argmin(np.isfinite(slopes)))
        return slopes.copy()

    def jacobian(self, t: float, x: Array) -> Array:
        entries = self._system.jacobian_of_vector(self._fill(t, x))
        return np.nan_to_num(entries, posinf=0, neginf=0).reshape(self._n, self._n).T

    @np.errstate(all="ignore")
    def iterate(self, x: Array, times: Array) -> Array:
        states = [x]
        self._ends[0] -= (times[min(1, len(times) - 1)] - times[0]) / 2
        for now, following in pairwise(times.tolist()):
            self.remember((now + following) / 2, lambda _, x=states[-1]: x)  # type: ignore[misc]
            self.enter(now, following)
            self._inside = now, following
            states.append(self.slopes(now, states[-1]))
            if self._not_finite:
                raise self.failure(now, x)
        return np.array(states)

    def failure(self, t: float, x: Array) -> NumericalError:
        model = self._system.model
        if self._not_finite:
            t, equation = self._not_finite
            return NumericalError(f"{model.place(model.states[equation])} gives NaN or overflows at t = {t:.6g}")
        fastest = int(np.argmax(np.abs(self.slopes(t, x))))
        return NumericalError(
            f"{model.place(model.states[fastest])} cannot be integrated past t = {t:.6g}, "
            f"where {model.states[fastest].name} = {x[fastest]:.3g}: the solution blows up or is not smooth"
        )


def signals_along(system: System, p: Array, inputs: Inputs, times: Array, states_at: Callable[[Array], Array]) -> Array:
    """Return the observables, shape (n_times, n_observables), on a trajectory that `states_at` gives, its past
    included."""
    delayed = system.delayed_at(p, inputs, times, states_at)
    return system.signal_at(states_at(times).T, p, system.inputs_at(inputs, times), times, delayed).T


def solution_points(
    system: System,
    x0: Array,
    p: Array,
    inputs: Inputs,
    times: Array,
    past: Past | None,
    lags: Sequence[float],
    tolerance: float = 1e-10,
) -> tuple[Array, Array]:
    """Give times and states that hold `times`, and each of them less each of the `lags`, the past included."""
    past = past or stated_past(system, x0, p, inputs)
    wanted = np.unique(np.concatenate([times, *(times - lag for lag in lags)]))
    before = wanted[wanted < times[0]]
    after = times if system.model.is_map or not len(lags) else wanted[len(before) :]
    states = integrate(system, x0, p, inputs, after, tolerance, past=past)
    return np.concatenate([before, after]), np.vstack([*map(past, before), states])


def solution_function(
    system: System, x0: Array, p: Array, inputs: Inputs, times: Array, past: Past | None = None
) -> Callable[[Array], Array]:
    """Integrate, and give the states as a function that is exact at `times` and wherever observables look back to."""
    known, states = solution_points(
        system, x0, p, inputs, times, past, system.lags(p) if system.observes_delays else []
    )
    return lambda at: np.column_stack([np.interp(at, known, column) for column in states.T])


def trajectory(
    system: System, x0: Array, p: Array, inputs: Inputs, times: Array, past: Past | None = None
) -> tuple[Array, Array]:
    """Integrate as `integrate` does, and give the observables too."""
    states_at = solution_function(system, x0, p, inputs, times, past)
    return states_at(times), signals_along(system, p, inputs, times, states_at)
