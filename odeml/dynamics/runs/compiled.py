"""A model as the native walk needs it: kernels for the stepper, and formulas for what happens at its breaks."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from odeml.dynamics.runs.linear import LinearForm, linear_form
from odeml.dynamics.system import system_of
from odeml.language.expressions import Apply, Expression, Number, Symbol, names_in
from odeml.language.model import Event, Model
from odeml.language.switches import smooth_form
from odeml.native.formula import Formula, slopes_of
from odeml.native.stepper.stepper import Kernels
from odeml.native.walk.records import Rules


class CompiledModel:
    """A model's smooth form, made once for all of its experiments. Runs only read it.

    The walk numbers the `timed` events and the `whens` in these lists.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.system = system = system_of(model)
        self.smooth = smooth_form(model)
        self.timed = [event for event in model.events if event.is_timed]
        self.whens = [event for event in model.events if not event.is_timed]
        self.algebraic = np.array([k for k, state in enumerate(model.states) if state.algebraic], np.int64)
        self.has_log_noise = any(observable.noise.needs_positive_values for observable in model.observables)
        switches = self.smooth.switches
        modes = ca.SX.sym("mode", len(switches))
        self._modes = {Symbol("mode", str(k)): mode for k, mode in enumerate(modes.elements())}
        self._arguments = ca.vertcat(system.arguments, modes)
        self.kernels = Kernels(
            [system.x, system.p, ca.vertcat(system.u, system.t, system.d), modes],
            system.u.numel(),
            self._symbolic(self.smooth.equations),
            self._symbolic([s.margin for s in switches] + [s.value for s in switches]),
            [state.algebraic for state in model.states],
        )
        # The rules hold only the addresses of their formulas.
        self.formulas: list[Formula] = []
        self.rules = self._rules()
        self._linear_forms: dict[frozenset[int], LinearForm | None] = {}

    def _symbolic(self, expressions: Sequence[Expression]) -> ca.SX:
        return self.system.symbolic_with(self._modes, expressions)

    def _present_formula(self, expressions: Sequence[Expression], targets: Sequence[str] = ()) -> Formula:
        """Make a formula of the stepper's arguments, with slopes by the states, parameters, inputs and time."""
        system = self.system
        values = self._symbolic(expressions)
        slopes = slopes_of(values, ca.vertcat(system.x, system.p, system.u, system.t))
        return Formula(self._arguments, values, slopes, self._arguments.numel(), self._numbers_of(targets))

    def _row_formula(self, expressions: Sequence[Expression], targets: Sequence[str] = ()) -> Formula:
        """Make a formula of the parameters and of a row: its inputs, its time and the doses' columns."""
        system = self.system
        names = self.model.dose_columns
        columns = ca.SX.sym("column", len(names))
        values = system.symbolic_with({Symbol("column", name): columns[k] for k, name in enumerate(names)}, expressions)
        shared = ca.vertcat(system.x, system.p)
        inputs = ca.vertcat(shared, system.u, system.t, columns)
        return Formula(inputs, values, slopes_of(values, shared), shared.numel(), self._numbers_of(targets))

    def _numbers_of(self, states: Sequence[str]) -> tuple[int, ...]:
        return tuple(self.model.state_names.index(name) for name in states)

    def _kept(self, formula: Formula) -> int:
        self.formulas.append(formula)
        return formula.address

    def _assignments(self, events: Sequence[Event]) -> list[int]:
        """Give the address of each event's formula. The events of one loop share theirs."""
        distinct: dict[int, Mapping[str, Expression]] = {id(event.assignments): event.assignments for event in events}
        addresses = {
            key: self._kept(self._present_formula(list(own.values()), list(own))) for key, own in distinct.items()
        }
        return [addresses[id(event.assignments)] for event in events]

    def _rules(self) -> Rules:
        model = self.model
        smooth = self.smooth
        rules = Rules(
            n_timed=len(self.timed), n_whens=len(self.whens), n_doses=len(model.doses), n_algebraic=len(self.algebraic)
        )
        # Only a break that the unknowns move needs the velocity.
        has_moving_breaks = smooth.switches or names_in("parameter", *model.event_times)
        needed = {
            "equations": smooth.equations if has_moving_breaks else [],
            "margins": [switch.margin for switch in smooth.switches],
            "conditions": smooth.conditions,
            "constraints": [smooth.equations[k] for k in self.algebraic.tolist()],
        }
        for name, expressions in needed.items():
            if expressions:
                setattr(rules, name, self._kept(self._present_formula(expressions)))
        if self.timed:
            rules.times = self._kept(self._row_formula([event.trigger for event in self.timed]))
        doses = [
            self._kept(self._row_formula([*dose.expressions, Apply("/", (dose.amount, dose.duration))], [dose.state]))
            for dose in model.doses
        ]
        rules.share(
            timed=np.array(self._assignments(self.timed), np.int64),
            whens=np.array(self._assignments(self.whens), np.int64),
            is_joint=np.array([event.jointly for event in self.whens], np.int64),
            doses=np.array(doses, np.int64),
            algebraic=self.algebraic,
        )
        return rules

    @cached_property
    def known_values(self) -> Formula:
        """Give the formula of the states' known values, which are 0 for a state that has none."""
        return self._row_formula([state.known.value if state.known else Number(0.0) for state in self.model.states])

    def linear_form(self, flowing: frozenset[int]) -> LinearForm | None:
        """Give the equations as linear ones if they are, while the arguments at these slots change with the time."""
        if len(self.algebraic) or "remembered states" in self.model.features:
            return None
        if flowing not in self._linear_forms:
            self._linear_forms[flowing] = linear_form(
                self.system, self.smooth, self._symbolic, self._arguments, flowing
            )
        return self._linear_forms[flowing]


@lru_cache(maxsize=16)
def compiled_model(model: Model) -> CompiledModel:
    return CompiledModel(model)
