"""What happens to one experiment at times that are known before it is integrated: `at` events and doses."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array, ArrayFunction
from odeml.data.dataset import Experiment
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.language.expressions import TIME, Apply, Expression, Number, Symbol, substitution, walk
from odeml.language.model import Dose, Event, Model

# A time that misses a sample's by less than this share of itself is that sample's.
SAME_TIME = 1e-14


@dataclass(frozen=True, eq=False)
class Action:
    """An event, a bolus, or either end of an infusion. `slopes` are those of its `time`, by the parameters.

    A dose's `size` is its amount or its rate, followed by the slopes of that. `read` has the values of the columns,
    the inputs and the time in its row; for an event, those at the start. The ends of an infusion share it.
    """

    kind: Literal["event", "bolus", "start", "stop"]
    source: Event | Dose
    time: float
    slopes: Array
    read: dict[Expression, float]
    size: Array | None = None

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


@lru_cache(maxsize=8)
def _formulas(model: Model) -> tuple[ArrayFunction, list[ArrayFunction]]:
    """Make functions of p, u, t and the columns: for the events' times, and for each dose. Slopes follow each value."""
    system, columns = system_of(model), ca.SX.sym("c", len(model.dose_columns))
    further = {Symbol("column", name): column for name, column in zip(model.dose_columns, columns.elements())}

    def with_slopes(expressions: list[Expression]) -> ArrayFunction:
        values = system.symbolic_with(further, expressions)
        table = ca.horzcat(values, ca.jacobian(values, system.p))
        return ArrayFunction(ca.vertcat(system.p, system.u, system.t, columns), ca.vec(table.T))

    times = with_slopes([event.trigger for event in model.events if event.is_timed])
    return times, [with_slopes([*dose.expressions, Apply("/", (dose.amount, dose.duration))]) for dose in model.doses]


def _read(model: Model, experiment: Experiment, times: Array) -> dict[Expression, Array]:
    inputs = {Symbol("input", signal.name): experiment.inputs[signal.name].at(times) for signal in model.inputs}
    return {**inputs, TIME: times}  # type: ignore[dict-item]


def _dose_actions(model: Model, dose: Dose, read: dict[Expression, float], values: Array) -> list[Action]:
    (amount, lag, duration, rate), time = values, read[TIME]
    if not amount.any():
        return []
    # A rate of 0, as in AMT / RATE, means a bolus.
    is_bolus = duration[0] == 0 or not np.isfinite(duration[0])
    for what, value in ("amount", abs(amount[0])), ("lag", lag[0]), ("duration", 0.0 if is_bolus else duration[0]):
        if not 0 <= value < np.inf:
            raise NumericalError(f"the {what} of {model.place(dose)} is {value:g} at t = {time:g}")
    if is_bolus:
        return [Action("bolus", dose, time + lag[0], lag[1:], read, amount)]
    start = Action("start", dose, time + lag[0], lag[1:], read, rate)
    return [start, Action("stop", dose, start.time + duration[0], (lag + duration)[1:], read, rate)]


@np.errstate(all="ignore")
def actions_of(model: Model, p: Array, experiment: Experiment) -> list[Action]:
    """List the actions by time; at one time, the events in the model's order and then the doses in the table's."""
    if not model.events and not model.doses:
        return []
    (times, formulas), found, p = _formulas(model), [], np.asarray(p, float)
    first = {symbol: values[0] for symbol, values in _read(model, experiment, experiment.times[:1]).items()}
    table = np.reshape(times([*p, *first.values(), *np.zeros(len(model.dose_columns))]), (-1, 1 + len(p)))
    for event, (time, *slopes) in zip((event for event in model.events if event.is_timed), table.tolist()):
        if not np.isfinite(time):
            raise NumericalError(f"the time of {model.place(event)} is {time:g}")
        found.append(Action("event", event, time, np.array(slopes), first))
    if model.doses and (doses := experiment.doses):
        read = _read(model, experiment, doses.times)
        read |= {Symbol("column", name): doses.columns[name] for name in model.dose_columns}
        tables = [
            np.stack(np.broadcast_arrays(doses.times, *formula([*p, *read.values()]))[1:], 1) for formula in formulas
        ]
        for row, cells in enumerate(zip(*(values.tolist() for values in read.values()))):
            for dose, table in zip(model.doses, tables):
                found += _dose_actions(model, dose, dict(zip(read, cells)), table[row].reshape(4, -1))
    return sorted(found, key=lambda action: action.time)


def on_nearest(action: Action, times: Array) -> Action:
    """Move an action onto one of the sorted times, if only rounding parts them."""
    slack = SAME_TIME * abs(action.time)
    nearest = float(times[min(int(np.searchsorted(times, action.time - slack)), len(times) - 1)])
    return replace(action, time=nearest) if 0 < abs(nearest - action.time) <= slack else action


def running(infusions: list[Action], action: Action) -> list[Action]:
    """Give the infusions that run after one has started or stopped."""
    return [*infusions, action] if action.kind == "start" else [a for a in infusions if a.read is not action.read]
