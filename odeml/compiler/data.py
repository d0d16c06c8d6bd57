"""The parts of an expression that hold no variable, and bringing them up to date when a mutable Param has changed."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True, eq=False)
class Data:
    """A number, or one for each row. If it rests on a mutable Param, it is `function` of the `arguments`' values."""

    value: Any
    function: Callable[..., Any] | None = None
    arguments: Sequence["Data"] = ()


def mutable(read: Callable[[], Any]) -> Data:
    return Data(read(), read)


def combine(function: Callable[..., Any], arguments: Sequence[Data]) -> Data:
    value = function(*[argument.value for argument in arguments])
    for argument in arguments:
        if argument.function is not None:
            return Data(value, function, arguments)
    return Data(value)


def scaled(factor: Data, by: Data, divide: bool = False) -> Data:
    return combine(operator.truediv if divide else operator.mul, [factor, by])


class MutableData:
    """All that some data rest on and that can change, each once and after its own arguments."""

    def __init__(self, roots: Iterable[Data]) -> None:
        self._ordered: dict[Data, Callable[..., Any]] = {}
        for root in roots:
            self._add(root)

    def _add(self, data: Data) -> None:
        if data.function is not None and data not in self._ordered:
            for argument in data.arguments:
                self._add(argument)
            self._ordered[data] = data.function

    def refresh(self) -> None:
        for data, function in self._ordered.items():
            data.value = function(*[argument.value for argument in data.arguments])
