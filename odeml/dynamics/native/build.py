"""A program that writes the stepper's machine code to a file. `library.py` runs it."""

import sys
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
from numba import cfunc, from_dtype, types

from odeml.dynamics.native.advance import advance
from odeml.dynamics.native.library import ENTRY, target_machine
from odeml.dynamics.native.primitives import OPTIONS
from odeml.dynamics.native.workspace import Workspace

# All that the code may call, since any process has these.
STANDARD = ("llvm.", "pow", "memset", "memcpy")


def machine_code() -> bytes:
    compiled = cfunc(types.int64(from_dtype(np.dtype(Workspace))), **OPTIONS)(advance)
    module, machine = llvm.parse_assembly(compiled.inspect_llvm()), target_machine(2)
    # Only the bare function is kept, and not the wrapper that would need Numba to report an exception.
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = ENTRY
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = "external" if function.name == ENTRY else "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    if needed := [f.name for f in module.functions if f.is_declaration and not f.name.startswith(STANDARD)]:
        raise SystemExit(f"this version of numba makes code that needs {needed}")
    return machine.emit_object(module)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(machine_code())
