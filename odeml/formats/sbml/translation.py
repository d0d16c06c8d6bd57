"""An SBML file by itself as model text: it observes what changes, and its parameters are to be estimated."""

from dataclasses import replace
from pathlib import Path

from odeml.formats.formula import TIME
from odeml.formats.sbml.reading import read_sbml
from odeml.formats.writing import Beginning, Writer
from odeml.language import Model


def translate(path: Path) -> Model:
    network = read_sbml(path)
    own = [quantity for quantity in network.quantities.values() if quantity.kind != "reaction"]
    writer = Writer(network, str(path), Beginning(), [])
    writer.write(estimates=True)
    for quantity in own:
        if not network.reads(quantity.id).isdisjoint({TIME, *writer.states}):
            writer.document.add("Measurements", f"observe {writer.document.name(quantity.id)}", quantity, "")
    return replace(writer.document.model(path.name), observes_any=True)
