"""Recognising equations x' = A x + b + c t, whose coefficients hold still between two breaks."""

from collections.abc import Collection
from dataclasses import dataclass

import casadi as ca
import numpy as np

from odeml.dynamics.system import System
from odeml.native.formula import Formula, slopes_of
from odeml.native.walk.records import Linear

# The exact solution works on dense matrices, so with more states than this the sparse stepper is faster.
MOST_STATES = 24


@dataclass(frozen=True)
class LinearForm:
    formula: Formula
    record: Linear


def linear_form(system: System, flowing: Collection[int]) -> LinearForm | None:
    """Give None unless the equations are linear in the states and the `flowing` arguments, all taken together."""
    n = system.x.numel()
    if n > MOST_STATES:
        return None
    slots = sorted(flowing)
    moving = ca.vertcat(system.x, system.arguments[slots])
    slopes = slopes_of(system.rhs, moving)
    if ca.depends_on(slopes, moving):
        return None
    rates = ca.SX.sym("rate", system.arguments.numel())
    own = slopes[:, :n]
    constant = ca.densify(ca.substitute(system.rhs, system.x, ca.SX.zeros(n)))
    ramp = slopes[:, n:] @ rates[slots]
    # The last entries of z are a 1 and, if there is a ramp, the time, which that 1 drives.
    size = n + 2 if ramp.nnz() else n + 1
    matrix = ca.SX(size, size)
    matrix[:n, :] = ca.horzcat(own, constant, ramp)[:, :size]
    if ramp.nnz():
        matrix[n + 1, n] = 1
    entries = ca.vertcat(*matrix.nonzeros())
    by_parameters = slopes_of(entries, ca.vertcat(system.x, system.p))
    formula = Formula(ca.vertcat(system.arguments, rates), entries, by_parameters, system.arguments.numel())
    rows, columns = (np.array(part, np.int64) for part in matrix.sparsity().get_triplet())
    record = Linear(formula=formula.address, size=size, n_entries=len(rows), n_own=own.nnz())
    record.share(rows=rows, columns=columns)
    return LinearForm(formula, record)
