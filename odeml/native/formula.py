"""A few expressions with their sparse slopes, as tapes for machine code that evaluates them on its own."""

import casadi as ca
import numpy as np

from odeml.native.formula_record import FormulaRecord, TapeRecord
from odeml.native.tape import Tape


def slopes_of(values: ca.SX, symbols: ca.SX) -> ca.SX:
    # Forward differentiation keeps a NaN in a branch that is not taken out of the slopes.
    return ca.jacobian(values, symbols, {"allow_reverse": False})


def _record_of(tape: Tape) -> TapeRecord:
    read = tape.steps[:, 2:]
    used = np.unique(read[read < tape.n_inputs])
    record = TapeRecord(
        n_steps=len(tape.steps),
        n_used=len(used),
        n_constants=len(tape.constants),
        first_constant=tape.first_constant,
        n_results=len(tape.results),
    )
    results = np.array(tape.results, np.int64)
    record.share(steps=tape.steps, used=used, constants=np.array(tape.constants), results=results)
    return record


class Formula:
    """`values` and a matrix of `slopes`, both of the `inputs`. It is only read, so it may be cached.

    Its tapes need `n_slots` of work space. The record's docstring says what the other arguments are.
    """

    def __init__(
        self, inputs: ca.SX, values: ca.SX, slopes: ca.SX, n_shared: int = 0, targets: tuple[int, ...] = ()
    ) -> None:
        value_tape = Tape(inputs, values)
        slope_tape = Tape(inputs, ca.vertcat(ca.SX(0, 1), *slopes.nonzeros()), slopes=True)
        self._tapes = _record_of(value_tape), _record_of(slope_tape)
        self.n_values = values.numel()
        self.n_slots = max(value_tape.n_slots, slope_tape.n_slots)
        self.record = FormulaRecord(values=self._tapes[0].address, slopes=self._tapes[1].address, n_shared=n_shared)
        rows, columns = (np.array(part, np.int64) for part in slopes.sparsity().get_triplet())
        self.record.share(rows=rows, columns=columns, targets=np.array(targets, np.int64))
        self.address = self.record.address
