"""CasADi's scalar instructions as machine code, by way of LLVM's text."""

import struct
from collections.abc import Iterator, Sequence

import casadi as ca
import llvmlite.binding as llvm

from odeml.native.library import target_machine

# Above this many instructions, optimising takes longer than it saves.
MOST_OPTIMISED = 5000

_ONE = {name: name for name in ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")}
_ONE |= {name: f"llvm.{name}.f64" for name in ("sqrt", "fabs", "floor", "ceil")}
_TWO = {"pow": "pow", "constpow": "pow", "fmin": "fmin", "fmax": "fmax"}


def _test(comparison: str) -> str:
    return f"{{r}}c = fcmp {comparison}\n{{r}} = uitofp i1 {{r}}c to double"


def _logic(operation: str) -> str:
    truths = "{r}a = fcmp une double {0}, 0.0\n{r}b = fcmp une double {1}, 0.0\n"
    return truths + f"{{r}}c = {operation} i1 {{r}}a, {{r}}b\n{{r}} = uitofp i1 {{r}}c to double"


# By CasADi's name for it, the lines that put an instruction's result in {r}.
_LINES = {
    **{name: f"{{r}} = f{name} double {{0}}, {{1}}" for name in ("add", "sub", "mul", "div")},
    **{name: f"{{r}} = call double @{function}(double {{0}})" for name, function in _ONE.items()},
    **{name: f"{{r}} = call double @{function}(double {{0}}, double {{1}})" for name, function in _TWO.items()},
    **{name: _test(f"{'u' if name == 'ne' else 'o'}{name} double {{0}}, {{1}}") for name in ("lt", "le", "eq", "ne")},
    **{name: _logic(name) for name in ("and", "or")},
    "not": _test("oeq double {0}, 0.0"),
    "neg": "{r} = fneg double {0}",
    "sq": "{r} = fmul double {0}, {0}",
    "twice": "{r} = fadd double {0}, {0}",
    "inv": "{r} = fdiv double 1.0, {0}",
    "if_else_zero": "{r}c = fcmp une double {0}, 0.0\n{r} = select i1 {r}c, double {1}, double 0.0",
    "sign": "{r}a = fcmp ogt double {0}, 0.0\n{r}b = fcmp olt double {0}, 0.0\n"
    "{r}c = select i1 {r}b, double -1.0, double 0.0\n{r} = select i1 {r}a, double 1.0, double {r}c",
}
_BY_CODE = {getattr(ca, f"OP_{name.upper()}"): lines for name, lines in _LINES.items()}
_DECLARATIONS = [
    *(f"declare double @{function}(double)" for function in _ONE.values()),
    *(f"declare double @{function}(double, double)" for function in dict.fromkeys(_TWO.values())),
]


def _definition(name: str, function: ca.Function) -> Iterator[str]:
    yield f"define void @{name}(double* noalias %in, double* noalias %out) nounwind {{"
    held: dict[int, str] = {}  # what each of CasADi's work slots holds
    for k in range(function.n_instructions()):
        code, result = function.instruction_id(k), f"%v{k}"
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            yield f"{result} = getelementptr double, double* %out, i64 {targets[1]}"
            yield f"store double {held[sources[0]]}, double* {result}"
            continue
        if code == ca.OP_CONST:
            result = "0x" + struct.pack(">d", function.instruction_constant(k)).hex()
        elif code == ca.OP_INPUT:
            yield f"{result}p = getelementptr double, double* %in, i64 {sources[1]}"
            yield f"{result} = load double, double* {result}p"
        else:
            yield _BY_CODE[code].format(*(held[source] for source in sources), r=result)
        held[targets[0]] = result
    yield "ret void\n}"


class MachineCode:
    """`addresses` are those of functions f(double* arguments, double* results), valid while this object lives."""

    def __init__(self, arguments: ca.SX, outputs: Sequence[ca.SX]) -> None:
        functions = [ca.Function("f", [arguments], [ca.densify(output)], {"cse": True}) for output in outputs]
        lines = [line for k, function in enumerate(functions) for line in _definition(f"kernel{k}", function)]
        machine = target_machine(1 if len(lines) < MOST_OPTIMISED else 0)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join(_DECLARATIONS + lines)), machine)
        self._engine.finalize_object()
        self.addresses = [self._engine.get_function_address(f"kernel{k}") for k in range(len(outputs))]
