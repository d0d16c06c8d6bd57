"""CasADi's scalar instructions as machine code, by way of LLVM's text."""

import struct
from collections.abc import Iterator, Sequence

import casadi as ca
import llvmlite.binding as llvm

from odeml.basics.instructions import Instructions, decode
from odeml.native.target import target_machine

# Above this many instructions, optimising takes longer than it saves.
MOST_OPTIMISED = 5000

_ONE = {name: name for name in ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")}
_ONE |= {name: f"llvm.{name}.f64" for name in ("sqrt", "fabs", "floor", "ceil")}
_TWO = ("pow", "fmin", "fmax")


def _test(comparison: str) -> str:
    return f"{{r}}c = fcmp {comparison}\n{{r}} = uitofp i1 {{r}}c to double"


def _logic(operation: str) -> str:
    truths = "{r}a = fcmp une double {0}, 0.0\n{r}b = fcmp une double {1}, 0.0\n"
    return truths + f"{{r}}c = {operation} i1 {{r}}a, {{r}}b\n{{r}} = uitofp i1 {{r}}c to double"


# By CasADi's name for it, the lines that put an instruction's result in {r}.
_LINES = {
    **{name: f"{{r}} = f{name} double {{0}}, {{1}}" for name in ("add", "sub", "mul", "div")},
    **{name: f"{{r}} = call double @{function}(double {{0}})" for name, function in _ONE.items()},
    **{name: f"{{r}} = call double @{name}(double {{0}}, double {{1}})" for name in _TWO},
    **{name: _test(f"{'u' if name == 'ne' else 'o'}{name} double {{0}}, {{1}}") for name in ("lt", "le", "eq", "ne")},
    **{name: _logic(name) for name in ("and", "or")},
    "not": _test("oeq double {0}, 0.0"),
    "neg": "{r} = fneg double {0}",
    "sq": "{r} = fmul double {0}, {0}",
    "twice": "{r} = fadd double {0}, {0}",
    "inv": "{r} = fdiv double 1.0, {0}",
    "if_else_zero": "{r}c = fcmp une double {0}, 0.0\n{r} = select i1 {r}c, double {1}, double 0.0",
    "sign": "{r}a = fcmp ogt double {0}, 0.0\n{r}b = fcmp olt double {0}, 0.0\n"
    "{r}c = select i1 {r}b, double -1.0, double {0}\n{r} = select i1 {r}a, double 1.0, double {r}c",
}
_DECLARATIONS = [
    *(f"declare double @{function}(double)" for function in _ONE.values()),
    *(f"declare double @{function}(double, double)" for function in _TWO),
]


def _definition(name: str, instructions: Instructions) -> Iterator[str]:
    yield f"define void @{name}(double* noalias %in, double* noalias %out) nounwind {{"
    # What each slot holds, in LLVM's words. A constant is written as its bits.
    held = {
        slot: "0x" + struct.pack(">d", constant).hex()
        for slot, constant in enumerate(instructions.constants, instructions.first_constant)
    }
    for k, (operation, target, sources) in enumerate(instructions.steps):
        for source in sources:
            if source not in held:  # an input, at its first use
                held[source] = f"%in{source}"
                yield f"%in{source}p = getelementptr double, double* %in, i64 {source}"
                yield f"%in{source} = load double, double* %in{source}p"
        operands = [held[source] for source in sources]
        if operation == "output":
            yield f"%v{k} = getelementptr double, double* %out, i64 {target - instructions.results.start}"
            yield f"store double {operands[0]}, double* %v{k}"
        else:
            held[target] = f"%v{k}"
            yield _LINES[operation].format(*operands, r=held[target])
    yield "ret void\n}"


class MachineCode:
    """`addresses` are those of functions f(double* arguments, double* results), valid while this object lives."""

    def __init__(self, arguments: ca.SX, outputs: Sequence[ca.SX]) -> None:
        lines: list[str] = []
        for k, output in enumerate(outputs):
            lines += _definition(f"kernel{k}", decode(arguments, output))
        machine = target_machine(1 if len(lines) < MOST_OPTIMISED else 0)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join(_DECLARATIONS + lines)), machine)
        self._engine.finalize_object()
        self.addresses = [self._engine.get_function_address(f"kernel{k}") for k in range(len(outputs))]
