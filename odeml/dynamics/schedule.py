"""What happens to one experiment at times that are known before it is integrated: `at` events and doses."""

from dataclasses import dataclass
from typing import Literal

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.runs.compiled import compiled_model
from odeml.dynamics.runs.routes import Route
from odeml.dynamics.runs.walker import Walker
from odeml.language.expressions import TIME, Apply, Expression, Number, Symbol, substitution, walk
from odeml.language.model import Dose, Event, Model
from odeml.native.walk.records import BOLUS, EVENT, FIRST_DOSE, FIRST_SAMPLE, PLAN, START, STOP

Kind = Literal["event", "bolus", "start", "stop"]
_DOSE_KINDS: dict[int, Kind] = {BOLUS: "bolus", START: "start", STOP: "stop"}


@dataclass(frozen=True, eq=False)
class Action:
    """An event, a bolus, or either end of an infusion, with the formulas that the Pyomo model and the filters need.

    `read` has the values of the columns, the inputs and the time in its row; for an event, those at the start. The ends
    of an infusion share it.
    """

    kind: Kind
    source: Event | Dose
    time: float
    read: dict[Expression, float]

    def _in_row(self, expression: Expression) -> Expression:
        return substitution({symbol: Number(value) for symbol, value in self.read.items()})(expression)

    @property
    def timing(self) -> Expression:
        """Give the time as a formula in the parameters."""
        if isinstance(self.source, Event):
            return self._in_row(self.source.trigger)
        return self._in_row(Apply("+", (TIME, self.source.lag, *[self.source.duration] * (self.kind == "stop"))))

    @property
    def rate(self) -> Expression:
        assert isinstance(self.source, Dose)
        return self._in_row(Apply("/", (self.source.amount, self.source.duration)))

    @property
    def assignments(self) -> dict[str, Expression]:
        if isinstance(source := self.source, Event):
            return dict(source.assignments)
        added = Apply("+", (Symbol("state", source.state), self._in_row(source.amount)))
        return {source.state: added} if self.kind == "bolus" else {}

    @property
    def effect(self) -> object:
        """Give what is equal for actions with the same assignments or the same rate."""
        if isinstance(source := self.source, Event):
            return id(source.assignments)
        return source, self.kind, *(self.read[n] for n in walk(source.amount, source.duration) if n in self.read)


def planned_actions(walker: Walker, route: Route) -> list[Action]:
    """Give the actions that a walker has planned for this route."""
    model = walker.compiled.model
    symbols = [
        *(Symbol("input", signal.name) for signal in model.inputs),
        TIME,
        *(Symbol("column", name) for name in model.dose_columns),
    ]
    first: dict[Expression, float] = dict(zip(symbols[: len(model.inputs) + 1], route.rows[FIRST_SAMPLE].tolist()))
    dose_rows = route.rows[FIRST_DOSE:].tolist()
    # Both ends of an infusion get the very same dictionary.
    reads: dict[tuple[int, int], dict[Expression, float]] = {}
    found = []
    for time, *numbers, _ in walker.actions.tolist():
        kind, source, row = map(int, numbers)
        if kind == EVENT:
            found.append(Action("event", walker.compiled.timed[source], time, first))
        else:
            read = reads.setdefault((source, row), dict(zip(symbols, dose_rows[row])))
            found.append(Action(_DOSE_KINDS[kind], model.doses[source], time, read))
    return found


def actions_of(model: Model, p: Array, experiment: Experiment, times: Array) -> list[Action]:
    """List the actions by time. Each is moved onto one of the sorted `times`, if only rounding parts them."""
    if not model.events and not model.doses:
        return []
    compiled = compiled_model(model)
    route = Route(compiled, experiment, times)
    walker = Walker(compiled, 1, [route])
    walker.parameters[:] = p
    walker.do(PLAN)
    return planned_actions(walker, route)


def running(infusions: list[Action], action: Action) -> list[Action]:
    """Give the infusions that run after one has started or stopped."""
    return [*infusions, action] if action.kind == "start" else [a for a in infusions if a.read is not action.read]
