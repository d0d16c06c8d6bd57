"""All machine code: the inner loops, which serve every model, and the two ways in which they evaluate a model.

Numba compiles the loops once, as five units: `machine` (runs tapes), `explicit`, `stepper`, `filter` and `band`.
`library` lists and loads them, `cache` keeps them, and `compiling` starts the processes that `build` them. Modules
"for Numba" are imported only by those processes; Python calls a unit with a record of sizes and addresses.

A model reaches the loops as a `tape`, or for the implicit stepper as LLVM code from `stepper.emit`.
"""
