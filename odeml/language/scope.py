"""Name resolution: syntax trees to checked expressions.

Statements come in any order, so a name is worked out when it is first needed.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import pairwise

from odeml.basics.functions import FUNCTIONS, LATER_FUNCTIONS, OPERATIONS, float_primitives
from odeml.errors import suggestion
from odeml.language.expressions import TIME, Apply, Delayed, Expression, Kind, Number, Symbol, names_in, walk
from odeml.language.parser import Node
from odeml.language.source import Mistake

MAX_ARRAY_LENGTH = 10_000
MAX_DEPTH = 150
MAX_WORK = 1_000_000
_DATE = re.compile(r'"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?"')


class AlreadyReported(Exception):
    """The expression rests on a statement that has a mistake of its own."""


@dataclass(frozen=True)
class Context:
    """The loop indices in force; in a `guess`, names that are not constants are data columns.

    In a `dose`, so are those that the model does not declare.
    """

    indices: Mapping[str, int] = field(default_factory=dict)
    in_guess: bool = False
    in_bounds: bool = False
    in_dose: bool = False


@dataclass
class Definition:
    """All that the model says of one name. An element's key is its index, or None for a scalar."""

    name: str
    kind: str
    statements: list[tuple[Node, Node, Node]] = field(default_factory=list)  # (item, body, loops)
    elements: dict[int | None, tuple[Node, Node, Context]] | None = None
    cyclic: bool = False


def element_name(name: str, index: int | None) -> str:
    return name if index is None else f"{name}[{index}]"


class Scope:
    def __init__(self, changed_constants: Mapping[str, float]) -> None:
        self.definitions: dict[str, Definition] = {}
        self.excused: set[str] = set()  # names on lines that are already reported
        self._broken: set[str] = set()
        self._changed_constants = changed_constants
        self._values: dict[str, Expression] = {}
        self._in_progress: list[str] = []
        self._work = self._depth = 0
        self.dates: dict[str, float] = {}  # seconds since 1970, by the name of the input that stands for each
        self.n_choices: dict[str, int] = {}  # for each input that `pick` goes by, the fewest values that it picks from
        self.derivative: Callable[[Node, str], Expression]  # of the state with that name; `Equations` supplies it

    def repeat(self, loops: Sequence[Node], context: Context) -> Iterator[Context]:
        if not loops:
            yield context
            return
        name, span = loops[0].parts
        if name.text in self.definitions or name.text in context.indices or name.text in ("t", "pi"):
            raise name.mistake(f"the index '{name.text}' hides another name; choose a new one")
        for index in self._span(span, context):
            self._count_work(span)
            inner = Context({**context.indices, name.text: index}, context.in_guess, context.in_bounds, context.in_dose)
            yield from self.repeat(loops[1:], inner) if len(loops) > 1 else (inner,)

    def elements(self, definition: Definition) -> dict[int | None, tuple[Node, Node, Context]]:
        if definition.elements is not None:
            return definition.elements
        found: dict[int | None, tuple[Node, Node, Context]] = {}
        with self._working_on(definition.name, definition.statements[0][0]):
            for item, body, loops in definition.statements:
                for context in self.repeat(loops.parts, Context()):
                    for index in self._declared_indices(item, context):
                        if index in found or (found and (index is None or None in found)):
                            raise item.parts[0].mistake(f"'{element_name(definition.name, index)}' is declared twice")
                        found[index] = item, body, context
        definition.elements = found
        return found

    def number(self, node: Node, context: Context) -> float:
        value = self.expression(node, context)
        if not isinstance(value, Number):
            symbol = next(part for part in walk(value) if isinstance(part, Symbol))
            raise node.mistake(f"expected a constant, found the {symbol.kind} '{symbol.name}'")
        return value.value

    def column(self, node: Node, context: Context) -> str:
        """Return a data column's name. Only its index is looked up, since columns are a namespace of their own."""
        if node.kind == "text":
            return node.parts[0].text[1:-1]
        if node.kind == "primed":
            return self.column(node.parts[0], context) + "'" * len(node.parts[1:])
        name, index = node.parts
        definition = self.definitions.get(name.text)
        if index is not None and definition and definition.cyclic:
            return element_name(name.text, self._index(node, definition, context))
        return element_name(name.text, None if index is None else self._integer(index, context))

    def expression(self, node: Node, context: Context) -> Expression:
        self._count_work(node)
        if self._depth > MAX_DEPTH:
            raise node.mistake(f"definitions are nested more than {MAX_DEPTH} deep")
        self._depth += 1
        try:
            handler: Callable[[Node, Context], Expression] = getattr(self, f"_on_{node.kind}")
            return handler(node, context)
        finally:
            self._depth -= 1

    def value_of(self, definition: Definition, index: int | None) -> Expression:
        name = element_name(definition.name, index)
        if definition.kind not in ("const", "let", "derive"):
            kinds: dict[str, Kind] = {"param": "parameter", "state": "state", "input": "input"}
            return Symbol(kinds[definition.kind], name)
        if name not in self._values:
            item, body, context = self.elements(definition)[index]
            with self._working_on(name, item):
                if definition.kind != "const":
                    self._values[name] = self.expression(body.parts[1], context)
                elif name in self._changed_constants:
                    self._values[name] = Number(self._changed_constants[name])
                else:
                    self._values[name] = Number(self.number(body.parts[1], replace(context, in_bounds=True)))
        return self._values[name]

    def once(self, name: str, node: Node, work_out: Callable[[], Expression]) -> Expression:
        """Work out the value of something that is no definition, and notice if it rests on itself."""
        if name not in self._values:
            with self._working_on(name, node):
                self._values[name] = work_out()
        return self._values[name]

    def condition(self, node: Node, context: Context) -> Expression:
        if node.kind == "negation":
            return self.apply(node, "not", self.condition(node.parts[0], context))
        if node.kind == "comparison":
            sides = [self.expression(part, context) for part in node.parts[::2]]
            tests = (self.apply(node, sign.text, *pair) for sign, pair in zip(node.parts[1::2], pairwise(sides)))
        elif node.kind in ("both", "either"):
            tests = (self.condition(part, context) for part in node.parts)
        else:
            raise node.mistake("expected a comparison, as in if(a < b, x, y)")
        operation, found = "or" if node.kind == "either" else "and", next(tests)
        # What a constant settles is not read on, since it may not exist, as in `i > 1 and x[i-1] > 0`.
        while found != Number(float(operation == "or")) and (test := next(tests, None)) is not None:
            if isinstance(found, Number) or test == Number(float(operation == "or")):
                found = test
            elif not isinstance(test, Number):
                found = self.apply(node, operation, found, test)
        return found

    @contextmanager
    def _working_on(self, name: str, node: Node) -> Iterator[None]:
        if name in self._broken:
            raise AlreadyReported
        if name in self._in_progress:
            cycle = [*self._in_progress[self._in_progress.index(name) :], name]
            raise node.mistake(f"'{name}' is defined in terms of itself: {' -> '.join(cycle)}")
        self._in_progress.append(name)
        try:
            yield
        except (Mistake, AlreadyReported):
            self._broken.add(name)
            raise
        finally:
            self._in_progress.pop()

    def _count_work(self, node: Node) -> None:
        self._work += 1
        if self._work == MAX_WORK:
            raise node.mistake(f"the model has more than {MAX_WORK:,} terms when its loops are written out")
        if self._work > MAX_WORK:
            raise AlreadyReported

    def _integer(self, node: Node, context: Context) -> int:
        value = self.number(node, context)
        if not value.is_integer() or abs(value) > 1e15:
            raise node.mistake(f"expected a whole number, found {value:g}")
        return int(value)

    def _span(self, node: Node, context: Context) -> range:
        first, last, step = (1 if part is None else self._integer(part, context) for part in node.parts)
        if step == 0:
            raise node.parts[2].mistake("the step of a range cannot be 0")
        indices = range(first, last + (1 if step > 0 else -1), step)
        if len(indices) > MAX_ARRAY_LENGTH:
            raise node.mistake(f"this range has {len(indices):,} elements; the limit is {MAX_ARRAY_LENGTH:,}")
        return indices

    def _declared_indices(self, item: Node, context: Context) -> Sequence[int | None]:
        index = item.parts[1]
        if index is None:
            return [None]
        if index.kind != "span":
            return [self._integer(index, context)]
        if not (indices := self._span(index, context)):
            raise index.mistake("this range is empty")
        for _ in indices:
            self._count_work(index)
        return indices

    def _index(self, node: Node, definition: Definition, context: Context) -> int | None:
        name, written = definition.name, node.parts[1]
        elements = self.elements(definition)
        if None in elements:
            if written is not None:
                raise node.mistake(f"'{name}' is not an array, so it takes no index")
            return None
        if written is None:
            raise node.mistake(f"'{name}' is an array: expected an index, as in {name}[{next(iter(elements), 1)}]")
        index = self._integer(written, context)
        if index in elements:
            return index
        declared = [key for key in elements if key is not None] or [0]
        first, last = min(declared), max(declared)
        if definition.cyclic and (wrapped := first + (index - first) % (last - first + 1)) in elements:
            return wrapped
        raise written.mistake(f"there is no {name}[{index}]: the index of '{name}' runs from {first} to {last}")

    def apply(self, node: Node, operation: str, *arguments: Expression) -> Expression:
        if operation == "if" and isinstance(arguments[0], Number):
            return arguments[1 if arguments[0].value else 2]
        numbers = [argument.value for argument in arguments if isinstance(argument, Number)]
        if len(numbers) == len(arguments):
            try:
                return Number(float(OPERATIONS[operation].apply(float_primitives, *numbers)))
            except (ArithmeticError, ValueError) as error:
                reason = "too large" if isinstance(error, OverflowError) else "not defined"
                raise node.mistake(f"this value is {reason}") from None
        if operation == "/" and arguments[1] == Number(0):
            raise node.mistake("this divides by zero")
        depth = 1 + max(argument.depth if isinstance(argument, Apply) else 0 for argument in arguments)
        if depth > MAX_DEPTH:
            raise node.mistake(f"this expression is nested more than {MAX_DEPTH} deep")
        return Apply(operation, arguments, depth)

    def _finite(self, node: Node, value: Expression) -> Expression:
        if isinstance(value, Number) and not math.isfinite(value.value):
            raise node.mistake("this value is too large")
        return value

    def _sum(self, node: Node, terms: list[Expression]) -> Expression:
        if len(terms) < 2:
            return terms[0] if terms else Number(0.0)
        return self._finite(node, self.apply(node, "+", *terms))

    def _on_number(self, node: Node, context: Context) -> Expression:
        return self._finite(node, Number(float(node.parts[0].text)))

    def _on_signed(self, node: Node, context: Context) -> Expression:
        value = self.expression(node.parts[1], context)
        return self.apply(node, "negate", value) if node.parts[0].text == "-" else value

    def _on_expr(self, node: Node, context: Context) -> Expression:
        terms = [self.expression(node.parts[0], context)]
        for sign, part in zip(node.parts[1::2], node.parts[2::2]):
            term = self.expression(part, context)
            terms.append(self.apply(node, "negate", term) if sign.text == "-" else term)
        return self._sum(node, terms)

    def _on_term(self, node: Node, context: Context) -> Expression:
        value = self.expression(node.parts[0], context)
        for operator, part in zip(node.parts[1::2], node.parts[2::2]):
            value = self._finite(node, self.apply(node, operator.text, value, self.expression(part, context)))
        return value

    def _on_power(self, node: Node, context: Context) -> Expression:
        return self.apply(node, "^", *(self.expression(part, context) for part in node.parts))

    def _on_comparison(self, node: Node, context: Context) -> Expression:
        raise node.mistake("a comparison can only be the first argument of if(...), or follow 'when'")

    _on_both = _on_either = _on_negation = _on_comparison

    def _on_primed(self, node: Node, context: Context) -> Expression:
        value = self.expression(node.parts[0], replace(context, in_dose=False))
        for _ in node.parts[1:]:
            if not isinstance(value, Symbol) or value.kind != "state":
                raise node.mistake("only a state has a derivative here")
            value = self.derivative(node, value.name)
        return value

    def _on_text(self, node: Node, context: Context) -> Expression:
        if _DATE.fullmatch(quoted := node.parts[0].text) and not context.in_guess:
            try:
                self.dates[quoted] = (datetime.fromisoformat(quoted[1:-1]) - datetime(1970, 1, 1)).total_seconds()
            except ValueError as error:
                raise node.mistake(f"this is no date: {error}") from None
            return Symbol("input", quoted)
        if not (context.in_guess or context.in_dose):
            raise node.mistake(
                "a quoted name is a data column, which only 'observe', 'guess' and 'dose' can name; "
                'a date is written "2020-03-16"'
            )
        return Symbol("column", self.column(node, context))

    def _on_reference(self, node: Node, context: Context) -> Expression:
        name = node.parts[0].text
        definition = self.definitions.get(name)
        if node.parts[1] is None:
            if name in context.indices:
                return Number(float(context.indices[name]))
            if name in ("t", "pi"):
                return TIME if name == "t" else Number(math.pi)
            if name == "inf":
                if not context.in_bounds:
                    raise node.mistake("'inf' can only be a bound, or the value of a constant")
                return Number(math.inf)
        if (context.in_guess and not (definition and definition.kind == "const")) or (
            context.in_dose and not definition
        ):
            return Symbol("column", self.column(node, Context(context.indices)))
        if definition:
            return self.value_of(definition, self._index(node, definition, context))
        if name in self.excused:
            raise AlreadyReported
        if name in FUNCTIONS:
            raise node.mistake(f"'{name}' is a function: expected {name}(...)")
        raise node.parts[0].mistake(f"unknown name '{name}'{suggestion(name, [*self.definitions, *context.indices])}")

    def _on_comprehension(self, node: Node, context: Context) -> Expression:
        callee, term, *loops = node.parts
        if callee.kind != "reference" or callee.parts[0].text != "sum":
            raise callee.mistake("only sum(...) can hold a 'for'")
        return self._sum(node, [self.expression(term, inner) for inner in self.repeat(loops, context)])

    def _on_call(self, node: Node, context: Context) -> Expression:
        callee, *arguments = node.parts
        name = callee.parts[0].text
        if name == "sum":
            raise node.mistake("expected a sum over a range, as in sum(x[j] for j in 1..3)")
        is_signal = name in self.definitions and self.definitions[name].kind in ("state", "input")
        if name == "pick" and len(arguments) > 1 and not is_signal and callee.parts[1] is None:
            return self._picked(node, *(self.expression(argument, context) for argument in arguments))
        is_column = context.in_guess and name in LATER_FUNCTIONS and len(arguments) == 1
        if name not in FUNCTIONS or is_signal or is_column or callee.parts[1] is not None:
            return self._delayed(node, context)
        expected = FUNCTIONS[name].n_arguments
        if len(arguments) != (expected or max(2, len(arguments))):
            wanted = {1: "1 argument", None: "2 or more arguments"}.get(expected, f"{expected} arguments")
            raise node.mistake(f"{name} takes {wanted}, found {len(arguments)}")
        if name != "if":
            return self.apply(node, name, *(self.expression(argument, context) for argument in arguments))
        condition = self.condition(arguments[0], context)
        if isinstance(condition, Number):
            # The other branch may not exist, as in if(i > 1, x[i-1], 0).
            return self.expression(arguments[1 if condition.value else 2], context)
        return self.apply(node, "if", condition, *(self.expression(part, context) for part in arguments[1:]))

    def _picked(self, node: Node, number: Expression, *values: Expression) -> Expression:
        """Write `pick(number, first, second, ...)` as a shallow tree of `if`."""
        if isinstance(number, Symbol) and number.kind == "input":
            self.n_choices[number.name] = min(len(values), self.n_choices.get(number.name, len(values)))
        elif not (isinstance(number, Number) and number.value in range(1, len(values) + 1)):
            raise node.parts[1].mistake(f"expected an input, or a whole number from 1 to {len(values)}")

        def among(first: int, last: int) -> Expression:
            if first == last:
                return values[first - 1]
            middle = (first + last) // 2
            is_early = self.apply(node, "<", number, Number(middle + 0.5))
            return self.apply(node, "if", is_early, among(first, middle), among(middle + 1, last))

        return among(1, len(values))

    def _delayed(self, node: Node, context: Context) -> Expression:
        callee, *arguments = node.parts
        name = callee.parts[0].text
        if callee.kind == "reference" and not (context.in_guess or name in self.definitions or name in self.excused):
            hint = "; did you mean 'log'?" if name == "ln" else suggestion(name, [*FUNCTIONS, *self.definitions])
            raise callee.mistake(f"unknown function '{name}'{hint}")
        symbol = self.expression(callee, context)
        if not isinstance(symbol, Symbol) or symbol.kind not in ("state", "input", "column"):
            raise callee.mistake(f"'{name}' is not a function, a state or an input; to multiply, write {name} * (...)")
        terms = _terms(self.expression(arguments[0], context))
        shift = [term for term in terms if term != TIME]
        varying = any(names_in(kind, *shift) for kind in ("time", "state", "input", "column"))
        if len(arguments) > 1 or len(terms) != len(shift) + 1 or varying:
            raise node.mistake(
                f"expected {name}(t - delay), with a delay made of constants and parameters; "
                f"to multiply, write {name} * (...)"
            )
        lag = _negated(self._sum(node, shift)) or self.apply(node, "negate", self._sum(node, shift))
        if isinstance(lag, Number) and lag.value < 0 and symbol.kind == "state" and not context.in_guess:
            message = f"this looks {-lag.value:g} into the future; the delay of a state cannot be negative"
            raise arguments[0].mistake(message)
        return symbol if lag == Number(0) else Delayed(symbol, lag)


def _terms(value: Expression) -> list[Expression]:
    return list(value.arguments) if isinstance(value, Apply) and value.operation == "+" else [value]


def _negated(value: Expression) -> Expression | None:
    return value.arguments[0] if isinstance(value, Apply) and value.operation == "negate" else None
