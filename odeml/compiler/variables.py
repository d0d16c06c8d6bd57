"""The variables of a Pyomo model as one vector, and fast look-up of indexed components."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Reals, Var

from odeml.errors import OdemlError
from odeml.vectorized import Array


class KeyTable:
    """Finds where keys stand in a component's order, for whole arrays of keys at once."""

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
        raise OdemlError(f"the Pyomo model uses an index that '{self._name}' does not have")

    @staticmethod
    def _code(codes: dict[Any, int] | int, part: Any) -> Any:
        if not isinstance(part, np.ndarray):
            return codes[part] if isinstance(codes, dict) else int(part) - codes
        if isinstance(codes, dict):
            return np.array([codes[item] for item in part.tolist()])
        if part.min() < codes:
            raise IndexError
        return part.astype(int) - codes


class Variables:
    """All variables of a model, fixed ones included, with values and bounds as the solvers see them.

    The largest Var component comes first, in its own order, and is the `n_band` unknowns of the band;
    all others form the border. A variable named in the model's `log_scale` suffix is held as its logarithm.
    """

    def __init__(self, model: Any) -> None:
        components = [var for var in model.component_objects(Var) if not var.is_reference()]
        largest = max(components, key=len)
        self.items: list[Any] = []
        self._places: dict[int, tuple[int, KeyTable]] = {}
        for component in [largest, *(var for var in components if var is not largest)]:
            self._places[id(component)] = len(self.items), KeyTable(component.name, component._data)
            self.items.extend(component._data.values())
        self.n, self.n_band = len(self.items), len(largest)
        self.is_log = np.zeros(self.n, bool)
        self.is_log[[self.position(var) for var in model.component("log_scale") or ()]] = True
        self.fixed = np.array([var._fixed for var in self.items])
        lower, upper = self._bounds()
        self.lower, self.upper = (
            self.to_internal(np.where(self.is_log, lower.clip(0), lower)),
            self.to_internal(upper),
        )

    def _bounds(self) -> tuple[Array, Array]:
        # The public `bounds` costs microseconds a variable, so it is asked only where it has work to do.
        plain = (float, int, type(None))
        lower, upper = [var._lb for var in self.items], [var._ub for var in self.items]
        for i, var in enumerate(self.items):
            if var._domain is not Reals or type(lower[i]) not in plain or type(upper[i]) not in plain:
                if not (var.is_continuous() or var.fixed):
                    raise OdemlError(f"the variable {var.name} is discrete; odeml solves only continuous problems")
                lower[i], upper[i] = var.bounds
        low, high = np.array(lower, float), np.array(upper, float)
        if (crossed := np.flatnonzero((low > high) & ~self.fixed)).size:
            raise OdemlError(f"the lower bound of {self.items[crossed[0]].name} is above its upper bound")
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def find(self, component: Any, key: Sequence[Any]) -> Any:
        if id(component) not in self._places:
            raise OdemlError(f"the variable {component.name} does not belong to the Pyomo model being solved")
        first, table = self._places[id(component)]
        return first + table.find(key)

    def position(self, var: Any) -> int:
        key = var.index()
        return int(self.find(var.parent_component(), key if isinstance(key, tuple) else (key,)))

    def to_internal(self, values: Array) -> Array:
        values = np.array(values, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            values[self.is_log] = np.log(values[self.is_log])
        return values

    def to_natural(self, x: Array) -> Array:
        x = x.copy()
        x[self.is_log] = np.exp(x[self.is_log])
        return x

    def read(self) -> Array:
        """Return the current values; a variable without one counts as 0."""
        return self.to_internal(np.array([var._value or 0.0 for var in self.items], float))

    def write(self, x: Array) -> None:
        for var, number in zip(self.items, self.to_natural(x).tolist()):
            if not var._fixed:
                var._value = number
