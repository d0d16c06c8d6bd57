"""An SBML model as plain values. An id in a formula means what it means in SBML's."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from odeml.errors import ModelError
from odeml.formats.formula import Formula, Refusal, ids_in


@dataclass(eq=False)
class Element:
    """`label` is its name in words, and `origin` says for a message where it stands."""

    id: str
    label: str
    origin: str


@dataclass(eq=False)
class Quantity(Element):
    """It starts at `value`, or always equals its `rule`. One that is `given` is declared by a PEtab problem.

    A species is a concentration in its `volume`, if it has one. Reactions change it, times `factor`, if it `reacts`.
    """

    kind: Literal["species", "compartment", "parameter", "stoichiometry", "reaction"]
    value: Formula | None = None
    may_vary: bool = False
    rule: Formula | None = None
    rate: Formula | None = None
    is_algebraic: bool = False
    given: bool = False
    volume: str | None = None
    reacts: bool = False
    factor: Formula = 1.0


@dataclass(eq=False)
class Reaction(Element):
    """Each side lists species with their stoichiometries. The rate is the rule of the quantity with this id."""

    reactants: list[tuple[str, Formula]]
    products: list[tuple[str, Formula]]


@dataclass(eq=False)
class Event(Element):
    """Its trigger counts as true before the start if it `starts_true`. See SBML for the other two marks.

    One that `is_change` is a PEtab condition: the trigger is its time, and it leaves concentrations as they are.
    """

    trigger: Formula
    assignments: dict[str, Formula]
    starts_true: bool = True
    uses_trigger_values: bool = True
    persists: bool = True
    is_change: bool = False


@dataclass
class Network:
    """`zeros` are the algebraic rules. `taken` holds every id, also those that no quantity has."""

    id: str
    label: str
    quantities: dict[str, Quantity] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    zeros: list[tuple[Element, Formula]] = field(default_factory=list)
    taken: set[str] = field(default_factory=set)

    def fresh(self, stem: str) -> str:
        """Give an id that is not yet in use."""
        while stem in self.taken:
            stem += "_"
        self.taken.add(stem)
        return stem

    def add(self, quantity: Quantity) -> Quantity:
        self.taken.add(quantity.id)
        self.quantities[quantity.id] = quantity
        return quantity

    def reacting(self) -> set[str]:
        named = (name for reaction in self.reactions for name, _ in reaction.reactants + reaction.products)
        return {name for name in named if self.quantities[name].reacts}

    def states(self) -> set[str]:
        own = {q.id for q in self.quantities.values() if q.rate is not None or q.is_algebraic}
        return own | self.reacting() | {name for event in self.events for name in event.assignments}

    def reads(self, *formulas: Formula | None) -> set[str]:
        """Give the ids in the formulas, and in the rules of those, and so on."""
        found, pending = set[str](), ids_in(*formulas)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += ids_in(self.quantities[name].rule) if name in self.quantities else []
        return found


@contextmanager
def standing_at(origin: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise ModelError(f"{origin}: {refusal}") from None
