"""The first stage of compiling a unit: Numba turns it into LLVM code, which suits any processor of this platform.

Only the process of `launch.py` imports this.
"""

from importlib import import_module

import llvmlite.binding as llvm
import numpy as np
from numba import cfunc, from_dtype, types

from odeml.native.primitives import OPTIONS
from odeml.native.target import SYMBOL


def portable_code(entry_module: str) -> bytes:
    """Give LLVM bitcode. It is not optimised, since the best vectors and unrolling depend on the processor."""
    entry, record = import_module(entry_module).ENTRY
    compiled = cfunc(types.int64(from_dtype(np.dtype(record))), **OPTIONS)(entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    # Only the bare function is kept, and not the wrapper that would need Numba to report an exception.
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = SYMBOL
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = "external" if function.name == SYMBOL else "internal"
    return module.as_bitcode()
