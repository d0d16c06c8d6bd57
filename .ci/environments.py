"""Run the quick tests and the README's example in two fresh environments, at the two ends of what odeml allows.

One has the newest Python on this machine and the newest dependencies. The other has the oldest supported Python on
it, and every dependency at the minimum that pyproject.toml declares. Name one, `newest` or `oldest`, to run it alone.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
OLDEST_SUPPORTED = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))
PROBE = "import ensurepip, sys; assert sys.version_info.releaselevel == 'final'; print(*sys.version_info[:2])"


def pythons() -> dict[tuple[int, ...], Path]:
    """Find one working interpreter for each supported version, on the PATH or among pyenv's."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]
    named = (path for folder in folders for path in folder.glob("python3.*") if path.suffix[1:].isdigit())
    found: dict[tuple[int, ...], Path] = {}
    for path in Path(sys.executable), *named:
        probe = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
        if probe.returncode == 0 and (version := tuple(map(int, probe.stdout.split()))) >= OLDEST_SUPPORTED:
            found.setdefault(version, path)
    return found


def minimums() -> list[str]:
    """Pin each dependency that the tests install to its declared minimum."""
    extras = PROJECT["optional-dependencies"]
    declared = [*PROJECT["dependencies"], *extras["bayes"], *extras["cluster"], *extras["sbml"]]
    return [re.sub(r"(\[\w+\])?>=([^,;]+)[^;]*", r"==\2", requirement, count=1) for requirement in declared]


def check(python: Path, pins: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        programs = Path(scratch, "env", "bin")
        subprocess.run([python, "-m", "venv", programs.parent], check=True)
        subprocess.run([programs / "pip", "install", "--quiet", "--editable", f"{ROOT}[test]", *pins], check=True)
        fit = "fit lorenz63.odeml lorenz63.csv -o fit --quiet --method"
        for command in "example lorenz63", f"{fit} penalty", f"{fit} constrained":
            subprocess.run([programs / "odeml", *command.split()], cwd=scratch, check=True, stdout=subprocess.DEVNULL)
        subprocess.run([programs / "pytest", "-q", "-n", "2"], cwd=ROOT, check=True)


def main() -> None:
    found = pythons()
    if len(found) == 1:
        print("Only one supported Python was found, so both environments use it.")
    if min(found) != OLDEST_SUPPORTED:
        print("The oldest supported Python was not found, so the oldest that was stands in for it.")
    ends = {"newest": (max(found), []), "oldest": (min(found), minimums())}
    for name in sys.argv[1:] or ends:
        version, pins = ends[name]
        print(f"Python {'.'.join(map(str, version))} with the {name} dependencies", flush=True)
        check(found[version], pins)


if __name__ == "__main__":
    main()
