"""The keys of compiled code, which cover all that it depends on."""

import hashlib
import re
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from odeml.native.target import processor

# The folder that holds the package.
_ROOT = Path(__file__).absolute().parents[2]
# The one form in which compiled sources import each other.
_IMPORT = re.compile(rb"^from (odeml\.[\w.]+) import ", re.MULTILINE)


def _sources(entry_module: str) -> dict[str, bytes]:
    """Read the modules that a unit is compiled from: its entry, the two stages, and all that these import."""
    found: dict[str, bytes] = {}
    pending = [entry_module, "odeml.native.build", "odeml.native.optimise"]
    while pending:
        module = pending.pop()
        if module not in found:
            found[module] = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
            pending += [name.decode() for name in _IMPORT.findall(found[module])]
    return found


def _digest(entry_module: str, target: object) -> str:
    digest = hashlib.sha256(repr(target).encode())
    for source in _sources(entry_module).values():
        digest.update(hashlib.sha256(source).digest())
    return digest.hexdigest()[:24]


def portable_key_of(entry_module: str) -> str:
    """Give a digest of a unit's sources and of the platform."""
    return _digest(entry_module, llvm.get_process_triple())


def key_of(entry_module: str) -> str:
    """Give a digest of a unit's sources, of LLVM's version and of the processor."""
    return _digest(entry_module, [llvmlite.__version__, llvm.llvm_version_info, processor()])


def file_name(unit: str, entry_module: str) -> str:
    """Name the file of a unit's machine code."""
    return f"{unit}-{key_of(entry_module)}.bin"
