"""Finding where an SBML file uses a package to change its mathematics. To declare one changes nothing.

The XML itself is searched, since libSBML does not know every package.
"""

import re
from pathlib import Path
from xml.parsers import expat

from odeml.errors import ModelError

# These describe a model's picture or its parts, and do not change what it does.
HARMLESS = ("layout", "render", "groups")
# These can change it, whatever a file says. Any other is harmless if the file says that it is not `required`.
MATHEMATICAL = ("arrays", "comp", "distrib", "dyn", "fbc", "multi", "qual", "spatial")
# Elements and attributes that only describe, with all that they hold. A model's definition acts only as a submodel.
DESCRIPTIVE = {
    "core": ("annotation", "notes"),
    "comp": ("listOfPorts", "listOfModelDefinitions", "listOfExternalModelDefinitions"),
    "distrib": ("listOfUncertainties",),
    "fbc": ("strict", "charge", "chemicalFormula", "listOfGeneProducts", "geneProductAssociation"),
}
_NAMESPACE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_FUNCTION = re.compile(r"http://www\.sbml\.org/sbml/symbols/(\w+)/(\w+)")


def _split(name: str) -> tuple[str, str]:
    """Give the package and the local name of an element or an attribute. What is of no package is of the core."""
    namespace, _, local = name.rpartition(" ")
    match = _NAMESPACE.fullmatch(namespace)
    return match[1] if match else "core", local


class _Search:
    def __init__(self, path: Path) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartElementHandler = self._open
        self.parser.EndElementHandler = self._close
        self._path = path
        self._harmless = set(HARMLESS)
        self._depth_skipped = 0  # how deep the parser is within an element that only describes

    def _only_describes(self, package: str, name: str) -> bool:
        return package in self._harmless or name in DESCRIPTIVE.get(package, ())

    def _require_harmless(self, package: str, name: str) -> None:
        if package != "core" and not self._only_describes(package, name):
            line = self.parser.CurrentLineNumber
            raise ModelError(f"{self._path}:{line}: {name}: the package '{package}' is not supported")

    def _read_declarations(self, attributes: dict[str, str]) -> None:
        for attribute, value in attributes.items():
            package, name = _split(attribute)
            if name == "required" and value in ("false", "0") and package not in ("core", *MATHEMATICAL):
                self._harmless.add(package)

    def _open(self, element: str, attributes: dict[str, str]) -> None:
        package, name = _split(element)
        if self._depth_skipped or self._only_describes(package, name):
            self._depth_skipped += 1
        elif name == "sbml":
            self._read_declarations(attributes)
        elif not name.startswith("listOf"):  # a list may be empty, so only its entries count
            self._require_harmless(package, name)
            for attribute in attributes:
                self._require_harmless(*_split(attribute))
            if function := _FUNCTION.fullmatch(attributes.get("definitionURL", "")):
                self._require_harmless(function[1], function[2])

    def _close(self, _: str) -> None:
        self._depth_skipped = max(self._depth_skipped - 1, 0)


def refuse_used_packages(text: str, path: Path) -> None:
    """Name the first element, attribute or function of a package that changes the mathematics."""
    try:
        _Search(path).parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"{path}:{error.lineno}: not valid SBML: {expat.ErrorString(error.code)}") from None
