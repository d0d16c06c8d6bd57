"""The implicit stepper, Radau IIA.

`advance`, `radau`, `elimination`, `polynomial`, `scan`, `short` and `sizes` are its loops, for Numba, and `workspace`
is their record. `stepper` and `layout` prepare a run in Python, and `emit` makes machine code of a model's equations.
"""
