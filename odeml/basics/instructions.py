"""Scalar CasADi expressions as a list of steps on numbered slots, which NumPy, the tape and LLVM each translate."""

from dataclasses import dataclass
from itertools import accumulate
from typing import TypeAlias

import casadi as ca

_NAMES = {getattr(ca, name): name.removeprefix("OP_").lower() for name in dir(ca) if name.startswith("OP_")}
_NAMES[ca.OP_CONSTPOW] = "pow"

# CasADi's name for the operation, the slot that it writes, and the one or two slots that it reads.
Step = tuple[str, int, list[int]]
# Several columns count as one, which saves joining them.
Columns: TypeAlias = ca.SX | list[ca.SX]


@dataclass(frozen=True)
class Instructions:
    """The slots hold the inputs, then the work, then the `results`, and then the `constants`.

    A step named "output" copies a slot to one of the results. Work slots are written many times.
    """

    n_inputs: int
    results: range
    constants: list[float]
    steps: list[Step]

    @property
    def first_constant(self) -> int:
        return self.results.stop


def _listed(columns: Columns) -> tuple[list[ca.SX], list[int]]:
    """Give the columns that are not empty, where each of them begins, and then their total length."""
    listed = [column for column in (columns if isinstance(columns, list) else [columns]) if column.numel()]
    return listed, [0, *accumulate(column.numel() for column in listed)]


def decode(inputs: Columns, outputs: Columns) -> Instructions:
    """List the steps that compute every entry of `outputs`, with common subexpressions computed once."""
    inputs, first_inputs = _listed(inputs)
    outputs, first_outputs = _listed(outputs)
    dense = [output if output.is_dense() else ca.densify(output) for output in outputs]
    n_inputs = first_inputs[-1]
    if not dense:
        return Instructions(n_inputs, range(n_inputs, n_inputs), [], [])
    function = ca.Function("f", inputs, dense, {"cse": True})
    first_result = n_inputs + function.sz_w()
    results = range(first_result, first_result + first_outputs[-1])
    constants: list[float] = []
    steps: list[Step] = []
    # The slot that holds each of CasADi's work variables. Inputs and constants are read where they lie.
    held: dict[int, int] = {}
    for k in range(function.n_instructions()):
        name = _NAMES[function.instruction_id(k)]
        targets = function.instruction_output(k)
        if name == "const":
            held[targets[0]] = results.stop + len(constants)
            constants.append(function.instruction_constant(k))
            continue
        sources = function.instruction_input(k)
        if name == "input":
            held[targets[0]] = first_inputs[sources[0]] + sources[1]
        elif name == "output":
            steps.append((name, results[first_outputs[targets[0]] + targets[1]], [held[sources[0]]]))
        else:
            steps.append((name, n_inputs + targets[0], [held[source] for source in sources]))
            held[targets[0]] = n_inputs + targets[0]
    return Instructions(n_inputs, results, constants, steps)
