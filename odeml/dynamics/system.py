"""The model's equations as CasADi expressions, and as functions of arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, Protocol

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, ArrayFunction, casadi_primitives, numpy_primitives, stacked
from odeml.errors import NumericalError
from odeml.language.expressions import TIME, Delayed, Expression, Symbol, evaluator
from odeml.language.model import Model
from odeml.likelihood.special import Maths


class Signal(Protocol):
    """A known input."""

    @property
    def corners(self) -> Array: ...

    @property
    def sharp_corners(self) -> Array: ...

    def at(self, times: Any, from_left: bool = False) -> Any: ...


Inputs = Mapping[str, Signal]
CASADI = Maths(casadi_primitives)


def require_possible_delay(delay: Delayed, lengths: Any) -> None:
    """Refuse a negative delay of a state. An input is known at all times, so it may be shifted either way."""
    name = delay.symbol.name
    if not np.isfinite(lengths).all():
        raise NumericalError(f"the delay of {name} is NaN or overflows")
    if delay.symbol.kind == "state" and np.min(lengths) < 0:
        raise NumericalError(f"the delay of the state {name} is {np.min(lengths):g}, but cannot be negative")


class System:
    """Every function takes states x, parameters p, inputs u, the time t and delayed values d, in model order."""

    def __init__(self, model: Model) -> None:
        self.model = model
        leaves: dict[str, list[Symbol | Delayed]] = {
            "x": [Symbol("state", name) for name in model.state_names],
            "p": [Symbol("parameter", name) for name in model.parameter_names],
            "u": [Symbol("input", signal.name) for signal in model.inputs],
            "t": [TIME],
            "d": list(model.delays),
        }
        self.x, self.p, self.u, self.t, self.d = vectors = [ca.SX.sym(n, len(v)) for n, v in leaves.items()]
        self._symbols: dict[Symbol | Delayed, ca.SX] = {}
        for group, vector in zip(leaves.values(), vectors):
            self._symbols.update(zip(group, vector.elements() if group else ()))
        self._symbolic = evaluator(self._symbols.__getitem__, casadi_primitives)
        self.rhs = self.symbolic([state.equation for state in model.states])

    @cached_property
    def arguments(self) -> ca.SX:
        return stacked([self.x, self.p, self.u, self.t, self.d])

    @cached_property
    def signal(self) -> ca.SX:
        return self.symbolic([observable.expression for observable in self.model.observables])

    def symbolic(self, expressions: Sequence[Expression]) -> ca.SX:
        return stacked(map(self._symbolic, expressions))

    def symbolic_with(self, further: Mapping[Any, ca.SX], expressions: Sequence[Expression]) -> ca.SX:
        """Translate expressions that hold `further` symbols, such as modes or columns."""
        evaluate = evaluator({**self._symbols, **further}.__getitem__, casadi_primitives)
        return stacked(map(evaluate, expressions))

    def on_arrays(self, outputs: ca.SX) -> Callable[..., Array]:
        """Make f(x, p, u, t, d) with one row for each output; each entry of an argument may be an array."""
        function = ArrayFunction(self.arguments, ca.vec(outputs))

        def call(x: Any, p: Any, u: Any, t: Any, d: Any = ()) -> Array:
            t = np.asarray(t, float)[()]
            with np.errstate(all="ignore"):
                values = function([*x, *p, *u, t, *d])
            result = np.empty((len(values), *np.broadcast_shapes(np.shape(x[0]), np.shape(t))))
            for k, value in enumerate(values):
                result[k] = value
            return result

        return call

    @cached_property
    def rhs_at(self) -> Callable[..., Array]:
        return self.on_arrays(self.rhs)

    @cached_property
    def signal_at(self) -> Callable[..., Array]:
        return self.on_arrays(self.signal)

    @cached_property
    def noise_at(self) -> Callable[..., Array]:
        return self.on_arrays(self.symbolic(self.model.noise_arguments))

    @cached_property
    def rhs_jacobian(self) -> ca.SX:
        return ca.jacobian(self.rhs, self.x)

    @cached_property
    def own_slopes_at(self) -> Callable[..., Array]:
        """Return the diagonal of the Jacobian."""
        return self.on_arrays(ca.diag(self.rhs_jacobian))

    @property
    def observes_delays(self) -> bool:
        return bool(self.model.observed_delays)

    def lags(self, p: Any) -> list[float]:
        """Give the length of each delay. Raises NumericalError."""
        lags = [float(self.value(delay.lag, p, {}, 0.0)) for delay in self.model.delays]
        for delay, lag in zip(self.model.delays, lags):
            require_possible_delay(delay, lag)
        return lags

    def times_looked_back_to(self, p: Any, times: Array) -> Array:
        """Give the other times at which the observables read a state, to have their values at `times`."""
        observed = [delay for delay in self.model.observed_delays if delay.symbol.kind == "state"]
        lags = [lag for delay, lag in zip(self.model.delays, self.lags(p)) if delay in observed] if observed else []
        return np.subtract.outer(times, lags).ravel()

    def delayed_at(
        self, p: Any, inputs: Inputs, times: Array, states_at: Callable[[Array], Array], from_left: bool = False
    ) -> list[Array]:
        """Return the argument d at `times`, on a trajectory that `states_at` gives."""
        return [
            states_at(times - lag)[:, self.model.state_names.index(delay.symbol.name)]
            if delay.symbol.kind == "state"
            else inputs[delay.symbol.name].at(times - lag, from_left)
            for delay, lag in zip(self.model.delays, self.lags(p))
        ]

    def inputs_at(self, inputs: Inputs, times: Any, from_left: bool = False) -> list[Any]:
        return [inputs[signal.name].at(times, from_left) for signal in self.model.inputs]

    def value(self, expression: Expression, p: Any, inputs: Inputs, times: Any) -> Any:
        """Return the value of an expression that holds no state."""
        parameters = dict(zip(self.model.parameter_names, p))

        def leaf(symbol: Symbol | Delayed) -> Any:
            assert isinstance(symbol, Symbol)
            if symbol.kind == "parameter":
                return np.asarray(parameters[symbol.name], float)
            return np.asarray(times, float) if symbol == TIME else inputs[symbol.name].at(times)

        with np.errstate(all="ignore"):
            return np.broadcast_to(evaluator(leaf, numpy_primitives)(expression), np.shape(times))[()]


@lru_cache(maxsize=8)
def system_of(model: Model) -> System:
    return System(model)
