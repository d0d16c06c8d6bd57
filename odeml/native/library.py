"""The units of machine code. Each comes with the package or from the cache, or else is compiled on first use."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Collection
from contextlib import ExitStack

import llvmlite.binding as llvm

from odeml.native import keys, prebuilt
from odeml.native.compiling import Compiled, compile_units
from odeml.native.target import SYMBOL, target_machine
from odeml.runtime import cache
from odeml.runtime.locks import file_lock

# Each unit is a module with `ENTRY`: a function of one record that gives an integer, and the record's class.
# The slowest to compile come first.
UNITS = {
    "walk": "odeml.native.walk.entry",
    "stepper": "odeml.native.stepper.advance",
    "filter": "odeml.native.filter.entry",
    "band": "odeml.native.band.entry",
    "explicit": "odeml.native.explicit",
    "scoring": "odeml.native.scoring.score",
    "tape": "odeml.native.machine",
}
_COMPILING = "odeml: compiling the integrator and the solvers for this machine, once; please wait"
_WAITING = "odeml: waiting for another process, which is compiling for this machine"

_Places = ctypes.c_int64 * 2

_loading = threading.Lock()
_code: dict[str, bytes] = {}


def _read_missing(file_names: dict[str, str]) -> None:
    for unit in file_names.keys() - _code.keys():
        code = prebuilt.read(file_names[unit]) or cache.read(file_names[unit])
        if code is not None:
            _code[unit] = code


def _compile_missing(file_names: dict[str, str]) -> None:
    def keep(unit: str, compiled: Compiled) -> None:
        cache.store(file_names[unit], compiled.machine_code)
        _code[unit] = compiled.machine_code

    with ExitStack() as stack:
        folder = next(cache.writable_folders(), None)
        if folder is not None:
            stack.enter_context(file_lock(folder / "compiling.lock", lambda: print(_WAITING, file=sys.stderr)))
        # Whoever held the lock may have done the work.
        _read_missing(file_names)
        missing = {unit: UNITS[unit] for unit in file_names if unit not in _code}
        if missing:
            print(_COMPILING, file=sys.stderr)
            portable_codes = {unit: prebuilt.portable_code(unit, module) for unit, module in missing.items()}
            compile_units(missing, keep, portable_codes)


def machine_code(units: Collection[str] = UNITS.keys()) -> dict[str, bytes]:
    """Give the code of these units. Of the threads and processes that find some missing, only one compiles it.

    Work that has a time limit, starts workers or outlives Ctrl-C asks for all units before it begins.
    """
    with _loading:
        file_names = {unit: keys.file_name(unit, UNITS[unit]) for unit in units if unit not in _code}
        _read_missing(file_names)
        if file_names.keys() - _code.keys():
            _compile_missing(file_names)
        return {unit: _code[unit] for unit in units}


class Entry:
    """A unit's entry. It writes only to the arrays of its record, and other threads run while it does.

    Another unit calls it at its `address`.
    """

    def __init__(self, unit: str) -> None:
        self._unit = unit
        code = machine_code([unit])[unit]
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(SYMBOL)
        # Numba's functions take places for the result and for an exception before their arguments.
        self._function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(self.address)

    def __reduce__(self) -> tuple[Callable[[str], "Entry"], tuple[str]]:
        """A copy is the same entry, since its code is loaded once in a process."""
        return native, (self._unit,)

    def __call__(self, record: ctypes.Structure) -> int:
        places = _Places()
        self._function(places, ctypes.addressof(places) + 8, ctypes.addressof(record))
        return places[0]


@functools.cache
def native(unit: str) -> Entry:
    return Entry(unit)
