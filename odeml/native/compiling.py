"""Compiling units side by side, each in a process that neither the current folder nor a setting for Numba reaches."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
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
    # Numba would optimise each function anew in all of its callers; `build.py` does it once.
    environment["NUMBA_OPT"] = "0"
    # The libraries are to be those of this process, which may have added to its path.
    folders = [str(entry) for entry in sys.path if os.path.isabs(entry) and not _is_current_folder(entry)]
    environment["PYTHONPATH"] = os.pathsep.join(folders)
    return environment


class _Compilation:
    """One process, which works in a private `folder` and leaves its code and its messages there."""

    def __init__(self, entry_module: str, folder: Path) -> None:
        self._code = folder / f"{entry_module}.code"
        self._messages = folder / f"{entry_module}.messages"
        command = [sys.executable, "-P", str(PROGRAM), str(os.getpid()), entry_module, str(self._code)]
        with self._messages.open("wb") as messages:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=messages, stderr=messages, cwd=folder, env=_environment()
            )

    def code(self) -> bytes:
        """Give the result, once the process has ended."""
        status = self.process.returncode
        if status == 0:
            return self._code.read_bytes()
        lines = self._messages.read_text(errors="replace").strip().splitlines()
        cause = lines[-1] if lines else f"it ended with status {status}"
        raise OdemlError(f"the numerics could not be compiled; check that numba is installed and works: {cause}")


def compile_units(entry_modules: Mapping[str, str], keep: Callable[[str, bytes], None]) -> None:
    """Call `keep(unit, code)` as each unit is finished. An error or Ctrl-C ends all the processes at once."""
    waiting = list(entry_modules)
    running: dict[str, _Compilation] = {}
    with tempfile.TemporaryDirectory() as folder:
        try:
            while waiting or running:
                while waiting and len(running) < n_cores():
                    unit = waiting.pop(0)
                    with interrupts_held():
                        running[unit] = _Compilation(entry_modules[unit], Path(folder))
                time.sleep(_POLL_SECONDS)
                for unit in list(running):
                    if running[unit].process.poll() is not None:
                        keep(unit, running.pop(unit).code())
        finally:
            for compilation in running.values():
                compilation.process.kill()
                compilation.process.wait()
