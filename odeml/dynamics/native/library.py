"""The stepper as machine code. Numba compiles it once; after that it comes from the user's cache, without Numba."""

import ctypes
import hashlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_path

from odeml.errors import OdemlError

ENTRY = "odeml_advance"
_DIGEST_SIZE = hashlib.sha256().digest_size


def target_machine(level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, features = llvm.Target.from_triple(llvm.get_process_triple()), ""
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(llvm.get_host_cpu_name(), features, level, relocation, "jitdefault", jit=True)


def _cache_files() -> Iterator[Path]:
    """Yield the places for the code, which is good only for this source, this LLVM and this processor."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    machine = [llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with suppress(RuntimeError):
        machine.append(llvm.get_host_cpu_features().flatten())
    name = f"integrator-{hashlib.sha256(sources + repr(machine).encode()).hexdigest()[:24]}.bin"
    yield user_cache_path("odeml", appauthor=False) / name
    user = os.getuid() if hasattr(os, "getuid") else None
    with suppress(OSError):
        (folder := Path(tempfile.gettempdir(), f"odeml-{user}")).mkdir(mode=0o700, exist_ok=True)
        # Code is never taken from a folder that someone else can write to.
        if user is None or ((status := folder.lstat()).st_uid == user and not status.st_mode & 0o022):
            yield folder / name


def _cached() -> bytes | None:
    for path in _cache_files():
        with suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(code := content[_DIGEST_SIZE:]).digest() == content[:_DIGEST_SIZE]:
                return code
    return None


def _store(code: bytes) -> None:
    for path in _cache_files():
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            (draft := path.with_suffix(f".{os.getpid()}")).write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
            return


def _compile() -> bytes:
    """Compile in a process of its own, which no setting of the user's for Numba reaches."""
    print("odeml: compiling the integrator for this machine, once; it takes a few seconds", file=sys.stderr)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    # Numba would optimise each function anew in all of its callers; `build.py` does it once.
    environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", f"{__package__}.build", path := Path(folder, "code")]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")  # type: ignore[arg-type]
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or [f"it ended with status {done.returncode}"])[-1]
            raise OdemlError(f"the integrator could not be compiled; check that numba is installed and works: {cause}")
        return path.read_bytes()


@cache
def native_advance() -> Callable[[int], int]:
    """Give `advance.advance` as a function of the address of a Workspace."""
    if (code := _cached()) is None:
        _store(code := _compile())
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    # Numba's functions take places for the result and for an exception before their arguments.
    function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(engine.get_function_address(ENTRY))

    def advance(workspace: int, _keep_alive: Any = engine) -> int:
        places = (ctypes.c_int64 * 2)()
        function(places, ctypes.addressof(places) + 8, workspace)
        return places[0]

    return advance
