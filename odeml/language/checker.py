"""Parsed statements to a Model, with every mistake that can be found in one run."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from odeml.basics.functions import FUNCTIONS, LATER_FUNCTIONS
from odeml.errors import suggestion
from odeml.language.expressions import Expression, Number, Symbol, names_in, varies, walk
from odeml.language.model import Input, KnownValue, Model, Observable, Parameter, State
from odeml.language.parser import Node, parse_chunk
from odeml.language.scope import AlreadyReported, Context, Definition, Scope, element_name
from odeml.language.source import KEYWORDS, Chunk, Mistake, Source
from odeml.language.statements import equations, events
from odeml.language.statements.distributions import read_noise, read_prior
from odeml.language.statements.settings import BLOCKS, read_setting
from odeml.likelihood import NORMAL

RESERVED = {"t", "pi", "inf", "if", "sum", "for", "in"}
_ABOUT_A_STATE = {"initial": "a known value", "history": "a history", "guess": "a guess"}
_FUNCTION_WORDS = FUNCTIONS.keys() - LATER_FUNCTIONS
_NAME = re.compile(r"[^\W\d]\w*")


class Checker:
    def __init__(self, source: Source, changed_constants: Mapping[str, float]) -> None:
        self.source, self.changed_constants = source, changed_constants
        self.scope = Scope(changed_constants)
        self.equations, self.events = equations.Equations(self.scope, source), events.Events(self.scope, source)
        self.right_sides: dict[str, Expression] = {}
        self.name = Path(source.filename).stem.strip("<>")
        self.constants: dict[str, float] = {}
        self.parameters: list[Parameter] = []
        self.inputs: list[Input] = []
        self.declared_states: dict[str, tuple[Node, float, float]] = {}
        self.observables: dict[str, Observable] = {}
        self.derived: dict[str, tuple[Node, Expression]] = {}
        # What is said of each state, by the values of _ABOUT_A_STATE: (statement, meaning).
        self.said: dict[str, dict[str, tuple[Node, Any]]] = {what: {} for what in _ABOUT_A_STATE.values()}
        self.formulas: dict[str, Expression] = {}
        self.blocks: dict[str, dict[str, Any]] = {block: {} for block in BLOCKS}

    def check(self) -> Model:
        parsed = [(chunk, node) for chunk in self.source.chunks() if (node := self._parse(chunk))]
        statements = [node.parts for chunk, node in parsed if chunk.block is None]
        for body, loops in statements:
            self._collect(body, loops)
        self._define(statements, equations.KINDS, self.equations.note)
        for definition in self.scope.definitions.values():
            with self._reporting():
                for index in self.scope.elements(definition):
                    self._declare(definition, index)
        self._work_out_equations()
        self._define(statements, _ABOUT_A_STATE, self._say_of_state)
        self._define(statements, ["observe"], self._observe)
        self._define(statements, events.KINDS, self.events.read)
        for chunk, node in parsed:
            if chunk.block:
                with self._reporting():
                    read_setting(chunk.block, node, self.scope, self.blocks[chunk.block])
        self._check_equations()
        self.source.raise_if_wrong()
        model = self._model()
        self._check_roles(model)
        self.source.raise_if_wrong()
        return model

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Mistake as mistake:
            self.source.report(mistake)
        except AlreadyReported:
            pass

    def _parse(self, chunk: Chunk) -> Node | None:
        if chunk.block is not None and chunk.block not in BLOCKS:
            if not chunk.text:
                message = f"found '{{' after '{chunk.block[:40]}', expected a block: settings or simulation"
                end = chunk.offset + len(chunk.block)
                self.source.report(Mistake(message + suggestion(chunk.block, BLOCKS), chunk.offset, end))
            return None
        try:
            return parse_chunk(chunk) if chunk.text else None
        except Mistake as mistake:
            self.source.report(mistake)
            # What this line meant to define should not be reported again wherever it is used.
            self.scope.excused.update(_NAME.findall(chunk.text.partition("=")[0]))
            return None

    def _collect(self, body: Node, loops: Node) -> None:
        if body.kind == "model":
            self.name = body.parts[0].text.strip('"')
        if body.kind not in ("const", "let", "derive", "param", "state", "input"):
            return
        for item in [body.parts[0]] if body.kind in ("const", "let", "derive") else body.parts[0].parts:
            name = item.parts[0]
            called = body.kind in ("state", "input")
            if name.text in RESERVED or (called and (name.text in _FUNCTION_WORDS or name.text in KEYWORDS)):
                self.source.report(name.mistake(f"'{name.text}' is a word of the language; choose another name"))
                self.scope.excused.add(name.text)
                continue
            definition = self.scope.definitions.setdefault(name.text, Definition(name.text, body.kind))
            if definition.statements and (definition.kind != body.kind or item.parts[1] is None):
                line = self.source.line_of(definition.statements[0][0].start)
                self.source.report(name.mistake(f"'{name.text}' is already declared on line {line}"))
                continue
            definition.statements.append((item, body, loops))
            definition.cyclic |= any(part.kind == "cyclic" for part in body.parts[1:])

    def _declare(self, definition: Definition, index: int | None) -> None:
        name = element_name(definition.name, index)
        item, body, context = self.scope.elements(definition)[index]
        if definition.kind in ("const", "let", "derive"):
            value = self.scope.value_of(definition, index)
            if definition.kind == "const" and isinstance(value, Number):
                self.constants[name] = value.value
            if definition.kind == "let":
                self.formulas[name] = value
            if definition.kind == "derive":
                self.derived[name] = body.parts[1], value
            return
        modifiers = {part.kind: part for part in body.parts[1:]}
        if len(modifiers) < len(body.parts[1:]):
            raise body.parts[-1].mistake("this declaration says the same thing twice")
        if definition.kind != "param" and item.parts[2] is not None:
            remedy = f"write {name}(0) = ... on a line of its own" if body.kind == "state" else "use 'const'"
            raise item.parts[2].mistake(f"only a parameter takes a value here; {remedy}")
        lower, upper = -math.inf, math.inf
        if bounds := modifiers.get("bounds"):
            lower, upper = (self.scope.number(end, Context(context.indices, in_bounds=True)) for end in bounds.parts)
            if not lower < upper:
                raise bounds.mistake(f"the lower bound {lower:g} must be below the upper bound {upper:g}")
        if definition.kind == "state":
            self.declared_states[name] = item, lower, upper
            self.declared_states |= dict.fromkeys(self.equations.higher.get(name, ()), (item, -math.inf, math.inf))
        elif definition.kind == "input":
            self.inputs.append(Input(name, "hold" in modifiers))
        else:
            starts = [other.parts[2] for other in body.parts[0].parts]
            # In `param a, b = 1` the one start at the end is for all.
            start = item.parts[2] if any(starts[:-1]) else starts[-1]
            self.parameters.append(self._parameter(name, start, lower, upper, modifiers, context))

    def _parameter(
        self, name: str, written: Node | None, lower: float, upper: float, modifiers: dict[str, Node], context: Context
    ) -> Parameter:
        start = drift = prior = None
        if written is not None:
            start = self.scope.number(written, context)
            if not lower <= start <= upper:
                raise written.mistake(f"the start {start:g} lies outside the bounds [{lower:g}, {upper:g}]")
        if log := modifiers.get("log"):
            if "drift" in modifiers:
                raise log.mistake("a drifting parameter cannot be on a log scale; let its logarithm drift instead")
            if -math.inf < lower < 0 or upper <= 0 or (start is not None and start <= 0):
                raise log.mistake("a parameter on a log scale must be positive, and so must its start and bounds")
            lower = max(lower, 0.0)
        if node := modifiers.get("drift"):
            drift = self.scope.number(node.parts[0], context)
            if drift <= 0:
                raise node.parts[0].mistake(f"expected a positive drift, found {drift:g}")
        if node := modifiers.get("distribution"):
            if drift:
                raise node.mistake("a drifting parameter cannot have a prior")
            prior = read_prior(node, self.scope, context, lower, upper)
            lower = prior.lower
            if written and start is not None and not (start >= lower and math.isfinite(prior.log_density(start))):
                raise written.mistake(f"the start {start:g} is impossible under the prior {prior}")
        word = modifiers["per"].parts[0].text if "per" in modifiers else None
        column = None if word is None or word == "experiment" else word.strip('"')
        if drift and column:
            raise modifiers["per"].mistake("a drifting parameter has a course of its own in each experiment")
        return Parameter(name, start, lower, upper, log is not None, word == "experiment", drift, column, prior)

    def _define(
        self, statements: list[tuple[Any, ...]], kinds: Collection[str], read: Callable[[Node, Context], None]
    ) -> None:
        for body, loops in (statement for statement in statements if statement[0].kind in kinds):
            with self._reporting():
                try:
                    for context in self.scope.repeat(loops.parts, Context()):
                        read(body, context)
                except (Mistake, AlreadyReported):
                    self.scope.excused.add(body.word)
                    raise

    def _work_out_equations(self) -> None:
        for name in list(self.equations.statements):
            with self._reporting():
                self.right_sides[name] = self.equations.of(name)
        with self._reporting():
            self.events.algebraic = zeros = self.equations.match_algebraic(self.declared_states)
            self.right_sides |= zeros

    def _say_of_state(self, body: Node, context: Context) -> None:
        target, written = body.parts[0], body.parts[-1]
        what = _ABOUT_A_STATE[body.kind]
        name = equations.state_named(target, self.scope, context, what)
        if name in self.said[what]:
            line = self.source.line_of(self.said[what][name][0].start)
            raise target.mistake(f"'{name}' already has {what}, on line {line}")
        value = self.scope.expression(written, Context(context.indices, in_guess=body.kind == "guess"))
        meaning: Any = value
        if body.kind in ("initial", "history") and varies(value):
            raise written.mistake(f"{what} can use parameters, constants and inputs, but no state or delay")
        if body.kind == "initial":
            time = body.parts[1]
            at_start = time.kind == "reference" and time.word == "start" and "start" not in self.scope.definitions
            meaning = KnownValue(None if at_start else self.scope.number(time, context), value)
        self.said[what][name] = body, meaning

    def _observe(self, body: Node, context: Context) -> None:
        target, written, law = body.parts
        column = self.scope.column(target, context)
        if written is None and target.kind == "text":
            raise target.mistake("expected '=' and the expression that this column measures")
        if column in self.observables:
            raise target.mistake(f"the column '{column}' is already observed on line {self.observables[column].line}")
        expression = self.scope.expression(written or target, context)
        noise, arguments = (NORMAL, ()) if law is None else read_noise(law, self.scope, context)
        if noise.trials is not None:
            expression = self.scope.apply(body, "*", arguments[noise.trials], expression)
        self.observables[column] = Observable(column, expression, self.source.line_of(body.start), noise, arguments)

    def _check_equations(self) -> None:
        for name, (item, _, _) in self.declared_states.items():
            if name not in self.equations.statements and item.parts[0].text not in self.scope.excused:
                self.source.report(item.mistake(f"the state '{name}' has no equation: expected {name}' = ..."))
        bodies = list(self.equations.statements.values())
        if odd := next((body for body in bodies if (body.kind == "next") != (bodies[0].kind == "next")), None):
            self.source.report(odd.mistake("a model has either derivatives or 'next' equations, not both"))
        elif bodies and bodies[0].kind == "next" and self.events.statements:
            self.source.report(
                self.events.statements[0].mistake("a map cannot have this; use if(...) in its equations")
            )
        known = self.said["a known value"].values()
        if self.events.steady and len({value.time for _, value in known}) > 1:
            self.source.report(list(known)[-1][0].mistake("before a steady start, all values are stated at one time"))
        if not self.declared_states and not self.source.mistakes:
            self.source.report(Mistake("the model has no state: expected a line such as 'state x'", 0, 1))

    def _known(self, name: str, lower: float, upper: float) -> KnownValue | None:
        """Give a state's known value. Before a steady start, and for an algebraic state, it is only where to begin."""
        stated = self.said["a known value"].get(name, (None, None))[1]
        if name in self.events.algebraic:
            return KnownValue(None, stated.value if stated else Number(min(max(0.0, lower), upper)))
        return KnownValue(None, stated.value if stated else Number(0.0)) if self.events.steady else stated

    def _check_roles(self, model: Model) -> None:
        for name, (node, value) in self.derived.items():
            if any(isinstance(part, Symbol) and part.kind != "parameter" for part in walk(value)):
                self.source.report(
                    node.mistake(f"'{name}' must be made of parameters and constants; use 'let' for more")
                )
        in_constants = [delay.lag for delay in model.delays] + list(model.derived.values())
        in_constants += [e for state in model.states for e in (state.history, state.known and state.known.value) if e]
        in_constants += model.event_expressions
        in_constants += [e for dose in model.doses for e in dose.expressions]
        in_constants += [e for pair in model.steady.changes.items() for e in pair] if model.steady else []
        constant = names_in("parameter", *in_constants)
        for name in (p.name for p in model.parameters if p.drift and p.name in constant):
            message = (
                f"'{name}' drifts, so it cannot set a delay, a known value, a history, an event or a derived quantity"
            )
            self.source.report(self.scope.definitions[name.partition("[")[0]].statements[0][0].mistake(message))
        for dose in model.doses:
            if dose.duration != Number(0.0) and (use := self.equations.in_expressions.get(dose.state)):
                self.source.report(use.mistake(f"this derivative would lack the infusion on line {dose.line}"))
        if model.steady and "memory" in model.features:
            body = next(body for body in self.events.statements if body.kind == "steady")
            self.source.report(body.mistake("equations with a delay cannot start steady; give them a 'history'"))
        delayed = {delay.symbol.name for delay in model.delays}
        for name, (body, _) in self.said["a history"].items():
            if name not in delayed:
                self.source.report(body.mistake(f"'{name}' has a history, but is never delayed"))

    def _model(self) -> Model:
        def meaning(what: str, name: str) -> Any:
            return self.said[what].get(name, (None, None))[1]

        bodies, steady = self.equations.statements, self.events.steady
        if steady and (stated := list(self.said["a known value"].values())):
            steady = replace(steady, time=stated[0][1].time)
        states = tuple(
            State(
                name,
                lower,
                upper,
                self.right_sides[name],
                self.source.line_of(bodies[name].start),
                self._known(name, lower, upper),
                meaning("a history", name),
                meaning("a guess", name),
                algebraic=name in self.events.algebraic,
            )
            for name, (_, lower, upper) in self.declared_states.items()
        )
        choices = self.scope.n_choices
        inputs = (replace(u, hold=True, n_choices=choices[u.name]) if u.name in choices else u for u in self.inputs)
        return Model(
            name=self.name,
            text=self.source.text,
            filename=self.source.filename,
            constants=self.constants,
            parameters=tuple(self.parameters),
            states=states,
            inputs=(*inputs, *(Input(name, True, date) for name, date in self.scope.dates.items())),
            observables=tuple(self.observables.values()),
            is_map=any(body.kind == "next" for body in bodies.values()),
            derived={name: value for name, (_, value) in self.derived.items()},
            settings=self.blocks["settings"],
            simulation=self.blocks["simulation"],
            changed_constants=dict(self.changed_constants),
            events=tuple(self.events.events),
            doses=tuple(self.events.doses),
            steady=steady,
            formulas=self.formulas,
        )
