"""The IPOPT that comes with cyipopt, through its C interface: the first choice, as the quickest to call back.

cyipopt's own wrapper makes a Python number of each entry of the Jacobian, which can take a third of a solve.
Importing this raises ImportError where that IPOPT cannot be loaded.
"""

import ctypes
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p
from importlib.util import find_spec
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.records import address
from odeml.solvers.ipopt.scaled import ScaledProblem, Stop

# The callbacks of IpStdCInterface.h. Each ends with a pointer to user data, and says whether it has succeeded.
_Cost = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_void_p, c_void_p)
_Constraints = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
_Jacobian = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
_Hessian = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4)
_Iteration = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)

_BOUNDS = c_int, c_void_p, c_void_p
_CALLBACKS = _Cost, _Constraints, _Cost, _Jacobian, _Hessian
# The type of each function's result, and those of its arguments.
_SIGNATURES: dict[str, tuple[Any, tuple[Any, ...]]] = {
    "CreateIpoptProblem": (c_void_p, (*_BOUNDS, *_BOUNDS, c_int, c_int, c_int, *_CALLBACKS)),
    "AddIpoptStrOption": (c_bool, (c_void_p, c_char_p, c_char_p)),
    "AddIpoptIntOption": (c_bool, (c_void_p, c_char_p, c_int)),
    "AddIpoptNumOption": (c_bool, (c_void_p, c_char_p, c_double)),
    "SetIntermediateCallback": (c_bool, (c_void_p, _Iteration)),
    "IpoptSolve": (c_int, (c_void_p,) * 8),
    "FreeIpoptProblem": (None, (c_void_p,)),
}
_COUNTED_FROM_ZERO = 0


def _load() -> ctypes.PyDLL:
    """Find IPOPT's functions through cyipopt's extension module, which is linked to them. They keep the GIL."""
    extension = find_spec("cyipopt") and find_spec("ipopt_wrapper")
    if not extension:
        raise ImportError("cyipopt is not installed")
    try:
        library = ctypes.PyDLL(extension.origin)
        for name, (result, arguments) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype = result
            function.argtypes = arguments
    except (OSError, AttributeError) as error:
        raise ImportError(f"the IPOPT of cyipopt cannot be loaded: {error}") from error
    return library


_ipopt = _load()


def _read(pointer: int | None, size: int) -> Array:
    """Copy numbers from IPOPT's memory. For short vectors that is quicker than making a view of it."""
    return np.frombuffer(ctypes.string_at(pointer or 0, 8 * size))


def _write(pointer: int, size: int, values: Any, kind: Any = np.float64) -> bool:
    values = np.ascontiguousarray(values, kind)
    assert values.size == size
    ctypes.memmove(pointer, address(values), values.nbytes)
    return True


def _callbacks(problem: ScaledProblem) -> list[Any]:
    """Make the functions that IPOPT evaluates, in the order in which it takes them."""

    def write_pattern(pattern: tuple[Array, Array], size: int, rows: int, columns: int) -> bool:
        return _write(rows, size, pattern[0], np.intc) and _write(columns, size, pattern[1], np.intc)

    def objective(n: int, z: int, _is_new: bool, out: int, _: int) -> bool:
        return _write(out, 1, problem.objective(_read(z, n)))

    def constraints(n: int, z: int, _is_new: bool, m: int, out: int, _: int) -> bool:
        return _write(out, m, problem.constraints(_read(z, n)))

    def gradient(n: int, z: int, _is_new: bool, out: int, _: int) -> bool:
        return _write(out, n, problem.gradient(_read(z, n)))

    def jacobian(n: int, z: int, _is_new: bool, _m: int, size: int, rows: int, columns: int, out: int, _: int) -> bool:
        if not out:
            return write_pattern(problem.jacobian_pattern, size, rows, columns)
        return _write(out, size, problem.jacobian(_read(z, n)))

    def hessian(n: int, z: int, _is_new: bool, cost_factor: float, m: int, multipliers: int, *rest: Any) -> bool:
        _are_new, size, rows, columns, out, _ = rest
        if not out:
            return write_pattern(problem.hessian_pattern, size, rows, columns)
        return _write(out, size, problem.hessian(_read(z, n), _read(multipliers, m), cost_factor))

    functions: list[Callable[..., bool]] = [objective, constraints, gradient, jacobian, hessian]
    return [kind(function) for kind, function in zip(_CALLBACKS, functions)]


def _set_option(solver: int, name: str, value: str | int | float) -> None:
    if isinstance(value, str):
        is_accepted = _ipopt.AddIpoptStrOption(solver, name.encode(), value.encode())
    elif isinstance(value, float):
        is_accepted = _ipopt.AddIpoptNumOption(solver, name.encode(), value)
    else:
        is_accepted = _ipopt.AddIpoptIntOption(solver, name.encode(), value)
    if not is_accepted:
        raise ValueError(f"IPOPT does not accept {name} = {value!r}")


def run(problem: ScaledProblem, options: dict[str, Any]) -> Stop:
    @_Iteration
    def goes_on(restoring: int, iteration: int, cost: float, violation: float, *rest: Any) -> bool:
        return problem.goes_on(iteration, cost, np.inf if restoring else violation, barrier=rest[1])

    n = len(problem.start)
    m = len(problem.constraint_lower)
    callbacks = _callbacks(problem)  # IPOPT holds no reference to them
    solver = _ipopt.CreateIpoptProblem(
        *(n, address(problem.lower), address(problem.upper)),
        *((m, address(problem.constraint_lower), address(problem.constraint_upper)) if m else (0, None, None)),
        len(problem.jacobian_pattern[0]),
        len(problem.hessian_pattern[0]),
        _COUNTED_FROM_ZERO,
        *callbacks,
    )
    if not solver:
        raise RuntimeError("IPOPT does not accept the sizes of the problem")
    z = problem.start.copy()
    multipliers = np.zeros(m)
    of_lower, of_upper = np.zeros((2, n))
    try:
        for name, value in options.items():
            _set_option(solver, name, value)
        _ipopt.SetIntermediateCallback(solver, goes_on)
        status = _ipopt.IpoptSolve(
            solver, address(z), None, None, *map(address, (multipliers, of_lower, of_upper)), None
        )
    finally:
        _ipopt.FreeIpoptProblem(solver)
    return Stop(z, status, multipliers, of_upper - of_lower)
