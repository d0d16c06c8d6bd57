"""Model text as it is being written: its sections, the spelling of ids, and where each line came from."""

import re
from collections.abc import Collection

from odeml.basics.functions import FUNCTIONS
from odeml.errors import ModelError
from odeml.formats.formula import Printer
from odeml.formats.network import Element, Network
from odeml.language import Model, parse_with
from odeml.language.checker import RESERVED
from odeml.language.source import KEYWORDS

SECTIONS = (
    *("Constants", "Parameters", "Conditions", "States", "Rules"),
    *("Reactions", "Equations", "First values", "Events", "Measurements", "Settings"),
)
MOST_COMMENTED = 200
_FIRST_ERROR = re.compile(r"[^\n]*?:(\d+):\d+: ([^\n]*)")


def plain(text: str) -> str:
    """Give foreign text as one line that can only be a comment."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:MOST_COMMENTED]


class Document:
    """An id is its own name, unless the language has that word. `signals` are the states and the inputs."""

    def __init__(self, network: Network, source: str, signals: Collection[str], words: Collection[str] = ()) -> None:
        self._network, self._source = network, source
        self._sections: dict[str, list[tuple[str, str]]] = {title: [] for title in SECTIONS}
        clashes = {*RESERVED, "not", *words} | ({*FUNCTIONS, *KEYWORDS, "pick"} & set(signals))
        self._renamed = {name: network.fresh(name) for name in sorted(clashes & network.quantities.keys())}
        self._infinity = ""
        self.printer = Printer(self.name, self._name_infinity)

    def name(self, id_: str) -> str:
        return self._renamed.get(id_, id_)

    def _name_infinity(self) -> str:
        if not self._infinity:
            self._infinity = self._network.fresh("infinity")
            self.add("Constants", f"const {self._infinity} = inf")
        return self._infinity

    def add(self, section: str, statement: str, about: Element | None = None, remark: str | None = None) -> None:
        """Add a line. Its comment is the `remark`, or else the name of what it is `about`."""
        if remark is None and about:
            remark = "" if about.label == about.id else about.label
            remark = f"the id is {about.id}. {remark}" if about.id in self._renamed else remark
        comment = f"# {plain(remark)}" if remark and plain(remark) else ""
        line = f"{statement}   {comment}" if statement and comment else statement or comment
        self._sections[section].append((line, about.origin if about else self._source))

    def model(self, filename: str) -> Model:
        """Check the text. A mistake in it is reported at the element that it was written from."""
        network = self._network
        title = plain(network.label or network.id) or "A model"
        lines = [(f"# {title}, imported from {plain(filename)}", self._source)]
        lines += [(f'model "{network.id or plain(filename).partition(".")[0].replace(chr(34), "")}"', self._source)]
        for heading, own in self._sections.items():
            lines += [("", self._source), (f"# {heading}", self._source), *own] if own else []
        try:
            return parse_with("".join(f"{line}\n" for line, _ in lines), f"{filename} as imported", {})
        except ModelError as error:
            if not (found := _FIRST_ERROR.match(str(error))):
                raise
            line, origin = lines[int(found[1]) - 1]
            raise ModelError(f"{origin}: {found[2]}, in what it becomes: {line[:160]}") from None
