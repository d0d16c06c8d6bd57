"""How far a fit's states depart from the equations."""

from dataclasses import dataclass, replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.elementwise import integrate_each
from odeml.dynamics.integrate import corners
from odeml.dynamics.system import system_of
from odeml.inference.prediction import parameters_in
from odeml.language.switches import smooth_form
from odeml.problem.mesh import merged
from odeml.problem.start import Path
from odeml.result import Result

# A rate counts as at least this share of its root mean square, and of what would move its state by its size in the
# series.
RESTING_RATE, RESTING_STATE = 0.01, 1e-4


@dataclass
class Departure:
    """In one experiment: the equations' right-hand side F and the model error u, shape (n_times, n_equations)."""

    times: Array
    rhs: Array
    error: Array

    def consistency(self, rest: Array) -> Array:
        """Return R = |F| / sqrt(F^2 + u^2), which is 1 where the equation holds. No F counts as less than `rest`."""
        rates = np.hypot(self.rhs, rest)
        return rates / np.hypot(rates, self.error)

    def mean(self, values: Array) -> Array:
        """Average over time, on a grid that may be uneven."""
        return np.average(values, axis=0, weights=np.gradient(self.times) if len(self.times) > 1 else None)


def consistencies(result: Result, parts: list[Departure]) -> list[Array]:
    """Give R in each experiment. Where a state rests, it would otherwise be the ratio of two rounding errors."""
    columns = [result.model.state_names.index(name) for name in equation_names(result)]
    paces = np.max(
        [np.abs(t.states).max(axis=0) / (1 if result.model.is_map else np.ptp(t.times)) for t in result.tracks], axis=0
    )
    usual = np.max([np.sqrt(part.mean(part.rhs**2)) for part in parts], axis=0, initial=0) if parts else 0.0
    least = np.maximum(RESTING_STATE * paces[columns], RESTING_STATE**2 * paces.max() + 1e-300)
    return [part.consistency(np.maximum(RESTING_RATE * usual, least)) for part in parts]


def equation_names(result: Result) -> list[str]:
    return [state.name for state in result.model.states if not (state.drift or state.algebraic)]


def departures(result: Result) -> list[Departure]:
    """Find how far each experiment departs from the equations, running them step by step if the method has no model
    error."""
    model, system, found = result.model, system_of(result.model), []
    columns = [k for k, state in enumerate(model.states) if not (state.drift or state.algebraic)]
    for number, (experiment, track) in enumerate(zip(result.dataset.experiments, result.tracks)):
        p, inputs, times, states = parameters_in(result, number), experiment.inputs, track.times, track.states
        path, is_smooth = Path(times, states), (np.diff(times) > 0).all() and not any(s.algebraic for s in model.states)
        is_smooth &= not (model.doses or smooth_form(model).switches)
        if "mesh" in result.details:
            # Collocation is at its most accurate at the ends of its elements, where the samples are.
            times, states = (values[:: result.details["mesh"]["stages"]] for values in (times, states))
        rhs = system.rhs_at(
            states.T, p, system.inputs_at(inputs, times), times, system.delayed_at(p, inputs, times, path.at)
        ).T
        error = np.zeros_like(rhs) if track.model_error is None else track.model_error
        if track.model_error is None and not model.delays and is_smooth:
            if model.is_map:
                error[:-1] = states[1:] - rhs[:-1]
            elif len(merged(times, corners(system, p, experiment, times[0], times[-1]))) == len(times):
                accuracy = 1e-10 * (np.abs(states).max(axis=0) + 1e-300)
                error[1:] = (
                    states[1:] - integrate_each(system, p, inputs, times, states[:-1], path.at, accuracy)
                ) / np.diff(times)[:, None]
        known = np.isfinite(rhs + error)[:, columns].all(axis=1)
        if known.any():
            found.append(Departure(times[known], rhs[known][:, columns], error[known][:, columns]))
    return found


def violation(result: Result) -> float:
    """Return the root mean square of u over that of F, for the equation that is violated most."""
    if "soft_fit" in result.details:
        # Its tracks hold the model error of the soft fit beside it, and not its own.
        result = replace(result, tracks=[replace(track, model_error=None) for track in result.tracks])
    found = departures(result)
    errors, sizes = (sum(part.mean(getattr(part, name) ** 2) for part in found) for name in ("error", "rhs"))
    return float(np.sqrt(np.max(errors / np.where(sizes > 0, sizes, np.inf)))) if found else np.nan
