"""The public functions `load` and `import_problem`, and the one place where a file's name tells its format."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from odeml import language
from odeml.errors import ModelError, OptionError, listing
from odeml.language import Model

if TYPE_CHECKING:
    from odeml.formats.petab.translation import Translation

__all__ = ["import_problem", "load"]

PathLike = str | os.PathLike[str]
SBML, PETAB = (".xml", ".sbml"), (".yaml", ".yml")


@dataclass(frozen=True)
class Loaded:
    """A model and, if it came from a PEtab problem, all else that this holds."""

    model: Model
    petab: "Translation | None" = None
    path: Path | None = None

    def data(self, given: Any) -> Any:
        """Give the data to be read with the model."""
        is_given = given is not None and not (isinstance(given, list | tuple) and not given and self.petab)
        if self.petab and is_given:
            raise OptionError("a PEtab problem holds its own data; to fit other tables, use `odeml import` first")
        if not self.petab and given is None:
            raise OptionError("no data is given; only a PEtab problem holds its own")
        return self.petab.table if self.petab else given

    @property
    def places(self) -> dict[tuple[int, str], str]:
        """Say where each value of a PEtab problem stands in its own tables, by the row and the column of the
        plain one."""
        return {(row, own.observable.id): own.row.place for own, row in self.petab.rows.items()} if self.petab else {}

    def with_conditions(self, options: dict[str, Any]) -> dict[str, Any]:
        """Add to a simulation's options that it has the inputs of a PEtab problem's first experiment."""
        if not (self.petab and self.model.inputs) or options.get("input") is not None:
            return options
        table, time = self.petab.table, self.model.settings["time"]
        # Each input's first value; one that belongs to an observable may be empty in the first rows.
        first = {own.name: table[own.name][table[own.name] == table[own.name]][:1] for own in self.model.inputs}
        return options | {"input": {time: table[time][:1].clip(max=0), **first}, "time": time}


@contextmanager
def _translating(path: Path) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ModelError(f"{path}: its formulas or definitions are nested too deeply") from None


def loaded(source: Model | Loaded | PathLike) -> Loaded:
    if isinstance(source, Model | Loaded):
        return Loaded(source) if isinstance(source, Model) else source
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is None or path.suffix.lower() not in SBML + PETAB:
        return Loaded(language.load(source), path=path)
    from odeml.formats.petab import translation as petab
    from odeml.formats.sbml import translation as sbml

    with _translating(path):
        if path.suffix.lower() in SBML:
            return Loaded(sbml.translate(path), path=path)
        return Loaded((found := petab.translate(path)).model, found, path)


def load(path: PathLike) -> Model:
    """Read a model file, an SBML file, or the model of a PEtab problem. Raises ModelError, which names the mistakes."""
    return loaded(path).model


@dataclass(frozen=True)
class Imported:
    """The files that `import_problem` wrote, and the command that fits them. An SBML model has no `data`."""

    model: Path
    data: Path | None

    @property
    def command(self) -> str:
        data = [str(self.data)] if self.data else ["DATA.csv", "--observe", "A,B"]
        return shlex.join(["odeml", "fit", str(self.model), *data])


def import_problem(path: PathLike, output: PathLike, *, force: bool = False) -> Imported:
    """Write an SBML model or a PEtab problem into a folder, as model.odeml and data.csv.

    Files there that differ, as they do once edited, are replaced only with `force`.
    """
    import pandas as pd

    from odeml.report.folders import csv_text, write_files

    if Path(path).suffix.lower() not in SBML + PETAB:
        raise OptionError(f"cannot import {path}: expected a name that ends in {listing(SBML + PETAB)}")
    found = loaded(path)
    written = Imported(Path(output, "model.odeml"), Path(output, "data.csv") if found.petab else None)
    files = {written.model: found.model.text.encode()}
    if found.petab and written.data:
        files[written.data] = csv_text(pd.DataFrame(found.petab.table)).encode()
    write_files(files, force)
    return written
