"""CasADi's scalar expressions as a tape for the native machine, which needs no compiling for each model."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.records import CHUNK, OPERATIONS, Passes, address

_CODES = {getattr(ca, f"OP_{name.upper()}", None): code for code, name in enumerate(OPERATIONS)}
_CODES[ca.OP_CONSTPOW] = OPERATIONS.index("pow")
_SLOPE_CODES = _CODES | {ca.OP_MUL: OPERATIONS.index("slope_mul"), ca.OP_DIV: OPERATIONS.index("slope_div")}
_ASSIGN, _FINITE = OPERATIONS.index("assign"), OPERATIONS.index("finite")


class Tape:
    """The slots hold the inputs, the work, and from `first_constant` on the `constants`, of which the first is 1.

    `results` are the slots of the outputs. If these are `slopes`, zero times anything is zero, so that sqrt(max(h, 0))
    has slope 0 for h < 0; and an infinite slope, as of sqrt at 0, counts as none: other terms decide where to go.
    A tape that comes `after` another shares its inputs, and no other slot.
    """

    n_slots: int

    def __init__(self, inputs: ca.SX, outputs: ca.SX, slopes: bool = False, after: "Tape | None" = None) -> None:
        function = ca.Function("f", [inputs], [outputs if outputs.is_dense() else ca.densify(outputs)], {"cse": True})
        self.n_inputs, codes = inputs.numel(), _SLOPE_CODES if slopes else _CODES
        work = after.n_slots if after else self.n_inputs
        first_result = work + function.sz_w()
        self.first_constant = first_result + outputs.numel()
        self.constants, self.results = [1.0], list(range(first_result, self.first_constant))
        steps, held = [], dict[int, int]()  # the slot that holds each of CasADi's work variables
        for k in range(function.n_instructions()):
            code, targets = function.instruction_id(k), function.instruction_output(k)
            if code == ca.OP_CONST:
                held[targets[0]] = self.first_constant + len(self.constants)
                self.constants.append(function.instruction_constant(k))
                continue
            sources = function.instruction_input(k)
            if code == ca.OP_INPUT:
                held[targets[0]] = sources[1]
            elif code == ca.OP_OUTPUT:
                steps.append((_FINITE if slopes else _ASSIGN, self.results[targets[1]], *[held[sources[0]]] * 2))
            else:
                steps.append((codes[code], work + targets[0], held[sources[0]], held[sources[-1]]))
                held[targets[0]] = work + targets[0]
        self.steps, self.n_slots = np.array(steps, np.int64).reshape(-1, 4), self.first_constant + len(self.constants)
        self._constants = np.array(self.constants)

    def constant_loads(self) -> list[tuple[int, ...]]:
        first = address(self._constants) // 8
        return [(MEMORY, first + k, 0, 0, self.first_constant + k, 0) for k in range(len(self.constants))]


# The operand whose places are addresses, in units of 8 bytes.
MEMORY = 0


@dataclass
class Pass:
    """One tape over many rows. `loads` fill its slots; each of the `sums` adds the product of two slots to a place.

    Their rows are: the operand, a first place, a step from row to row, the address of a table of places that is added
    instead (or 0), and the slots. A sum skips a negative place. `kept` holds the tables and the data alive.
    """

    tape: Tape
    n_rows: int
    loads: Array
    sums: Array
    kept: object


class Runner:
    """Runs passes in one native call. The operands of a call are numbered from 1."""

    def __init__(self, passes: Sequence[Pass]) -> None:
        from odeml.native.library import native

        self._passes, self._run, self._record = passes, native("tape"), Passes(n_passes=len(passes))
        rows = [
            (p.n_rows, *(v for part in (p.loads, p.tape.steps, p.sums) for v in (address(part), len(part))))
            for p in passes
        ]
        n_slots = max((int(p.loads[:, 4].max()) + 1 for p in passes), default=0)
        self._operands = np.zeros(8, np.int64)
        self._record.share(passes=np.array(rows, np.int64), operands=self._operands, slots=np.zeros((n_slots, CHUNK)))

    def __call__(self, *operands: Array) -> None:
        if self._passes:
            self._operands[1 : 1 + len(operands)] = [address(operand) for operand in operands]
            self._run(self._record)
