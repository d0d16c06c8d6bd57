"""All machine code: the inner loops, which serve every model, and the two ways in which they evaluate a model.

Numba compiles the loops once, as five units: `machine` (runs tapes), `explicit`, `stepper`, `filter` and `band`.
`library` lists and loads them, by their `keys`, from what is `prebuilt` in the package or from the cache. For those
that neither has, `compiling` starts processes that `build` and `optimise` them. Modules "for Numba" are imported only
by those processes; Python calls a unit with a record of sizes and addresses.

A model reaches the loops as a `tape`, or for the implicit stepper as LLVM code from `stepper.emit`.
"""
