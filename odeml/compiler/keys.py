"""Fast look-up of indexed components, for whole arrays of keys at once."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import OdemlError


def _missing(name: str) -> OdemlError:
    return OdemlError(f"the Pyomo model uses an index that '{name}' does not have")


class KeyTable:
    """Finds where keys stand in a component's order."""

    def __init__(self, name: str, keys: Iterable[Any]) -> None:
        self._name = name
        keys = list(keys)
        self._codes: list[dict[Any, int] | int] = []
        self._by_key: dict[Any, int] = {}
        tuples = bool(keys) and isinstance(keys[0], tuple)
        columns = [[key[axis] for key in keys] for axis in range(len(keys[0]))] if tuples else [keys]
        coded = [self._encode(column) for column in columns]
        shape = [int(column.max(initial=0)) + 1 for column in coded]
        if math.prod(shape) > 100 * len(keys) + 10_000:
            self._by_key = {key if tuples else (key,): place for place, key in enumerate(keys)}
        else:
            self._table = np.full(shape, -1)
            self._table[tuple(coded)] = np.arange(len(keys))

    def _encode(self, column: list[Any]) -> Array:
        if set(map(type, column)) == {int}:
            numbers = np.array(column)
            self._codes.append(int(numbers.min()))
            return numbers - numbers.min()
        codes = {key: code for code, key in enumerate(dict.fromkeys(column))}
        self._codes.append(codes)
        return np.fromiter(map(codes.__getitem__, column), int, len(column))

    def find(self, key: Sequence[Any]) -> Any:
        try:
            if self._by_key:
                return np.vectorize(lambda *parts: self._by_key[parts], otypes=[int])(*key)[()]
            places = self._table[tuple(map(self._code, self._codes, key))]
            if (places >= 0).all():
                return places
        except (KeyError, IndexError):
            pass
        raise _missing(self._name)

    @staticmethod
    def _code(codes: dict[Any, int] | int, part: Any) -> Any:
        if not isinstance(part, np.ndarray):
            return codes[part] if isinstance(codes, dict) else int(part) - codes
        if isinstance(codes, dict):
            return np.array([codes[item] for item in part.tolist()])
        if part.min() < codes:
            raise IndexError
        return part.astype(int) - codes


class GridKeys:
    """Does the same for a component that is an array, whose keys are a number and perhaps one of its `names`.

    Only odeml's own templates meet such a component, and their keys are right by construction.
    """

    def __init__(self, names: dict[Any, int]) -> None:
        self._names = names

    def find(self, key: Sequence[Any]) -> Any:
        numbers = key[0].astype(int, copy=False) if isinstance(key[0], np.ndarray) else int(key[0])
        return numbers * len(self._names) + self._names[key[1]] if self._names else numbers


def keys_of(name: str, data: Any) -> KeyTable | GridKeys:
    return GridKeys(data.names) if hasattr(data, "array") else KeyTable(name, data)


def is_reference(component: Any) -> bool:
    """Say whether a component only points to others. Pyomo takes any that is not a dictionary for such."""
    return component.is_reference() and not hasattr(component._data, "array")
