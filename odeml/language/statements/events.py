"""The statements that interrupt the equations: `at`, `when`, `dose` and `start steady`."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from odeml.language.expressions import TIME, Apply, Delayed, Expression, Number, Symbol, names_in, varies, walk
from odeml.language.model import Dose, Event, SteadyStart
from odeml.language.parser import Node
from odeml.language.scope import Context, Scope
from odeml.language.source import Source
from odeml.language.statements.equations import state_named

KINDS = ("at", "when", "dose", "steady")


def _words(node: Node) -> Iterator[str]:
    yield node.text
    for part in filter(None, node.parts):
        yield from _words(part)


class Events:
    """`statements` are all that were read. No `algebraic` state can be assigned to."""

    def __init__(self, scope: Scope, source: Source) -> None:
        self._scope, self._source = scope, source
        self.algebraic: Collection[str] = ()
        self.statements: list[Node] = []
        self.events: list[Event] = []
        self.doses: list[Dose] = []
        self.steady: SteadyStart | None = None

    def read(self, body: Node, context: Context) -> None:
        line, is_repeat = self._source.line_of(body.start), body in self.statements[-1:]
        self.statements.append(body)
        if body.kind == "dose":
            self.doses.append(self._dose(body, context, line))
        elif body.kind == "steady":
            self.steady = self._steady(body, context, line)
        else:
            trigger = self._trigger(body, context)
            # Events that do the same share their assignments, and so one template of the Pyomo model.
            same = is_repeat and not any(word in context.indices for part in body.parts[1:] for word in _words(part))
            assignments = self.events[-1].assignments if same and self.events else self._assignments(body, context)
            self.events.append(Event(trigger, body.kind == "at", assignments, line, body.parts[-1].kind == "jointly"))

    def _without_states(self, node: Node, context: Context, what: str) -> Expression:
        if varies(value := self._scope.expression(node, context)):
            raise node.mistake(f"{what} can use parameters, constants and inputs, but no state or delay")
        return value

    def _without_delays(self, node: Node, value: Expression) -> Expression:
        if any(isinstance(part, Delayed) for part in walk(value)):
            raise node.mistake("an event cannot use a delayed value")
        return value

    def _trigger(self, body: Node, context: Context) -> Expression:
        written = body.parts[0]
        if body.kind == "at":
            if names_in("time", time := self._without_states(written, context, "the time of an event")):
                raise written.mistake("expected a time, as in 'at 5:'; for a condition write 'when t >= 5:'")
            return time
        condition = self._without_delays(written, self._scope.condition(written, context))
        if isinstance(condition, Apply) and condition.operation == "==":
            kinds = [side.kind for side in condition.arguments if isinstance(side, Symbol)]
            if "time" in kinds or "state" in kinds:
                raise written.mistake("what changes smoothly is never exactly equal; use <, >, <= or >=")
        return condition

    def _target(self, target: Node, context: Context) -> str:
        if (name := state_named(target, self._scope, context, "a new value")) in self.algebraic:
            raise target.mistake(f"'{name}' follows from an algebraic equation, so it cannot be given a new value")
        return name

    def _assignments(self, body: Node, context: Context) -> dict[str, Expression]:
        found: dict[str, Expression] = {}
        for target, sign, written in (part.parts for part in body.parts[1:] if part.kind == "assignment"):
            if (name := self._target(target, context)) in found:
                raise target.mistake(f"this event sets '{name}' twice")
            value = self._without_delays(written, self._scope.expression(written, context))
            found[name] = value if sign.text == "=" else self._scope.apply(written, "+", Symbol("state", name), value)
        return found

    def _dose(self, body: Node, context: Context, line: int) -> Dose:
        target, _, written, *times = body.parts
        name, context = self._target(target, context), replace(context, in_dose=True)
        amount = self._without_states(written, context, "a dose")
        if not names_in("column", amount):
            raise written.mistake(
                "the amount of a dose must use a column, which is a name that the model does not declare; "
                f"for a dose at a stated time write 'at 0: {name} += ...'"
            )
        lag, duration = (self._without_states(t.parts[0], context, "a dose") if t else Number(0.0) for t in times)
        return Dose(name, amount, lag, duration, line)

    def _steady(self, body: Node, context: Context, line: int) -> SteadyStart:
        if self.steady and self.steady.line != line:
            raise body.mistake(f"the model already starts steady, on line {self.steady.line}")
        steady = self.steady or SteadyStart(0.0, {}, line)
        for part in body.parts:
            if part.kind == "provided":
                condition = self._scope.condition(part.parts[0], context)
                if any(isinstance(node, Symbol) and node.kind != "input" for node in walk(condition)):
                    raise part.parts[0].mistake("which experiments start steady can depend only on inputs")
                steady = replace(steady, condition=condition)
                continue
            target, written = part.parts
            symbol = self._scope.expression(target, context)
            value = self._without_states(written, context, "a value before the start")
            if symbol == TIME:
                if value != Number(0.0):
                    raise written.mistake(
                        "expected t = 0, from where the clock then runs on the way to the steady state"
                    )
                steady = replace(steady, clock_runs=True)
            elif isinstance(symbol, Symbol) and symbol.kind in ("input", "parameter"):
                steady = replace(steady, changes={**steady.changes, symbol: value})
            else:
                raise target.mistake(f"'{target.word}' is neither an input nor a parameter, so it cannot be changed")
        return steady
