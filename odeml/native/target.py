"""What machine code is made for: this processor, as LLVM knows it."""

from typing import Any

import llvmlite.binding as llvm

# The name of the one function that a unit offers.
SYMBOL = "odeml_entry"


def processor() -> tuple[str, str, str]:
    """Give the platform's triple, the processor's name and its features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every platform
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine(level: int) -> Any:
    """Make a generator of code for this processor, at a level of optimisation."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, level, relocation, "jitdefault", jit=True)
