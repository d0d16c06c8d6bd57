"""The second stage of compiling a unit: LLVM turns its portable code into machine code for this processor."""

import llvmlite.binding as llvm

from odeml.native.target import target_machine

# All that the code may call, since any process has these.
STANDARD = ("llvm.", "mem", "pow", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")


def object_code(portable_code: bytes) -> bytes:
    module = llvm.parse_bitcode(portable_code)
    module.verify()
    machine = target_machine(2)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith(STANDARD)]
    if needed:
        raise SystemExit(f"this version of numba makes code that needs {needed}")
    return machine.emit_object(module)
