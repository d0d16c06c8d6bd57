"""Recognising equations x' = A x + b + c t, whose coefficients hold still between two breaks."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from odeml.dynamics.system import System
from odeml.language.expressions import Apply, Expression
from odeml.language.switches import Smooth, Switch
from odeml.native.formula import Formula, slopes_of
from odeml.native.walk.records import Linear

# The exact solution works on dense matrices, so with more states than this the sparse stepper is faster.
MOST_STATES = 24

Symbolic = Callable[[Sequence[Expression]], ca.SX]


@dataclass(frozen=True)
class LinearForm:
    formula: Formula
    record: Linear


def _turns_at_most_once(switch: Switch, symbolic: Symbolic, states: ca.SX, flowing: ca.SX) -> bool:
    """Say whether a switch that is in the same mode at two times of a stretch has not turned in between."""
    assert isinstance(switch.value, Apply)
    operation = switch.value.operation
    compared = symbolic(switch.value.arguments if operation == "floor" else [switch.margin])
    if ca.depends_on(compared, states):
        return False
    return not ca.depends_on(compared if operation in ("==", "!=") else slopes_of(compared, flowing), flowing)


def linear_form(
    system: System, smooth: Smooth, symbolic: Symbolic, arguments: ca.SX, flowing: Collection[int]
) -> LinearForm | None:
    """Give None unless the equations are linear in the states and the `flowing` arguments, all taken together.

    `symbolic` translates expressions of the smooth form into ones of the `arguments`.
    """
    n = system.x.numel()
    if n > MOST_STATES:
        return None
    slots = sorted(flowing)
    moving = ca.vertcat(system.x, arguments[slots])
    rhs = symbolic(smooth.equations)
    slopes = slopes_of(rhs, moving)
    if ca.depends_on(slopes, moving):
        return None
    if not all(_turns_at_most_once(switch, symbolic, system.x, arguments[slots]) for switch in smooth.switches):
        return None
    rates = ca.SX.sym("rate", arguments.numel())
    own = slopes[:, :n]
    # The walk chooses the origin that z is counted from, and puts it in the place of the states.
    constant = ca.densify(rhs)
    ramp = slopes[:, n:] @ rates[slots]
    # The last entries of z are a 1 and, if there is a ramp, the time, which that 1 drives.
    size = n + 2 if ramp.nnz() else n + 1
    matrix = ca.SX(size, size)
    matrix[:n, :] = ca.horzcat(own, constant, ramp)[:, :size]
    if ramp.nnz():
        matrix[n + 1, n] = 1
    # CasADi lists the entries column by column, which is the order that the record asks for.
    entries = ca.vertcat(*matrix.nonzeros())
    by_parameters = ca.horzcat(ca.SX(entries.numel(), n), slopes_of(entries, system.p))
    formula = Formula(ca.vertcat(arguments, rates), entries, by_parameters, arguments.numel())
    rows, columns = (np.array(part, np.int64) for part in matrix.sparsity().get_triplet())
    record = Linear(formula=formula.address, size=size, n_entries=len(rows), n_own=own.nnz())
    record.share(rows=rows, columns=columns)
    return LinearForm(formula, record)
