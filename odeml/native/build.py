"""Turning one unit into machine code that needs no Numba to run. Only the process of `launch.py` imports this."""

from importlib import import_module

import llvmlite.binding as llvm
import numpy as np
from numba import cfunc, from_dtype, types

from odeml.native.primitives import OPTIONS
from odeml.native.target import SYMBOL, target_machine

# All that the code may call, since any process has these.
STANDARD = ("llvm.", "mem", "pow", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")


def object_code(entry_module: str) -> bytes:
    entry, record = import_module(entry_module).ENTRY
    compiled = cfunc(types.int64(from_dtype(np.dtype(record))), **OPTIONS)(entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    # Only the bare function is kept, and not the wrapper that would need Numba to report an exception.
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = SYMBOL
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = "external" if function.name == SYMBOL else "internal"
    machine = target_machine(2)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith(STANDARD)]
    if needed:
        raise SystemExit(f"this version of numba makes code that needs {needed}")
    return machine.emit_object(module)
