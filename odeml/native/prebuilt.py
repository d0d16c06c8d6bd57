"""The code that the package carries, from when it was built. It is trusted as the package's own modules are.

A unit has machine code for the processor of the build, and portable code for the other processors of that platform.
Each file is named by its key, so code for other sources or another machine is never found.
"""

from contextlib import suppress
from pathlib import Path

import llvmlite.binding as llvm

from odeml.native import keys
from odeml.runtime import cache

FOLDER = Path(__file__).absolute().with_name("built")
# That of the oldest llvmlite that odeml allows.
_OLDEST_LLVM = 20


def read(name: str) -> bytes | None:
    """Give the code of this name, unless it is missing or damaged."""
    with suppress(OSError):
        return cache.unsealed(name, (FOLDER / name).read_bytes())
    return None


def portable_name(unit: str, entry_module: str, llvm_release: int) -> str:
    return f"{unit}-{keys.portable_key_of(entry_module)}-llvm{llvm_release}.bc"


def portable_code(unit: str, entry_module: str) -> bytes | None:
    """Give a unit's bitcode, if this release of LLVM or an earlier one wrote it. No other is sure to be read right."""
    for llvm_release in range(llvm.llvm_version_info[0], _OLDEST_LLVM - 1, -1):
        code = read(portable_name(unit, entry_module, llvm_release))
        if code is not None:
            return code
    return None
