"""The model's equations as CasADi expressions, and as functions of arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, Protocol

import casadi as ca
import numpy as np

from odeml.errors import NumericalError
from odeml.language.expressions import TIME, Apply, Delayed, Expression, Symbol, evaluator, names_in, walk
from odeml.language.model import Model
from odeml.likelihood.special import Maths
from odeml.vectorized import Array, ArrayFunction, casadi_primitives, numpy_primitives


class Signal(Protocol):
    """A known input."""

    @property
    def corners(self) -> Array: ...

    @property
    def sharp_corners(self) -> Array: ...

    def at(self, times: Any, from_left: bool = False) -> Any: ...


Inputs = Mapping[str, Signal]
CASADI = Maths(casadi_primitives)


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
        self.arguments = ca.vertcat(*vectors)
        symbols = dict(zip((leaf for group in leaves.values() for leaf in group), self.arguments.elements()))
        self._symbolic = evaluator(symbols.__getitem__, casadi_primitives)
        self.rhs = self.symbolic([state.equation for state in model.states])
        self.signal = self.symbolic([observable.expression for observable in model.observables])

    def symbolic(self, expressions: Sequence[Expression]) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(ca.SX(self._symbolic(expression)) for expression in expressions))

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

    def on_numbers(self, outputs: ca.SX) -> Callable[[Array], Array]:
        """Make f(all arguments in one vector), with little overhead. The result is overwritten by the next call."""
        function = ca.Function("f", [self.arguments], [ca.densify(outputs)])
        buffer, run = function.buffer()
        arguments, result = np.zeros(self.arguments.numel()), np.zeros(outputs.numel())
        buffer.set_arg(0, arguments.data)
        buffer.set_res(0, result.data)

        def call(values: Array, _keep_alive: Any = (function, buffer)) -> Array:
            arguments[:] = values
            run()
            return result

        return call

    @cached_property
    def rhs_at(self) -> Callable[..., Array]:
        return self.on_arrays(self.rhs)

    @cached_property
    def signal_at(self) -> Callable[..., Array]:
        return self.on_arrays(self.signal)

    @cached_property
    def rhs_of_vector(self) -> Callable[[Array], Array]:
        return self.on_numbers(self.rhs)

    @cached_property
    def rhs_jacobian(self) -> ca.SX:
        return ca.jacobian(self.rhs, self.x)

    @cached_property
    def own_slopes_at(self) -> Callable[..., Array]:
        """Return the diagonal of the Jacobian."""
        return self.on_arrays(ca.diag(self.rhs_jacobian))

    @cached_property
    def jacobian_of_vector(self) -> Callable[[Array], Array]:
        return self.on_numbers(self.rhs_jacobian)

    @cached_property
    def observes_delays(self) -> bool:
        return any(
            isinstance(node, Delayed)
            for node in walk(*(o.expression for o in self.model.observables), *self.model.noise_arguments)
        )

    def lags(self, p: Any) -> list[float]:
        lags = [float(self.value(delay.lag, p, {}, 0.0)) for delay in self.model.delays]
        if not all(lag >= 0 for lag in lags):
            raise NumericalError(f"a delay is {min(lags):g}, but cannot be negative")
        return lags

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

    @cached_property
    def _time_switches(self) -> list[Expression]:
        """Find the expressions in t and the parameters whose change of sign makes an equation jump or bend."""
        found: list[Expression] = []
        for node in walk(*(state.equation for state in self.model.states)):
            if not isinstance(node, Apply):
                continue
            if node.operation in ("step", "sign", "abs"):
                found.append(node.arguments[0])
            elif node.operation in ("<", "<=", ">", ">=", "min", "max") and len(node.arguments) == 2:
                found.append(Apply("+", (node.arguments[0], Apply("negate", node.arguments[1:]))))
        return [e for e in found if names_in("time", e) and not names_in("state", e) and not names_in("input", e)]

    def corners(self, p: Any, inputs: Inputs, start: float, end: float, sharp: bool = False) -> Array:
        """Return the times between `start` and `end` at which the equations are known to jump or bend (`sharp`:
        much)."""
        own = {name: signal.sharp_corners if sharp else signal.corners for name, signal in inputs.items()}
        found = list(own.values())
        for delay, lag in zip(self.model.delays, self.lags(p)):
            # The seam between the past and the present comes round again, ever smoother.
            found.append(
                own[delay.symbol.name] + lag if delay.symbol.kind == "input" else start + lag * np.arange(1, 3)
            )
        for switch in self._time_switches:
            probes = np.linspace(start, end, 4001)
            positive = self.value(switch, p, inputs, probes) >= 0
            changes = np.flatnonzero(positive[1:] != positive[:-1])
            low, high = probes[changes], probes[changes + 1]
            for _ in range(50 if len(changes) else 0):
                middle = (low + high) / 2
                before = (self.value(switch, p, inputs, middle) >= 0) == positive[changes]
                low, high = np.where(before, middle, low), np.where(before, high, middle)
            found.append(high)
        times = np.unique(np.concatenate([[], *found]))
        slack = 1e-11 * max(abs(start), abs(end))
        times = times[(times > start + slack) & (times < end - slack)]
        return times[np.diff(times, prepend=-np.inf) > slack]


@lru_cache(maxsize=8)
def system_of(model: Model) -> System:
    return System(model)
