"""Processor time and memory for reading a million rows, beside pandas. Each reading has a process of its own.

python -m benchmarks.reading [--rows N] [--repeats N] [CASE ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import header, peak_megabytes, row
from odeml.data.reading import read_dataset
from odeml.data.timed import Wanted
from odeml.options.tables import TableOptions

ROWS_OF_A_SUBJECT = 1000


@dataclass(frozen=True)
class Case:
    """`layout` has what pandas needs both to write the table and to read it. odeml is told only the `group`."""

    columns: tuple[str, ...] = ("t", "x")
    layout: dict[str, Any] = field(default_factory=dict)
    digits: str | None = "%.7g"
    group: str | None = None
    titles: str = ""
    quoting: int = 0


CASES = {
    "plain": Case(),
    "17 digits": Case(digits=None),
    "four columns": Case(("t", "x", "y", "z")),
    "numbered subjects": Case(("id", "t", "x"), group="id"),
    "named subjects": Case(("name", "t", "x"), group="name"),
    "quoted names": Case(("name", "t", "x"), group="name", quoting=2, digits=None),
    "a tenth missing": Case(("t", "x", "gappy")),
    "tabs and titles": Case(layout={"sep": "\t"}, titles="Logger 7\nexported on Monday\n\n"),
    "spaces": Case(layout={"sep": " "}),
    "decimal commas": Case(layout={"sep": ";", "decimal": ","}),
}


def write(case: Case, n_rows: int, path: Path) -> None:
    rng = np.random.default_rng(0)
    subjects, samples = np.divmod(np.arange(n_rows), ROWS_OF_A_SUBJECT if case.group else n_rows)
    table = pd.DataFrame({name: rng.normal(size=n_rows) for name in ("x", "y", "z", "gappy")})
    table["gappy"] = table["gappy"].mask(rng.random(n_rows) < 0.1)
    table["t"] = 0.01 * samples
    table["id"] = subjects
    table["name"] = "mouse-" + table["id"].astype(str)
    with path.open("w", newline="") as file:
        file.write(case.titles)
        table[list(case.columns)].to_csv(
            file, index=False, float_format=case.digits, quoting=case.quoting, **case.layout
        )


def measure(tool: str, case: Case, path: str) -> dict[str, float]:
    measured = [name for name in case.columns if name not in ("t", case.group)]
    before = peak_megabytes()
    began = time.process_time()
    if tool == "pandas":
        columns = pd.read_csv(path, skiprows=case.titles.count("\n"), **case.layout).__getitem__
    else:
        columns = read_dataset(path, Wanted(measured, {}), TableOptions(), case.group).column
    found = {"seconds": time.process_time() - began, "added": peak_megabytes() - before}
    return found | {"sum": float(sum(np.nansum(np.abs(columns(name))) for name in measured))}


def in_a_new_process(*arguments: Any) -> Any:
    command = [sys.executable, "-m", "benchmarks.reading", "--one", *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def compare(name: str, n_rows: int, repeats: int, path: Path) -> None:
    # A process starts with its parent's peak memory, so this one does not make the table itself.
    in_a_new_process("write", name, path, "--rows", n_rows)
    turns = [[in_a_new_process(tool, name, path) for tool in ("odeml", "pandas")] for _ in range(repeats)]
    ours, theirs = (pd.DataFrame(found).median() for found in zip(*turns))
    if not np.isclose(ours["sum"], theirs["sum"], rtol=1e-10):
        sys.exit(f"{name}: odeml and pandas read different values")
    ratio = ours["seconds"] / theirs["seconds"]
    row(name, ours["seconds"], theirs["seconds"], ratio, ours["added"], theirs["added"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.one:
        job, name, path = asked.one
        case = CASES[name]
        print(json.dumps(write(case, asked.rows, Path(path)) if job == "write" else measure(job, case, path)))
        return
    if unknown := set(asked.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}; the cases are {', '.join(CASES)}")
    header(f"Reading {asked.rows:,} rows", ["case", "seconds", "pandas", "ratio", "MB added", "pandas"])
    with tempfile.TemporaryDirectory() as folder:
        for name in asked.cases or CASES:
            compare(name, asked.rows, asked.repeats, Path(folder) / "table.txt")


if __name__ == "__main__":
    main()
