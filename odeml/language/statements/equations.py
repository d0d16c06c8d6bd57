"""What drives each state: a derivative of any order, reactions, a map's next value, or an algebraic equation."""

from collections import defaultdict
from collections.abc import Collection

from odeml.errors import listing, suggestion
from odeml.language.expressions import Expression, Number, Symbol, names_in
from odeml.language.parser import Node
from odeml.language.scope import AlreadyReported, Context, Scope
from odeml.language.source import Source

KINDS = ("derivative", "next", "reaction", "algebraic")


def state_named(target: Node, scope: Scope, context: Context, what: str) -> str:
    """Give the state that stands on the left of a statement, which says `what` of it."""
    if target.word not in scope.definitions and target.word not in (*scope.excused, *context.indices, "t", "pi"):
        hint = suggestion(target.word, scope.definitions) or f"; declare it with the line 'state {target.word}'"
        scope.excused.add(target.word)
        raise target.mistake(f"unknown name '{target.word}'{hint}")
    state = scope.expression(target, context)
    if not isinstance(state, Symbol) or state.kind != "state" or not state.name.startswith(target.word):
        name = target.word + "'" * (target.kind == "primed")
        raise target.mistake(f"'{name}' is not a state, so it cannot have {what}")
    return state.name


class Equations:
    """Statements are first only noted, since any expression may hold a derivative."""

    def __init__(self, scope: Scope, source: Source) -> None:
        self._scope, self._source = scope, source
        scope.derivative = self.derivative
        self.statements: dict[str, Node] = {}  # the first about each state
        self.higher: dict[str, list[str]] = defaultdict(list)  # the states that a higher order adds to one
        self.in_expressions: dict[str, Node] = {}  # the states whose equation stands in an expression, and where
        self._own: dict[str, tuple[Node, Context]] = {}
        self._reactions: dict[str, list[tuple[float, Node, Context]]] = defaultdict(list)
        self._algebraic: list[tuple[Node, Context]] = []

    def note(self, body: Node, context: Context) -> None:
        if body.kind == "algebraic":
            self._algebraic.append((body, context))
        elif body.kind == "reaction":
            self._note_reaction(body, context)
        else:
            target, *primes = body.parts[0].parts if body.kind == "derivative" else body.parts[:1]
            name = state_named(target, self._scope, context, "an equation")
            if name in self._own or self.higher.get(name) or (len(primes) > 1 and name in self._reactions):
                line = self._source.line_of(self.statements[name].start)
                raise target.mistake(f"'{name}' already has an equation, on line {line}")
            self.higher[name] = added = [name + "'" * order for order in range(1, len(primes))]
            self._own[added[-1] if added else name] = body, context
            self.statements |= dict.fromkeys([name, *added], body)

    def _note_reaction(self, body: Node, context: Context) -> None:
        if not (body.parts[0].parts or body.parts[1].parts):
            raise body.mistake("a reaction needs a species on at least one side")
        for sign, side in zip((-1, 1), body.parts):
            for number, target in (species.parts for species in side.parts[::2]):
                if self.higher.get(name := state_named(target, self._scope, context, "a reaction")):
                    raise target.mistake(f"'{name}' has an equation of second order, so it cannot react")
                self._reactions[name].append((sign * float(number.text if number else 1), body, context))
                self.statements.setdefault(name, body)

    def of(self, name: str) -> Expression:
        """Give the derivative or the next value of a state that has one."""
        scope, body = self._scope, self.statements[name]
        if name + "'" in self.statements:
            return Symbol("state", name + "'")

        def add_up() -> Expression:
            terms = [scope.expression(self._own[name][0].parts[-1], self._own[name][1])] if name in self._own else []
            flows = []
            for count, reaction, context in self._reactions.get(name, ()):
                key = (
                    f"the reaction on line {self._source.line_of(reaction.start)}{list(context.indices.values()) or ''}"
                )
                rate = scope.once(key, reaction, lambda: scope.expression(reaction.parts[-1], context))  # noqa: B023
                flows.append(scope.apply(reaction, "*", Number(count), rate))
            if flows and (volume := self._volume(name)):
                flows = [scope.apply(body, "/", scope.apply(body, "+", *flows) if flows[1:] else flows[0], volume)]
            terms += flows
            return scope.apply(body, "+", *terms) if len(terms) > 1 else terms[0]

        return scope.once(name + "'", body, add_up)

    def _volume(self, name: str) -> Expression | None:
        """Give what follows `per` in a state's declaration."""
        word, _, index = name.rstrip("]").partition("[")
        _, body, context = self._scope.elements(self._scope.definitions[word])[int(index) if index else None]
        written = [part.parts[0] for part in body.parts[1:] if part.kind == "volume"]
        return self._scope.expression(written[0], context) if written else None

    def derivative(self, node: Node, name: str) -> Expression:
        if node.word in self._scope.excused:
            raise AlreadyReported
        if name not in self.statements or self.statements[name].kind in ("next", "algebraic"):
            raise node.mistake(f"'{name}' has no differential equation, so its derivative is not known")
        if name + "'" not in self.statements:
            self.in_expressions[name] = node
        return self.of(name)

    def match_algebraic(self, states: Collection[str]) -> dict[str, Expression]:
        """Give each algebraic equation to a state without a derivative that stands in it."""
        if not self._algebraic:
            return {}
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_bipartite_matching

        bodies, left = [body for body, _ in self._algebraic], [name for name in states if name not in self.statements]
        self._scope.excused.update(name.partition("[")[0] for name in left)  # until all have found their equation
        zeros = [self._scope.expression(body.parts[-1], context) for body, context in self._algebraic]
        holds = [[name in held for name in left] for held in (set(names_in("state", zero)) for zero in zeros)]
        matched = maximum_bipartite_matching(csr_array(holds), "column") if left else [-1] * len(zeros)
        for body, k in zip(bodies, matched):
            if k < 0 and len(left) < len(zeros):
                raise body.mistake("no state is left for this algebraic equation: it needs one without a derivative")
            if k < 0:
                unsolved = listing(name for j, name in enumerate(left) if j not in matched)
                raise body.mistake(
                    f"this equation cannot be solved for {unsolved} at any time, so the system has an index above 1; "
                    "differentiate it until it holds a state that has no derivative"
                )
            self.statements[left[k]] = body
        self._scope.excused.difference_update(name.partition("[")[0] for name in left)
        return {left[k]: zero for k, zero in zip(matched, zeros)}
