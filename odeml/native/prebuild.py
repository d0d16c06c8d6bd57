"""The program that compiles every unit while the package is built: `python -m odeml.native.prebuild FOLDER`."""

import sys
from pathlib import Path

import llvmlite.binding as llvm

from odeml.native import keys
from odeml.native.compiling import Compiled, compile_units
from odeml.native.library import UNITS
from odeml.native.prebuilt import portable_name
from odeml.runtime import cache


def _file_names(unit: str) -> tuple[str, str]:
    """Name the files of a unit's portable code and of its machine code."""
    entry_module = UNITS[unit]
    return portable_name(unit, entry_module, llvm.llvm_version_info[0]), keys.file_name(unit, entry_module)


def _is_intact(file: Path) -> bool:
    return cache.unsealed(file.name, file.read_bytes()) is not None


def prebuild(folder: Path) -> None:
    """Bring the code in a folder up to date: delete what is stale or damaged, and compile what is missing."""
    names = {unit: _file_names(unit) for unit in UNITS}
    wanted = {name for pair in names.values() for name in pair}
    folder.mkdir(exist_ok=True)
    for file in [*folder.glob("*.bc"), *folder.glob("*.bin")]:
        if file.name not in wanted or not _is_intact(file):
            file.unlink()

    def keep(unit: str, compiled: Compiled) -> None:
        for name, code in zip(names[unit], (compiled.portable_code, compiled.machine_code)):
            (folder / name).write_bytes(cache.sealed(name, code))

    missing = {unit: UNITS[unit] for unit in UNITS if not all((folder / name).exists() for name in names[unit])}
    compile_units(missing, keep)


if __name__ == "__main__":
    prebuild(Path(sys.argv[1]))
