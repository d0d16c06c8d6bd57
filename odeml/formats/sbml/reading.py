"""An SBML file as a Network. What cannot be translated is refused here, by name."""

import re
from collections import ChainMap
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from odeml.errors import ModelError
from odeml.formats.files import extra_module, xml_text
from odeml.formats.formula import Formula, call
from odeml.formats.network import Element, Event, Network, Quantity, Reaction, standing_at
from odeml.formats.sbml.mathml import MathReader
from odeml.formats.sbml.packages import refuse_used_packages


def read_sbml(path: Path, foreign: Collection[str] = ()) -> Network:
    """Read a file. No id that is made up for a local parameter is one of the `foreign` ones."""
    libsbml = extra_module("libsbml", path)
    text = xml_text(path)
    refuse_used_packages(text, path)
    document = libsbml.readSBMLFromString(text)
    reader = _Reader(libsbml, document, path)
    reader.require_supported()
    return reader.network(foreign)


class _Reader:
    def __init__(self, libsbml: Any, document: Any, path: Path) -> None:
        self._libsbml, self._document, self._path, self._model = libsbml, document, path, document.getModel()
        self._names: dict[str, Formula] = {}

    def _origin(self, element: Any, name: str = "") -> str:
        name = name or element.getId()
        return f"{self._path}:{element.getLine()}: {element.getElementName()}" + f" '{name}'" * bool(name)

    def _about(self, element: Any) -> tuple[str, str, str]:
        return element.getId(), element.getName(), self._origin(element)

    def _refuse(self, element: Any, what: str) -> ModelError:
        return ModelError(f"{self._origin(element)}: {what} is not supported")

    def _is_about_a_package(self, error: Any) -> bool:
        """Say whether an error of libSBML is about a package. None that is left has a part in the mathematics."""
        # A package's empty list is reported as an error of the core.
        if re.search(r"listOf\w+ cannot be empty", error.getMessage()):
            return True
        return error.getPackage() not in ("core", "") or error.getErrorId() == self._libsbml.RequiredPackagePresent

    def require_supported(self) -> None:
        document, model = self._document, self._model
        for error in map(document.getError, range(document.getNumErrors())):
            if error.getSeverity() >= self._libsbml.LIBSBML_SEV_ERROR and not self._is_about_a_package(error):
                detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
                raise ModelError(f"{self._path}:{error.getLine()}: not valid SBML: {error.getShortMessage()}: {detail}")
        if model is None:
            raise ModelError(f"{self._path} holds no SBML model")
        if document.getLevel() < 2:
            raise self._refuse(model, "SBML Level 1")
        for constraint in model.getListOfConstraints():
            if constraint.isSetMath():
                raise self._refuse(constraint, "a constraint")

    def _formula(self, element: Any, origin: str, names: Mapping[str, Formula] | None = None) -> Formula:
        with standing_at(origin):
            return self._math.formula(element.getMath(), self._names if names is None else names)

    def _add(self, element: Any, quantity: Quantity) -> Quantity:
        if quantity.id in self._network.quantities or not quantity.id:
            raise ModelError(f"{self._origin(element)}: this id is missing, or used twice")
        return self._network.add(quantity)

    def _quantity(self, name: str, origin: str, *kinds: str) -> Quantity:
        found = self._network.quantities.get(name)
        if found is None or found.kind == "reaction" or (kinds and found.kind not in kinds):
            raise ModelError(f"{origin}: unknown {kinds[0] if kinds else 'id'} '{name}'")
        return found

    def network(self, foreign: Collection[str]) -> Network:
        model = self._model
        self._math = MathReader(self._libsbml, model)
        self._network = network = Network(model.getId(), model.getName(), taken=set(foreign))
        self._read_values()
        for reaction in model.getListOfReactions():
            if reaction.getId():
                self._add(reaction, Quantity(*self._about(reaction), "reaction"))
            for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if part.getId() and model.getLevel() > 2:
                    value = part.getStoichiometry() if part.isSetStoichiometry() else None
                    self._add(part, Quantity(*self._about(part), "stoichiometry", value, not part.getConstant()))
        self._names = {name: name for name in network.quantities}
        network.reactions = [self._reaction(reaction) for reaction in model.getListOfReactions()]
        self._read_rules()
        network.events = [event for element in model.getListOfEvents() if (event := self._event(element))]
        return network

    def _read_values(self) -> None:
        model, points = self._model, set()
        for own in model.getListOfCompartments():
            size, (name, label, origin) = own.getSize() if own.isSetSize() else 1.0, self._about(own)
            label += "" if own.isSetSize() else " (no size is stated)"
            self._add(own, Quantity(name, label, origin, "compartment", size, not own.getConstant()))
            if own.getSpatialDimensionsAsDouble() == 0:
                points.add(name)
        for own in model.getListOfParameters():
            value = own.getValue() if own.isSetValue() else None
            self._add(own, Quantity(*self._about(own), "parameter", value, not own.getConstant()))
        for own in model.getListOfSpecies():
            species = self._add(own, Quantity(*self._about(own), "species", may_vary=not own.getConstant()))
            place = self._quantity(own.getCompartment(), species.origin, "compartment").id
            species.volume = None if own.getHasOnlySubstanceUnits() or place in points else place
            species.reacts = not (own.getBoundaryCondition() or own.getConstant())
            if factor := own.getConversionFactor() or model.getConversionFactor():
                species.factor = self._quantity(factor, species.origin, "parameter").id
            if own.isSetInitialAmount():
                species.value = call("/", own.getInitialAmount(), species.volume or 1.0)
            elif own.isSetInitialConcentration():
                species.value = call("*", own.getInitialConcentration(), 1.0 if species.volume else place)

    def _side(self, parts: Any, origin: str) -> list[tuple[str, Formula]]:
        found = []
        for part in parts:
            count: Formula = part.getStoichiometry()
            if part.isSetStoichiometryMath():
                count = self._formula(part.getStoichiometryMath(), origin)
            elif part.getId() and self._model.getLevel() > 2:
                count = part.getId()
            elif self._model.getLevel() > 2 and not part.isSetStoichiometry():
                raise ModelError(f"{origin}: '{part.getSpecies()}' has no stoichiometry")
            found.append((self._quantity(part.getSpecies(), origin, "species").id, count))
        return found

    def _reaction(self, element: Any) -> Reaction:
        network, law, (name, label, origin) = self._network, element.getKineticLaw(), self._about(element)
        if element.isSetFast() and element.getFast():
            raise self._refuse(element, "a fast reaction")
        if law is None or not law.isSetMath() or not name:
            raise self._refuse(element, "a reaction without a kinetic law or an id")
        local: dict[str, Formula] = {}
        for own in law.getListOfLocalParameters() if self._model.getLevel() > 2 else law.getListOfParameters():
            value = own.getValue() if own.isSetValue() else None
            local[own.getId()] = fresh = network.fresh(f"{name}_{own.getId()}")
            network.add(Quantity(fresh, own.getName(), self._origin(own), "parameter", value))
        network.quantities[name].rule = self._formula(law, origin, ChainMap(local, self._names))
        sides = (self._side(parts, origin) for parts in (element.getListOfReactants(), element.getListOfProducts()))
        return Reaction(name, label, origin, *sides)

    def _read_rules(self) -> None:
        # SBML says that an element without a formula has no effect.
        for element in (own for own in self._model.getListOfInitialAssignments() if own.isSetMath()):
            origin = self._origin(element, element.getSymbol())
            if self._model.getInitialAssignmentBySymbol(element.getSymbol()).getLine() != element.getLine():
                raise ModelError(f"{origin}: it already has an initial assignment")
            self._quantity(element.getSymbol(), origin).value = self._formula(element, origin)
        reacting = self._network.reacting()
        for element in (own for own in self._model.getListOfRules() if own.isSetMath()):
            formula = self._formula(element, origin := self._origin(element, element.getVariable()))
            if element.isAlgebraic():
                self._network.zeros.append((Element(*self._about(element)), formula))
                continue
            target = self._quantity(element.getVariable(), origin)
            if target.rule is not None or target.rate is not None or target.id in reacting:
                raise ModelError(f"{origin}: another rule, or a reaction, already determines '{target.id}'")
            target.rule, target.rate = (formula, None) if element.isAssignment() else (None, formula)
            target.origin = origin

    def _event(self, element: Any) -> Event | None:
        trigger, origin = element.getTrigger(), self._origin(element)
        if trigger is None or not trigger.isSetMath():
            return None
        if element.isSetDelay() and element.getDelay().isSetMath() and self._formula(element.getDelay(), origin) != 0:
            raise self._refuse(element, "an event with a delay")
        if element.isSetPriority() and element.getPriority().isSetMath() and self._model.getNumEvents() > 1:
            raise self._refuse(element, "an event with a priority")
        assignments = {}
        for own in (own for own in element.getListOfEventAssignments() if own.isSetMath()):
            if (target := self._quantity(own.getVariable(), origin)).rule is not None:
                raise ModelError(f"{origin}: a rule already determines '{target.id}'")
            assignments[target.id] = self._formula(own, origin)
        marks = trigger.getInitialValue(), element.getUseValuesFromTriggerTime(), trigger.getPersistent()
        return (
            Event(*self._about(element), self._formula(trigger, origin), assignments, *marks) if assignments else None
        )
