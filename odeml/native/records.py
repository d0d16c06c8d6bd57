"""The records through which Python hands sizes, numbers and the addresses of arrays to machine code."""

import ctypes
from typing import Any, NoReturn

from numpy.typing import NDArray

LANES = 4


def fields(integers: str, reals: str = "") -> list[tuple[str, Any]]:
    kinds = (integers, ctypes.c_int64), (reals, ctypes.c_double)
    return [(name, kind) for names, kind in kinds for name in names.split()]


def address(array: NDArray[Any]) -> int:
    return array.ctypes.data


def rounded_up(n: int, multiple: int = LANES) -> int:
    return -(-n // multiple) * multiple


class Record(ctypes.Structure):
    @property
    def address(self) -> int:
        return ctypes.addressof(self)

    def __reduce__(self) -> NoReturn:
        raise TypeError("this cannot be copied or pickled, since it holds the addresses of its arrays")

    def share(self, **arrays: NDArray[Any]) -> None:
        """Put the addresses of contiguous arrays in the fields of their names, and keep the arrays alive."""
        self.__dict__.setdefault("arrays", {}).update(arrays)
        for name, array in arrays.items():
            assert array.flags.c_contiguous and array.itemsize == 8, name
            setattr(self, name, address(array))


# A tape's operations, by CasADi's names. Those up to `finite` work on whole lanes. The ones that are ours serve
# derivatives: in them zero times anything is zero, and an infinite slope counts as none.
OPERATIONS = (
    *("add", "sub", "mul", "div", "neg", "sq", "twice", "inv", "assign", "if_else_zero", "lt", "le", "not"),
    *("fabs", "fmin", "fmax", "slope_mul", "slope_div", "finite"),
    *("eq", "ne", "and", "or", "sign", "floor", "ceil", "sqrt", "pow", "exp", "log"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
# A slot holds at most so many rows, so that a kernel's slots stay in the nearest cache.
CHUNK = 64


class Passes(Record):
    """`passes` has a row for each: the number of rows, and the address and length of its loads, steps and sums.

    `operands` are the addresses of the arrays that the places of the loads and the sums lie in.
    """

    _fields_ = fields("passes n_passes operands slots")


# An explicit flow ends at the end, or runs out of steps.
ARRIVED, TOO_STIFF = range(2)


class Crossing(Record):
    """`members` and `following` have a row of `width` for each component. Only those at `moving` have a rate.

    The tapes take a member, then the signals: `base` + `rate` * the time since the start. The worst members, beyond
    the `rank`, do not count towards a step's error. With `n_times`, all those `times` are crossed to and written `out`.
    """

    _fields_ = fields(
        "n_components n_moving n_signals n_members width rank is_map most_steps n_taken n_times "
        "rates n_rate_steps rate_slots n_allowed_steps allowed_slots "
        "members following moving base rate slots stages errors times out",
        "start end step",
    )
