"""Carrying states and their slopes across a break: a jump, a switch, or a change of what algebraic states follow.

If a break's time moves with the unknowns by `shift`, the slopes are first taken along to the moving time, then through
the jump, and then back with the new velocity.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, on_numbers
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.language.expressions import Expression, Symbol
from odeml.language.model import Model
from odeml.language.switches import smooth_form
from odeml.native.stepper.stepper import Kernels, Stepper

MOST_NEWTON_STEPS, SOLVED = 60, 1e-11
# If Newton's method fails from an algebraic state's present value, it starts from each of these.
OTHER_GUESSES = (1.0, 1e-3, 1e3, 1e-7, -1.0)


class CompiledModel:
    """A model's smooth form as native kernels, made once for all of its experiments."""

    def __init__(self, model: Model) -> None:
        self.model, self.system, self.smooth = model, system_of(model), smooth_form(model)
        system, switches = self.system, self.smooth.switches
        modes = ca.SX.sym("mode", len(switches))
        self._modes = {Symbol("mode", str(k)): mode for k, mode in enumerate(modes.elements())}
        self._arguments = ca.vertcat(system.arguments, modes)
        self._moving = ca.vertcat(system.x, system.p, system.u, system.t)
        self.algebraic = np.array([k for k, state in enumerate(model.states) if state.algebraic], int)
        self.has_log_noise = any(observable.noise.needs_positive_values for observable in model.observables)
        self.kernels = Kernels(
            [system.x, system.p, ca.vertcat(system.u, system.t, system.d), modes],
            system.u.numel(),
            system.symbolic_with(self._modes, self.smooth.equations),
            system.symbolic_with(self._modes, [s.margin for s in switches] + [s.value for s in switches]),
            [state.algebraic for state in model.states],
        )
        has_whens = any(not event.is_timed for event in model.events)
        margins = system.symbolic_with(self._modes, [switch.margin for switch in switches])
        # Whether an input's corner can turn a switch, fire an event or move an algebraic state.
        self.reacts_to_corners = bool(
            has_whens or len(self.algebraic) or ca.depends_on(margins, ca.vertcat(system.u, system.t, system.d))
        )
        self._tables: dict[tuple[Expression, ...], Callable[[Array], Array]] = {}

    def linearised(self, expressions: Sequence[Expression], arguments: Array) -> Array:
        """Give a row for each expression: its value, then its slopes by x, p, u and t."""
        if (key := tuple(expressions)) not in self._tables:
            values = self.system.symbolic_with(self._modes, key)
            slopes = ca.jacobian(values, self._moving, {"allow_reverse": False})
            self._tables[key] = on_numbers(self._arguments, ca.horzcat(values, slopes))
        return self._tables[key](arguments)


@lru_cache(maxsize=16)
def compiled_model(model: Model) -> CompiledModel:
    return CompiledModel(model)


class Crossing:
    """Changes a stepper's y at the place where it stands."""

    def __init__(self, compiled: CompiledModel, stepper: Stepper) -> None:
        self._compiled, self._stepper, self._model = compiled, stepper, compiled.model
        self._y, self._algebraic, self._n = stepper.y, compiled.algebraic, len(stepper.y)
        self._constraints = [compiled.smooth.equations[k] for k in compiled.algebraic.tolist()]
        self._signals = slice(stepper.w.first_signal, stepper.w.time_slot + 1)

    def _linearised(self, expressions: Sequence[Expression]) -> Array:
        self._stepper.arguments[: self._n] = self._y[:, 0]
        return self._compiled.linearised(expressions, self._stepper.arguments)

    def _drift(self, table: Array) -> Array:
        """Give how fast linearised expressions change by the inputs and the time."""
        return table[:, 1 + self._signals.start :] @ self._stepper.rate[self._signals]

    def _slopes(self, table: Array) -> Array:
        """Give the slopes of linearised expressions by the unknowns."""
        by_parameters = table[:, 1 + self._n + self._stepper.varied]
        found = table[:, 1 : 1 + self._n] @ self._y[:, 1:]
        if found.size and by_parameters.size:
            found[:, -len(self._stepper.varied) :] += by_parameters
        return found

    def by_unknowns(self, by_parameters: Array) -> Array:
        """Give slopes by the parameters as slopes by all unknowns."""
        width, by_parameters = len(self._y.T) - 1, by_parameters[self._stepper.varied]
        return np.append(np.zeros(width - len(by_parameters)), by_parameters) if width else np.empty(0)

    def velocity(self) -> Array:
        found = self._stepper.slopes()
        if len(self._algebraic):
            found[self._algebraic], table = 0.0, self._linearised(self._constraints)
            pushed = table[:, 1 : 1 + self._n] @ found + self._drift(table)
            found[self._algebraic] = -np.linalg.lstsq(np.nan_to_num(table[:, 1 + self._algebraic]), pushed)[0]
        return np.nan_to_num(found, posinf=0, neginf=0)

    def shift_of(self, margin: Expression, velocity: Array) -> tuple[Array, float]:
        """Give the slopes of the time at which a margin is zero, and the rate at which it changes."""
        table = self._linearised([margin])
        rate = float(table[0, 1 : 1 + self._n] @ velocity + self._drift(table)[0])
        return np.nan_to_num(-self._slopes(table)[0] / rate, posinf=0, neginf=0), rate

    def move_slopes(self, velocity: Array, shift: Array) -> None:
        self._y[:, 1:] += np.outer(velocity, shift)

    def assign(self, assignments: Mapping[str, Expression], shift: Array) -> None:
        table = self._linearised(list(assignments.values()))
        rows = [self._model.state_names.index(name) for name in assignments]
        self._y[rows] = np.column_stack([table[:, 0], self._slopes(table) + np.outer(self._drift(table), shift)])

    def conditions(self) -> list[bool]:
        conditions = self._compiled.smooth.conditions
        return (self._linearised(conditions)[:, 0] > 0).tolist() if conditions else []

    def _solve_from(self, guess: Array) -> bool:
        """Take Newton's steps, each halved until the next would be shorter."""
        y, which = self._y[:, 0], self._algebraic
        y[which] = guess
        for _ in range(MOST_NEWTON_STEPS):
            table = self._linearised(self._constraints)
            here = y[which]
            try:
                step = (inverse := np.linalg.inv(table[:, 1 + which])) @ table[:, 0]
            except np.linalg.LinAlgError:
                return False
            terms = np.abs(inverse) @ np.abs(table[:, 1 : 1 + self._n]) @ np.abs(y)
            if (np.abs(step) <= SOLVED * terms).all():
                y[which] = here - step
                return True
            for share in 0.5 ** np.arange(30):
                y[which] = here - share * step
                if np.linalg.norm(inverse @ self._linearised(self._constraints)[:, 0]) < np.linalg.norm(step):
                    break
            else:
                return False
        return False

    def make_consistent(self, shift: Array) -> None:
        """Solve for the algebraic states and their slopes."""
        if not len(which := self._algebraic):
            return
        guesses = [self._y[which, 0], *(np.full(len(which), guess) for guess in OTHER_GUESSES)]
        if not any(map(self._solve_from, guesses)):
            state, time = self._model.states[which[0]], self._stepper.time
            raise NumericalError(
                f"{self._model.place(state)} cannot be solved at t = {time:.6g}: it has no solution there, or the "
                f"system has an index above 1; a line {state.name}(0) = ... says where to look for one"
            )
        self._y[which, 1:], table = 0.0, self._linearised(self._constraints)
        pushed = self._slopes(table) + np.outer(self._drift(table), shift)
        self._y[which, 1:] = -np.linalg.solve(table[:, 1 + which], pushed)
