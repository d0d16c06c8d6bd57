"""CasADi's scalar expressions as a tape for the native machine, which needs no compiling for each model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from odeml.basics.instructions import Columns, decode
from odeml.basics.vectorized import Array
from odeml.native.alignment import aligned
from odeml.native.records import CHUNK, OPERATIONS, Passes, address

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_VALUE_CODES = _CODES | {"output": _CODES["assign"]}
_SLOPE_CODES = _CODES | {"output": _CODES["finite"], "mul": _CODES["slope_mul"], "div": _CODES["slope_div"]}


class Tape:
    """The slots hold the inputs, the work, and from `first_constant` on the `constants`, of which the first is 1.

    `results` are the slots of the outputs. If these are `slopes`, zero times anything is zero, so that sqrt(max(h, 0))
    has slope 0 for h < 0; and an infinite slope, as of sqrt at 0, counts as none: other terms decide where to go.
    """

    n_slots: int

    def __init__(self, inputs: Columns, outputs: Columns, slopes: bool = False) -> None:
        instructions = decode(inputs, outputs)
        self.n_inputs = instructions.n_inputs
        self.first_constant = instructions.first_constant
        self.constants = [1.0, *instructions.constants]
        self.n_slots = self.first_constant + len(self.constants)
        # The tape's slot for each slot of the instructions.
        slots = [*range(self.first_constant), *range(self.first_constant + 1, self.n_slots)]
        self.results = [slots[result] for result in instructions.results]
        codes = _SLOPE_CODES if slopes else _VALUE_CODES
        steps = [
            (codes[name], slots[target], slots[sources[0]], slots[sources[-1]])
            for name, target, sources in instructions.steps
        ]
        self.steps = np.array(steps, np.int64).reshape(-1, 4)
        self.steps_address = address(self.steps)
        self._constants = np.array(self.constants)
        first = address(self._constants) // 8
        self.constant_loads = [
            (MEMORY, first + k, 0, 0, self.first_constant + k, 0) for k in range(len(self.constants))
        ]


# The operand whose places are addresses, in units of 8 bytes.
MEMORY = 0
# A load or a sum; see `Pass`.
Row = Sequence[int]
ROW_SIZE = 6


@dataclass
class Pass:
    """One tape over many rows. `loads` fill its slots; each of the `sums` adds the product of two slots to a place.

    Their rows are: the operand, a first place, a step from row to row, the address of a table of places that is added
    instead (or 0), and the slots. A sum skips a negative place. `kept` holds the tables and the data alive.
    """

    tape: Tape
    n_rows: int
    loads: Sequence[Row]
    sums: Sequence[Row] | Array
    kept: object


def _flat(rows: Sequence[Row] | Array) -> Array:
    if isinstance(rows, np.ndarray):
        return rows.astype(np.int64, copy=False).ravel()
    return np.fromiter(chain.from_iterable(rows), np.int64)


class Runner:
    """Runs passes in one native call. The operands of a call are numbered from 1.

    A tape is only read, and may be cached. A runner holds the slots, so it belongs to one fit.
    """

    def __init__(self, passes: Sequence[Pass]) -> None:
        from odeml.native.library import native

        self._passes = passes
        self._run = native("tape")
        self._record = Passes(n_passes=len(passes))
        # The loads and the sums of all passes lie in one array.
        parts = [_flat(part) for own in passes for part in (own.loads, own.sums)]
        self._rows = np.concatenate([np.empty(0, np.int64), *parts])
        loads = address(self._rows)
        rows = []
        for own in passes:
            sums = loads + 8 * ROW_SIZE * len(own.loads)
            steps = own.tape.steps_address
            rows.append((own.n_rows, loads, len(own.loads), steps, len(own.tape.steps), sums, len(own.sums)))
            loads = sums + 8 * ROW_SIZE * len(own.sums)
        assert loads == address(self._rows) + self._rows.nbytes
        n_slots = max((load[4] + 1 for own in passes for load in own.loads), default=0)
        self._operands = np.zeros(8, np.int64)
        slots = aligned(n_slots * CHUNK)
        slots.fill(0.0)
        self._record.share(passes=np.array(rows, np.int64), operands=self._operands, slots=slots)

    def __call__(self, *operands: Array) -> None:
        if self._passes:
            self._operands[1 : 1 + len(operands)] = [address(operand) for operand in operands]
            self._run(self._record)
