"""Each benchmark runs from the extra that the manual names for it."""

import ast
import re
import sys
import tomllib

import pytest

from tests.support import ROOT

BENCHMARKS = {path.stem: path for path in (ROOT / "benchmarks").glob("*.py")}
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
MODULES = {"pyyaml": "yaml", "python-libsbml": "libsbml"}


def installed_by(requirements):
    found = set()
    for requirement in requirements:
        name, extras = re.match(r"([\w-]+)(?:\[(.*?)\])?", requirement).groups()
        found.add(MODULES.get(name, name))
        for extra in extras.split(",") if name == "odeml" else ():
            found |= installed_by(PROJECT["optional-dependencies"][extra])
    return found


def imports_of(benchmark, in_functions):
    module = ast.parse(BENCHMARKS[benchmark].read_text(encoding="utf-8"))
    for node in ast.walk(module) if in_functions else module.body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def packages_of(benchmark, seen):
    """Give what a benchmark imports anywhere in its file, and what the benchmarks that it imports do at their top."""
    seen.add(benchmark)
    found = set()
    for package, *inner in (name.split(".") for name in imports_of(benchmark, in_functions=len(seen) == 1)):
        if package != "benchmarks":
            found.add(package)
        elif inner[0] not in seen:
            found |= packages_of(inner[0], seen)
    return found


@pytest.mark.parametrize("benchmark", sorted(BENCHMARKS))
def test_a_benchmark_imports_neither_the_tests_nor_a_package_outside_its_extra(benchmark):
    manual = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    named = re.search(rf"benchmarks\.{benchmark}`\s+needs\s+the\s+extra\s+`(\w+)`", manual)
    installed = installed_by([*PROJECT["dependencies"], f"odeml[{named[1] if named else 'peers'}]"])
    assert packages_of(benchmark, set()) - sys.stdlib_module_names <= installed


def test_the_extras_read_the_published_problems():
    for extra in ("peers", "amici"):
        assert {"libsbml", "yaml"} <= installed_by([f"odeml[{extra}]"])
