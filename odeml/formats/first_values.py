"""What a formula is at the start, in terms of parameters, constants and inputs alone."""

from collections.abc import Callable

from odeml.errors import ModelError
from odeml.formats.formula import TIME, Call, Formula, call, ids_in, linear_in, rewritten, size_of, substituted
from odeml.formats.network import Network, Quantity, standing_at
from odeml.formats.preparing import rate_of

# A longer value gets a name of its own, and is not written out wherever it is used.
MOST_REPEATED = 9


class FirstValues:
    """`earliest` has the first value of the time, and of each given quantity that changes after a steady start.

    `zeros` are the algebraic rules by their quantities. `named(quantity, value)` gives an id for a long value.
    """

    def __init__(
        self,
        network: Network,
        earliest: dict[str, Formula],
        zeros: dict[str, Formula],
        named: Callable[[Quantity, Formula], str],
    ) -> None:
        self._network, self._zeros, self._named, self._states = network, zeros, named, network.states()
        self._found, self._pending = dict(earliest), set[str]()

    def of(self, formula: Formula) -> Formula:
        def replacement(part: Formula) -> Formula | None:
            if isinstance(part, Call) and part.operation == "rate":
                return 1.0 if part.arguments == (TIME,) else self.of(rate_of(self._network, ids_in(part)[0]))
            return self._short(part) if isinstance(part, str) else None

        return rewritten(formula, replacement)

    def stated(self, quantity: Quantity) -> Formula:
        if (value := quantity.value if quantity.rule is None else quantity.rule) is None:
            raise ModelError(f"{quantity.origin}: it has no value at the start")
        return value

    def _solved(self, quantity: Quantity) -> Formula:
        zero = self._zeros[quantity.id]
        rules = {q.id: q.rule for name in ids_in(zero) if (q := self._network.quantities.get(name)) and q.rule}
        zero = substituted(zero, {name: rule for name, rule in rules.items() if quantity.id in ids_in(rule)})
        if not (parts := linear_in(zero, quantity.id)) or parts[0] == 0:
            raise ModelError(f"{quantity.origin}: a first value that needs a nonlinear algebraic rule is not supported")
        return call("/", call("negate", parts[1]), parts[0])

    def _short(self, name: str) -> Formula:
        if name in self._found:
            return self._found[name]
        if (quantity := self._network.quantities[name]).given:
            return name
        if name in self._pending:
            raise ModelError(f"{quantity.origin}: a first value that depends on itself is not supported")
        self._pending.add(name)
        with standing_at(quantity.origin):
            value = self.of(stated := self._solved(quantity) if quantity.is_algebraic else self.stated(quantity))
        if value == stated and name not in self._states and quantity.kind != "reaction":
            value = name
        self._found[name] = value if size_of(value) <= MOST_REPEATED else self._named(quantity, value)
        return self._found[name]
