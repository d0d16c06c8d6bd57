"""Compiling units side by side, each in a process that neither the current folder nor a setting for Numba reaches."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from odeml.errors import OdemlError
from odeml.runtime.children import interrupts_held
from odeml.runtime.parallel import n_cores

PROGRAM = Path(__file__).absolute().with_name("launch.py")
_POLL_SECONDS = 0.02


def _is_current_folder(entry: str) -> bool:
    try:
        return os.path.samefile(entry, os.curdir)
    except OSError:
        return False


def _environment() -> dict[str, str]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    # Numba would optimise each function anew in all of its callers; `optimise.py` does it once.
    environment["NUMBA_OPT"] = "0"
    # Its code must not depend on this processor.
    environment["NUMBA_CPU_NAME"] = "generic"
    # The libraries are to be those of this process, which may have added to its path.
    folders = [str(entry) for entry in sys.path if os.path.isabs(entry) and not _is_current_folder(entry)]
    environment["PYTHONPATH"] = os.pathsep.join(folders)
    return environment


@dataclass(frozen=True)
class Compiled:
    """A unit after each of the two stages."""

    portable_code: bytes
    machine_code: bytes


class _Compilation:
    """One process, which works in a private `folder` and leaves its code and its messages there."""

    def __init__(self, entry_module: str, folder: Path, portable_code: bytes | None) -> None:
        self.runs_numba = portable_code is None
        self._portable = folder / f"{entry_module}.portable"
        self._machine = folder / f"{entry_module}.machine"
        self._messages = folder / f"{entry_module}.messages"
        if portable_code is None:
            self._portable.unlink(missing_ok=True)
        else:
            self._portable.write_bytes(portable_code)
        arguments = [str(os.getpid()), entry_module, str(self._portable), str(self._machine)]
        command = [sys.executable, "-P", str(PROGRAM), *arguments]
        with self._messages.open("wb") as messages:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=messages, stderr=messages, cwd=folder, env=_environment()
            )

    def result(self) -> Compiled:
        """Give the result, once the process has ended."""
        status = self.process.returncode
        if status == 0:
            return Compiled(self._portable.read_bytes(), self._machine.read_bytes())
        lines = self._messages.read_text(errors="replace").strip().splitlines()
        cause = lines[-1] if lines else f"it ended with status {status}"
        raise OdemlError(f"the numerics could not be compiled; check that numba is installed and works: {cause}")


def compile_units(
    entry_modules: Mapping[str, str],
    keep: Callable[[str, Compiled], None],
    portable_codes: Mapping[str, bytes | None] | None = None,
) -> None:
    """Call `keep(unit, compiled)` as each unit is finished. An error or Ctrl-C ends all the processes at once.

    A unit with portable code skips Numba, unless LLVM fails on that code.
    """
    untried = dict(portable_codes or {})
    waiting = list(entry_modules)
    running: dict[str, _Compilation] = {}
    with tempfile.TemporaryDirectory() as folder:
        try:
            while waiting or running:
                while waiting and len(running) < n_cores():
                    unit = waiting.pop(0)
                    with interrupts_held():
                        running[unit] = _Compilation(entry_modules[unit], Path(folder), untried.pop(unit, None))
                time.sleep(_POLL_SECONDS)
                for unit in list(running):
                    status = running[unit].process.poll()
                    if status is None:
                        continue
                    compilation = running.pop(unit)
                    if status == 0 or compilation.runs_numba:
                        keep(unit, compilation.result())
                    else:
                        waiting.append(unit)
        finally:
            for compilation in running.values():
                compilation.process.kill()
                compilation.process.wait()
