"""The command that repeats a fit, with the name and the hash of each file that it reads."""

import hashlib
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from odeml.data.tables import Table, read_table
from odeml.formats.loading import Loaded
from odeml.options.fitting import STARTS, FitOptions
from odeml.options.names import EVERY
from odeml.options.tables import TableOptions
from odeml.report.folders import csv_text, own_files
from odeml.report.storage import GIVEN_PREFIX
from odeml.result import Result

# These say where the work is done, or are files.
_NOT_COPIED = ("jobs", "scheduler", "input", "start")


def _text(value: Any) -> str:
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def _values(name: str, value: Any) -> list[str]:
    """Write an option's value as the texts of its flag, which is given once for each."""
    if isinstance(value, Mapping):
        unnamed = [_text(number) for key, number in value.items() if key == EVERY or isinstance(key, int)]
        named = [(key, number) for key, number in value.items() if isinstance(key, str) and key != EVERY]
        return [",".join(unnamed)] * bool(unnamed) + [k if v is None else f"{k}={_text(v)}" for k, v in named]
    if isinstance(value, tuple):
        return list(value) if name == "missing" else [",".join(map(_text, value))]
    return [_text(value)]


def _flags(options: Mapping[str, Any]) -> Iterator[str]:
    for name, given in options.items():
        if given is None or name in _NOT_COPIED:
            continue
        if name == "no_refine":
            yield from ["--no-refine"] * FitOptions.convert("refine", given)
        elif isinstance(value := FitOptions.convert(name, given), bool):
            yield from ["--no-refine"] * (not value) if name == "refine" else [f"--{name.replace('_', '-')}"] * value
        else:
            for text in _values(name, value):
                flag = f"--{name.replace('_', '-')}"
                yield from [f"{flag}={text}"] if text.startswith("-") else [flag, text]


class _GivenTable:
    """A table as it was when the fit began. Writing it out can take as long as the fit, so that waits until needed."""

    def __init__(self, table: Table) -> None:
        self._header = table.header
        self._columns = [np.array(cells) for cells in table.cells]
        self._has_decimal_comma = table.options.decimal == "comma"

    @cached_property
    def text(self) -> str:
        frame = pd.DataFrame(dict(enumerate(self._columns)))
        if self._has_decimal_comma:
            frame = frame.map(lambda cell: repr(cell).replace(".", ",") if isinstance(cell, float) else cell)
        return csv_text(frame.set_axis(self._header, axis=1))

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


class Recipe:
    """A file goes by its name alone, with only as many of its folders as tell it from the others.

    A table that was given in memory becomes one of the `tables`, which are saved with the result.
    """

    def __init__(self, source: Loaded, data: Any, options: Mapping[str, Any], tables: TableOptions) -> None:
        self._attached: dict[str, str | _GivenTable] = {}
        self._files: dict[str, str | _GivenTable | None] = {}
        self._notes: list[str] = []
        self._options = tables
        words = ["odeml", "fit", self._model(source), *([] if source.petab else self._tables(data, "data"))]
        words += [word for name in self._tables(options.get("input"), "input") for word in ("--input", name)]
        words += self._start(options.get("start"))
        words += _flags({"set": dict(source.model.changed_constants)})
        self._command = shlex.join([*words, *_flags(options)])
        if options.get("time_limit") or source.model.settings.get("time_limit"):
            self._notes.append("With a time limit, how far the search gets depends on the machine.")

    def tables(self) -> dict[str, str]:
        return {name: table.text if isinstance(table, _GivenTable) else table for name, table in self._attached.items()}

    def record(self) -> dict[str, Any]:
        files = [
            {"name": name, "sha256": known.digest if isinstance(known, _GivenTable) else known}
            for name, known in self._files.items()
        ]
        return {"command": self._command, "files": files, "notes": self._notes}

    def _file(self, path: Path, depth: int = 1) -> str:
        digest, name = None, "/".join(path.absolute().parts[1:][-depth:])
        if path.is_file():
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        if self._files.setdefault(name, digest) != digest and depth < len(path.absolute().parts):
            return self._file(path, depth + 1)
        return "./" * name.startswith("-") + name

    def _model(self, source: Loaded) -> str:
        if source.path is None:
            self._files["model.odeml"] = hashlib.sha256(source.model.text.encode()).hexdigest()
            return "model.odeml"
        name = self._file(source.path)
        words = re.findall(r"[^\s\[\],:'\"]+", source.path.read_text("utf-8", "replace")) if source.petab else ()
        for word in (word for word in words if os.path.isfile(source.path.parent / word)):
            self._file(source.path.parent / word, len(Path(word).parts))
        return name

    def _tables(self, given: Any, role: str) -> list[str]:
        sources, names = given if isinstance(given, list | tuple) else [] if given is None else [given], []
        paths = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]
        depth = 1
        while len({p.absolute().parts[-depth:] for p in paths}) < len({p.absolute() for p in paths}):
            depth += 1
        for number, source in enumerate(sources, 1):
            if isinstance(source, str | os.PathLike):
                names.append(self._file(path := Path(source), depth))
                # It may be the only copy, and this result may replace the one that holds it.
                if path.name.startswith(GIVEN_PREFIX) and path.name in (own_files(path.parent) or ()):
                    self._attached[path.name] = path.read_bytes().decode(errors="replace")
                continue
            table = read_table(source, role, (), TableOptions() if role == "start" else self._options)
            names.append(name := f"{GIVEN_PREFIX}{role}{f'-{number}' * (len(sources) > 1)}.csv")
            self._attached[name] = self._files[name] = _GivenTable(table)
        return names

    def _start(self, start: Any) -> list[str]:
        if start is None or (isinstance(start, str) and start in STARTS):
            return ["--start", start] if start else []
        if isinstance(start, str | os.PathLike) and Path(start, "result.json").is_file():
            self._notes.append("The start is a result folder; if this fit replaced it, the command starts from here.")
            return ["--start", self._file(Path(start, "result.json"), 2).rpartition("/")[0]]
        if isinstance(start, Result):
            self._notes.append(
                "The fit started from an earlier result. For EARLIER give that one's folder, or this one's."
            )
            return ["--start", "EARLIER"]
        return ["--start", *self._tables(start, "start")[:1]]
