"""Pyomo components over a grid that are held as arrays, and get a Python object for an entry only when someone looks.

The compiler reads a component's `_data` as arrays if it has the attribute `array`.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from pyomo.core import Constraint, Param, Reals, Var
from pyomo.core.base.var import VarData

from odeml.basics.vectorized import Array
from odeml.formulation.templates import EquationTable


class Table(Mapping[Any, Any]):
    """`array[n]` under the key n or, with `names`, `array[n, k]` under (n, names[k]), where that `is_present`."""

    def __init__(self, array: Array, names: Sequence[Any] = (), is_present: Array | None = None) -> None:
        self.array, self.names = array, {name: k for k, name in enumerate(names)}
        self._is_present = np.broadcast_to(True, array.shape) if is_present is None else is_present

    def _place(self, key: Any) -> Any:
        try:
            place = (key[0], self.names[key[1]]) if self.names and len(key) == 2 else (key,)
            if len(place) == self.array.ndim and place[0] >= 0 and self._is_present[place]:
                return place
        except (IndexError, TypeError):
            pass
        raise KeyError(key)

    def __getitem__(self, key: Any) -> Any:
        return self.array[self._place(key)].item()

    def __iter__(self) -> Iterator[Any]:
        keys = product(range(len(self.array)), self.names) if self.names else range(len(self.array))
        return (key for key, is_present in zip(keys, self._is_present.ravel().tolist()) if is_present)

    def __len__(self) -> int:
        return int(self._is_present.sum())


class VariableTable(Table):
    """The `array` has the values and `bounds` those of each name, for all but the `members` that exist as objects."""

    def __init__(self, component: Any, n_points: int, bounds: Mapping[str, tuple[float, float]]) -> None:
        super().__init__(np.zeros((n_points, len(bounds))), list(bounds))
        self._component, self.bounds = component, np.array(list(bounds.values()), float)
        self.members: dict[tuple[int, int], Any] = {}

    def __getitem__(self, key: Any) -> Any:
        if (place := self._place(key)) not in self.members:
            var = self.members[place] = VarData(self._component)
            var._index, var._value, var._domain = key, float(self.array[place]), Reals
            var._lb, var._ub = (bound if abs(bound) < np.inf else None for bound in self.bounds[place[1]].tolist())
        return self.members[place]

    def __len__(self) -> int:
        return self.array.size

    def read(self) -> Array:
        values = self.array.copy()
        for place, var in self.members.items():
            values[place] = var._value or 0.0
        return values

    def write(self, values: Array) -> None:
        """Set all values but the fixed ones."""
        self.array[:] = values
        for place, var in self.members.items():
            var._value = var._value if var._fixed else float(values[place])


def expand_tables(model: Any) -> None:
    """Give every component the plain dictionary that the rest of Pyomo counts on."""
    for component in model.component_objects((Var, Param, Constraint)):
        if isinstance(component._data, Table | EquationTable):
            component._data = dict(component._data)
