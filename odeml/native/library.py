"""The inner loops as machine code. Numba compiles them once; then they come from the user's cache, without it."""

import ctypes
import hashlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_path

from odeml.errors import OdemlError
from odeml.runtime.parallel import n_cores

# Each unit is a module with `ENTRY`: a function of one record that gives an integer, and the record's class.
UNITS = {
    "stepper": "native.stepper.advance",
    "filter": "native.filter.run",
    "band": "native.band.entry",
    "explicit": "native.explicit",
    "tape": "native.machine",
}
SYMBOL = "odeml_entry"
_DIGEST_SIZE = hashlib.sha256().digest_size


def target_machine(level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, features = llvm.Target.from_triple(llvm.get_process_triple()), ""
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(llvm.get_host_cpu_name(), features, level, relocation, "jitdefault", jit=True)


def _cache_files(unit: str) -> Iterator[Path]:
    """Yield the places for the code, which is good only for this source, this LLVM and this processor."""
    here = Path(__file__).parent
    folders = here, here.parent.joinpath(*UNITS[unit].split(".")[:-1])
    sources = b"".join(path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    machine = [llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with suppress(RuntimeError):
        machine.append(llvm.get_host_cpu_features().flatten())
    name = f"{unit}-{hashlib.sha256(sources + repr(machine).encode()).hexdigest()[:24]}.bin"
    yield user_cache_path("odeml", appauthor=False) / name
    user = os.getuid() if hasattr(os, "getuid") else None
    with suppress(OSError):
        (folder := Path(tempfile.gettempdir(), f"odeml-{user}")).mkdir(mode=0o700, exist_ok=True)
        # Code is never taken from a folder that someone else can write to.
        if user is None or ((status := folder.lstat()).st_uid == user and not status.st_mode & 0o022):
            yield folder / name


def _cached(unit: str) -> bytes | None:
    for path in _cache_files(unit):
        with suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(code := content[_DIGEST_SIZE:]).digest() == content[:_DIGEST_SIZE]:
                return code
    return None


def _store(unit: str, code: bytes) -> None:
    for path in _cache_files(unit):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            (draft := path.with_suffix(f".{os.getpid()}")).write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
            return


def _compile(unit: str) -> bytes:
    """Compile in a process of its own, which no setting of the user's for Numba reaches."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    # Numba would optimise each function anew in all of its callers; `build.py` does it once.
    environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", f"{__package__}.build", unit, path := Path(folder, "code")]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")  # type: ignore[arg-type]
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or [f"it ended with status {done.returncode}"])[-1]
            raise OdemlError(f"the numerics could not be compiled; check that numba is installed and works: {cause}")
        return path.read_bytes()


@cache
def machine_code() -> dict[str, bytes]:
    """Give the code of every unit. Those that are not in the cache are compiled side by side."""
    found = {unit: code for unit in UNITS if (code := _cached(unit))}
    if missing := [unit for unit in UNITS if unit not in found]:
        print("odeml: compiling the integrator and the solvers for this machine, once; please wait", file=sys.stderr)
        with ThreadPoolExecutor(n_cores()) as pool:
            for unit, code in zip(missing, pool.map(_compile, missing)):
                _store(unit, found.setdefault(unit, code))
    return found


@cache
def native(unit: str) -> Callable[[ctypes.Structure], int]:
    """Give a unit's entry. Other threads run while it does."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code()[unit]))
    engine.finalize_object()
    # Numba's functions take places for the result and for an exception before their arguments.
    function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(engine.get_function_address(SYMBOL))

    def call(record: ctypes.Structure, _keep_alive: Any = engine) -> int:
        places = (ctypes.c_int64 * 2)()
        function(places, ctypes.addressof(places) + 8, ctypes.addressof(record))
        return places[0]

    return call
