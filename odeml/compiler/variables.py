"""The variables of a Pyomo model as one vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Reals, Var

from odeml.basics.vectorized import Array
from odeml.compiler.keys import GridKeys, KeyTable, is_reference, keys_of
from odeml.errors import OdemlError


class Variables:
    """All variables of a model, fixed ones included, with values and bounds as the solvers see them.

    The largest Var component comes first, in its own order, and is the `n_band` unknowns of the band;
    all others form the border. A variable named in the model's `log_scale` suffix is held as its logarithm.
    """

    def __init__(self, model: Any) -> None:
        components = [var for var in model.component_objects(Var) if not is_reference(var)]
        largest = max(components, key=len)
        # Those that exist as objects, by position; and the components that are arrays, with their part of the vector.
        self._items, self._tables, self.n = dict[int, Any](), list[tuple[Any, slice]](), 0
        self._places: dict[int, tuple[int, KeyTable | GridKeys]] = {}
        for component in [largest, *(var for var in components if var is not largest)]:
            self._places[id(component)], data = (self.n, keys_of(component.name, component._data)), component._data
            if hasattr(data, "array"):
                self._tables.append((data, slice(self.n, self.n + len(data))))
                self._items |= {self.n + n * len(data.names) + k: var for (n, k), var in data.members.items()}
            else:
                self._items.update(enumerate(data.values(), self.n))
            self.n += len(data)
        self.n_band, self._positions = len(largest), np.fromiter(self._items, int, len(self._items))
        self.is_log, self.fixed = np.zeros((2, self.n), bool)
        self.is_log[[self.position(var) for var in model.component("log_scale") or ()]] = True
        self.fixed[self._positions] = [var._fixed for var in self._items.values()]
        lower, upper = self._bounds()
        self.lower, self.upper = self.to_internal(np.where(self.is_log, lower.clip(0), lower)), self.to_internal(upper)

    def _bounds(self) -> tuple[Array, Array]:
        # The public `bounds` costs microseconds a variable, so it is asked only where it has work to do.
        plain, items = (float, int, type(None)), self._items.values()
        lower, upper = [var._lb for var in items], [var._ub for var in items]
        for i, var in enumerate(items):
            if var._domain is not Reals or type(lower[i]) not in plain or type(upper[i]) not in plain:
                if not (var.is_continuous() or var.fixed):
                    raise OdemlError(f"the variable {var.name} is discrete; odeml solves only continuous problems")
                lower[i], upper[i] = var.bounds
        low, high = np.empty((2, self.n))
        for table, part in self._tables:
            low[part], high[part] = np.tile(table.bounds.T, len(table.array))
        low[self._positions], high[self._positions] = np.array(lower, float), np.array(upper, float)
        if (crossed := np.flatnonzero((low > high) & ~self.fixed)).size:
            raise OdemlError(f"the lower bound of {self._items[crossed[0]].name} is above its upper bound")
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def find(self, component: Any, key: Sequence[Any]) -> Any:
        if id(component) not in self._places:
            raise OdemlError(f"the variable {component.name} does not belong to the Pyomo model being solved")
        first, table = self._places[id(component)]
        return first + table.find(key)

    def first_of(self, component: Any) -> int:
        return self._places[id(component)][0]

    def position(self, var: Any) -> int:
        key = var._index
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
        values = np.empty(self.n)
        values[self._positions] = [var._value or 0.0 for var in self._items.values()]
        for table, part in self._tables:
            values[part] = table.read().ravel()
        return self.to_internal(values)

    def write(self, x: Array) -> None:
        natural = self.to_natural(x)
        for table, part in self._tables:
            table.write(natural[part].reshape(table.array.shape))
        for var, number in zip(self._items.values(), natural[self._positions].tolist()):
            if not var._fixed:
                var._value = number
