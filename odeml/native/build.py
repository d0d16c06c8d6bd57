"""A program that writes the machine code of one unit to a file. `library.py` runs it."""

import sys
from importlib import import_module
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
from numba import cfunc, from_dtype, types

from odeml.native.library import SYMBOL, UNITS, target_machine
from odeml.native.primitives import OPTIONS

# All that the code may call, since any process has these.
STANDARD = ("llvm.", "mem", "pow", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")


def machine_code(unit: str) -> bytes:
    entry, record = import_module(f"odeml.{UNITS[unit]}").ENTRY
    compiled = cfunc(types.int64(from_dtype(np.dtype(record))), **OPTIONS)(entry)
    module, machine = llvm.parse_assembly(compiled.inspect_llvm()), target_machine(2)
    # Only the bare function is kept, and not the wrapper that would need Numba to report an exception.
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = SYMBOL
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = "external" if function.name == SYMBOL else "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    if needed := [f.name for f in module.functions if f.is_declaration and not f.name.startswith(STANDARD)]:
        raise SystemExit(f"this version of numba makes code that needs {needed}")
    return machine.emit_object(module)


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(machine_code(sys.argv[1]))
