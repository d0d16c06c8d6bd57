"""A Network as model text."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from odeml.formats.document import Document
from odeml.formats.first_values import FirstValues
from odeml.formats.formula import TIME, Call, Formula, call, ids_in, number_text
from odeml.formats.network import Element, Event, Network, Quantity, Reaction, standing_at
from odeml.formats.preparing import (
    follow_changing_compartments,
    interplay,
    match_algebraic_rules,
    with_rates_of_states,
    without_exact_triggers,
)


@dataclass
class Beginning:
    """Experiments start at `time`, which is a number or an input. Some of them may start `steady`.

    `earliest` has the values that given quantities have on the way there. Unless `is_once`, a parameter that is worked
    out from those follows them when they change.
    """

    time: Formula = 0.0
    steady: bool = False
    earliest: dict[str, Formula] = field(default_factory=dict)
    is_once: bool = True
    clock: Formula | None = None  # the time at which first values hold, if that is not `time`


class Writer:
    """`write` puts all quantities into `document` but the given ones, such as `inputs`. `used` are the ids so far."""

    def __init__(self, network: Network, source: str, beginning: Beginning, inputs: list[str]) -> None:
        self._network, self._beginning = network, beginning
        self._zeros = match_algebraic_rules(network)
        without_exact_triggers(network)
        follow_changing_compartments(network)
        self.states, self._is_numbered = network.states(), isinstance(beginning.time, float)
        self.document = Document(network, source, [*self.states, *inputs], () if self._is_numbered else ["start"])
        clock = {TIME: beginning.time if beginning.clock is None else beginning.clock}
        self._first = FirstValues(network, clock | beginning.earliest, self._zeros, self._name_first_value)
        follows = beginning.earliest and not beginning.is_once
        self._fixed = FirstValues(network, clock, self._zeros, self._name_first_value) if follows else self._first
        self.used, self._reacting = set[str](), network.reacting()

    def text(self, formula: Formula, as_condition: bool = False) -> str:
        formula, printer = with_rates_of_states(self._network, formula, self.states), self.document.printer
        self.used.update(ids_in(formula))
        return printer.condition(formula) if as_condition else printer.number(formula)

    def _name_first_value(self, quantity: Quantity, value: Formula) -> str:
        name = self._network.fresh(f"{quantity.id}_0")
        self.document.add("First values", f"let {name} = {self.text(value)}", quantity, f"{quantity.id} at the start")
        return name

    def write(self, estimates: bool) -> None:
        """With `estimates`, each parameter that has a number and a use is one to estimate."""
        network = self._network
        quantities = [q for q in network.quantities.values() if not q.given]
        for quantity in (q for q in quantities if q.id in self.states):
            with standing_at(quantity.origin):
                self._write_state(quantity)
        if not self.states:
            name = network.fresh("nothing")
            self.document.add("States", f"state {name}", remark="a model needs a state")
            self._write_equation(name, "0", None)
            self._write_first_value(name, "0", None)
        for element, zero in network.zeros:
            with standing_at(element.origin):
                self.document.add("Equations", f"0 = {self.text(zero)}", element)
        self._write_events()
        others = [q for q in quantities if q.id not in self.states and q.kind != "reaction"]
        for quantity in (q for q in others if q.rule is not None or isinstance(q.value, Call | str)):
            with standing_at(quantity.origin):
                values = self._first if quantity.kind == "species" else self._fixed
                value = values.of(values.stated(quantity)) if quantity.rule is None else quantity.rule
                self.document.add("Rules", f"let {self.document.name(quantity.id)} = {self.text(value)}", quantity)
        named = self.used | set(ids_in(*(network.quantities[r.id].rule for r in network.reactions)))
        named |= set(ids_in(*(count for r in network.reactions for _, count in r.reactants + r.products)))
        for reaction in network.reactions:
            with standing_at(reaction.origin):
                self._write_reaction(reaction, reaction.id in named)
        for quantity in (q for q in others if q.rule is None and not isinstance(q.value, Call | str)):
            with standing_at(quantity.origin):
                self._write_number(quantity, estimates)

    def _write_number(self, quantity: Quantity, estimates: bool) -> None:
        name, is_used = self.document.name(quantity.id), quantity.id in self.used
        if not is_used and (quantity.value is None or quantity.value != quantity.value):
            self.document.add("Constants", "", quantity, f"{name} has no value, and no use")
            return
        value = self._first.stated(quantity)
        assert isinstance(value, float)
        if estimates and is_used and quantity.kind == "parameter" and math.isfinite(value):
            self.document.add("Parameters", f"param {name} = {self.text(value)}", quantity)
        else:
            self.document.add("Constants", f"const {name} = {self.text(value)}", quantity)

    def _write_equation(self, name: str, rate: str, about: Element | None) -> None:
        self.document.add("Equations", f"{name}' = {rate}", about, "")

    def _write_first_value(self, name: str, value: str, about: Element | None) -> None:
        time = self.text(self._beginning.time) if self._is_numbered else "start"
        self.document.add("First values", f"{name}({time}) = {value}", about, "")

    def _write_state(self, state: Quantity) -> None:
        name, reacts = self.document.name(state.id), state.id in self._reacting
        volume = call("/", state.volume or 1.0, state.factor)
        self.document.add(
            "States", f"state {name}" + (f" per {self.text(volume)}" if reacts and volume != 1 else ""), state
        )
        if not (reacts or state.is_algebraic):
            self._write_equation(name, self.text(state.rate or 0.0), state)
        if not state.is_algebraic:
            self._write_first_value(name, self.text(self._first.of(self._first.stated(state))), state)
        elif isinstance(state.value, float):
            self._write_first_value(name, self.text(state.value), state)

    def _count(self, count: Formula) -> Formula:
        """Give a stoichiometry as its number, if it keeps that."""
        own = self._network.quantities.get(count) if isinstance(count, str) else None
        is_kept = (
            own and own.kind == "stoichiometry" and own.rule is None and own.id not in self.states and not own.given
        )
        return own.value if own and is_kept and isinstance(own.value, float) else count

    def _write_reaction(self, reaction: Reaction, is_named: bool) -> None:
        """Write one line for the species with a plain number, and one for each other stoichiometry."""
        document, quantities = self.document, self._network.quantities
        lines: dict[Formula, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for is_product, side in enumerate((reaction.reactants, reaction.products)):
            for name, count in ((name, self._count(count)) for name, count in side if quantities[name].reacts):
                if isinstance(count, float) and math.isfinite(count):
                    number = "" if abs(count) == 1 else f"{number_text(abs(count))} "
                    lines[1.0][is_product != (count < 0)].append(number + document.name(name))
                else:
                    lines[count][is_product].append(document.name(name))
        rate = self._first.stated(quantities[reaction.id])
        if is_named or len(lines) != 1:
            document.add("Reactions", f"let {document.name(reaction.id)} = {self.text(rate)}", reaction)
            rate = reaction.id
        remark = reaction.id + f": {reaction.label}" * (reaction.label not in ("", reaction.id))
        for count, (left, right) in lines.items():
            arrow = f"{' + '.join(left)} -> {' + '.join(right)}".strip()
            document.add("Reactions", f"{arrow}: {self.text(call('*', count, rate))}", reaction, remark)

    def _time_of(self, event: Event) -> Formula | None:
        """Give the time of an event whose trigger is `time >= ...`; before the start, if it is not to fire there."""
        if not isinstance(trigger := event.trigger, Call) or trigger.operation not in (">=", "<="):
            return None
        clock, time = trigger.arguments[:: 1 if trigger.operation == ">=" else -1]
        if clock != TIME or self._beginning.steady or not self._network.reads(time).isdisjoint({TIME, *self.states}):
            return None
        start = self._beginning.time
        if isinstance(time, float) and isinstance(start, float) and time > start:
            return time if math.isfinite(time) else None
        if not event.starts_true:
            return call("max", time, start)
        return call(
            "if", call(">", time, start), time, start - 1 if isinstance(start, float) else call("+", start, -1.0)
        )

    def _condition_of(self, event: Event) -> Formula:
        """Give a condition that is, just before the start, what SBML takes the trigger to be there."""
        start = self._beginning.time
        if self._beginning.steady and start != 0:
            start = self._beginning.clock or 0.0
        if not event.starts_true:
            return call("and", call(">=", TIME, start), event.trigger)
        return (
            call("or", event.trigger, call("<", TIME, start))
            if TIME in self._network.reads(event.trigger)
            else event.trigger
        )

    def _write_events(self) -> None:
        joint, noticed = interplay(self._network)
        for event in sorted(self._network.events, key=lambda event: not event.is_change):
            with standing_at(event.origin):
                time = event.trigger if event.is_change else None if event in joint | noticed else self._time_of(event)
                when = f"when {self.text(self._condition_of(event), True)}" if time is None else f"at {self.text(time)}"
                effects = ", ".join(f"{self.document.name(n)} = {self.text(v)}" for n, v in event.assignments.items())
                remark = ": ".join(dict.fromkeys(filter(None, [event.id, event.label])))
                self.document.add("Events", f"{when}: {effects}" + " jointly" * (event in joint), event, remark)
