"""A model as a state space: one vector z of the states, then the free parameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, ArrayFunction, stacked
from odeml.dynamics.system import CASADI, system_of
from odeml.errors import OptionError
from odeml.language.expressions import Expression, Symbol
from odeml.language.model import Model, Observable, Parameter, bounds_of
from odeml.likelihood import NORMAL


def _on_noise_scale(observable: Observable, signal: ca.SX) -> ca.SX:
    distribution = observable.noise
    return distribution.scaled(CASADI, ca.fmax(signal, 1e-300) if distribution.needs_positive_values else signal)


def _model_parameters(q: ca.SX, free: Sequence[Parameter], places: Sequence[int | float]) -> ca.SX:
    natural = [ca.exp(symbol) if parameter.log else symbol for symbol, parameter in zip(q.elements(), free)]
    return stacked(natural[place] if isinstance(place, int) else place for place in places)


class Space:
    """`free` are the parameters in z, as logarithms if they are on a log scale.

    `places` has, for each of the model's parameters, its index among `free`, or its value (a float) if it is held.
    """

    def __init__(self, model: Model, free: Sequence[Parameter], places: Sequence[int | float]) -> None:
        self.model, self._system, self.n_states = model, system_of(model), len(model.states)
        self.is_log = np.array([False] * self.n_states + [parameter.log for parameter in free], bool)
        self.n, self.u, self.t = len(self.is_log), self._system.u, self._system.t
        # The model's own symbols serve if all of its parameters stand in z as they are.
        is_plain = not self.is_log.any() and [p for p in places if isinstance(p, int)] == list(range(len(places)))
        is_plain = is_plain and len(free) == len(places)
        q = self._system.p if is_plain else ca.SX.sym("q", len(free))
        self.z = stacked([self._system.x, q])
        self._p = None if is_plain else _model_parameters(q, free, places)
        self.lower, self.upper = map(self.to_internal, np.array(bounds_of([*model.states, *free])).T)
        self._q = q

    @cached_property
    def rhs(self) -> ca.SX:
        constant = self._q if self.model.is_map else ca.SX.zeros(self._q.numel())
        return stacked([self._in_z(self._system.rhs), constant])

    @cached_property
    def signal(self) -> ca.SX:
        """Give the observables, on the scales on which their noise adds."""
        signals = self._in_z(self._system.signal).elements()
        return stacked(map(_on_noise_scale, self.model.observables, signals))

    @cached_property
    def read_off(self) -> Array | None:
        """Find where the observables stand in z, if each is simply a state: then an update needs no sigma points."""
        names, observables = self.model.state_names, self.model.observables
        plain = [
            o.expression.name
            for o in observables
            if isinstance(o.expression, Symbol) and o.expression.kind == "state" and o.noise is NORMAL
        ]
        return np.array([names.index(name) for name in plain], int) if len(plain) == len(observables) else None

    def symbolic(self, expressions: Sequence[Expression]) -> ca.SX:
        return self._in_z(self._system.symbolic(expressions))

    def _in_z(self, expressions: ca.SX) -> ca.SX:
        return expressions if self._p is None else ca.substitute(expressions, self._system.p, self._p)

    def to_internal(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.is_log, np.log(values.clip(0)), values)

    def to_natural(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.is_log, np.exp(z), z)

    def within_bounds(self, expression: ca.SX) -> ca.SX:
        """Return the expression with z cut off at its bounds, beyond which the equations may have no value."""
        bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper)).tolist()
        if not bounded:
            return expression
        z = self.z if len(bounded) == self.n else self.z[bounded, 0]
        inside = ca.SX.binary(ca.OP_FMAX, z, ca.SX(self.lower[bounded].tolist()))
        inside = ca.SX.binary(ca.OP_FMIN, inside, ca.SX(self.upper[bounded].tolist()))
        return ca.substitute(expression, z, inside)

    @cached_property
    def bounded_rhs(self) -> ca.SX:
        """Give the states' rates or, for a map, the next z. The equations see z cut off at its bounds."""
        of_states = self.within_bounds(self._in_z(self._system.rhs))
        return stacked([of_states, self._q]) if self.model.is_map else of_states

    @cached_property
    def _signal_jacobian(self) -> ArrayFunction:
        return ArrayFunction(ca.vertcat(self.z, self.u, self.t), ca.vec(ca.jacobian(self.signal, self.z).T))

    def signal_variances(self, z: Array, covariances: Array, u: Array, times: Array) -> Array:
        """Give the observables' variances to first order, shape (n_times, n_observables)."""
        if self.read_off is not None:
            return covariances[:, self.read_off, self.read_off]
        with np.errstate(all="ignore"):
            entries = np.broadcast_arrays(times, *self._signal_jacobian([*z.T, *u.T, times]))[1:]
            slopes = np.stack(entries, axis=1).reshape(len(times), -1, self.n)
            return ((slopes @ covariances) * slopes).sum(axis=2)

    def require_nothing_known_after(self, time: float) -> None:
        for state in self.model.states:
            if state.known and state.known.time_from(time) > time:
                raise OptionError(
                    f"a filter cannot use the value of {state.name}({state.known.time:g}), which lies after its start; "
                    "use the method 'penalty', 'constrained' or 'shooting'"
                )

    def jump(self, assignments: Mapping[str, Expression]) -> ca.SX:
        """Give z after an event."""
        values = [assignments.get(name, Symbol("state", name)) for name in self.model.state_names]
        return ca.vertcat(self.symbolic(values), self.z[self.n_states :, 0])

    def feed(self, rates: Sequence[tuple[str, Expression]]) -> ca.SX:
        """Give what infusions into these states add to z'."""
        found = ca.SX.zeros(self.n)
        for name, rate in rates:
            found[self.model.state_names.index(name)] += self.symbolic([rate])
        return found

    def with_known_values(
        self, mean: Array, root: Array, time: float, u: Array, around: Array | None = None
    ) -> tuple[Array, Array]:
        """Return a mean and a root of the covariance (P = root' root) in which lines `x(time) = ...` hold.

        They are linearised `around` that point, or else the mean.
        """
        mean, root = mean.copy(), root.copy()
        for k, state in enumerate(self.model.states):
            if state.known and state.known.time_from(time) == time:
                value = self.symbolic([state.known.value])
                function = ca.Function("known", [self.z, self.u, self.t], [value, ca.gradient(value, self.z)])
                point = mean if around is None else around
                found, slopes = (part.full().ravel() for part in function(point, u, time))
                mean[k], root[:, k] = found[0] + (mean - point) @ slopes, root @ slopes
        return mean, root
