"""The rows of a template: the values that its indices take."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.template_expr import IndexTemplate

from odeml.basics.vectorized import Array

Indices = dict[int, Array]  # the values of each IndexTemplate, by its id


class NestedTemplate(Exception):
    """A template that cannot be read as a whole, as a sum inside another is; the caller expands it instead."""


class RowSets:
    """Gives the number of a template's rows, and its indices. Templates over the same rows get the same object."""

    def __init__(self) -> None:
        # Each entry holds on to its templates, which keeps their ids from being used again.
        self._of_sums: dict[int, tuple[Any, int, Indices]] = {}
        self._by_values: dict[tuple[Any, ...], tuple[Any, Indices]] = {}

    def of_members(self, indices: Sequence[Any], members: Iterable[Any]) -> tuple[int, Indices]:
        members = list(members)
        columns = list(zip(*members)) if members and isinstance(members[0], tuple) else [members]
        values = {id(index): column for index, column in zip(indices, columns) if isinstance(index, IndexTemplate)}
        key = tuple((identity, tuple(column)) for identity, column in values.items())
        if key not in self._by_values:
            self._by_values[key] = indices, {identity: np.array(column) for identity, column in values.items()}
        return len(members), self._by_values[key][1]

    def of_sum(self, node: Any) -> tuple[int, Indices]:
        groups = node.template_iters()
        if len(groups) > 1:
            raise NestedTemplate
        index = groups[0][0]
        if id(index) not in self._of_sums:
            span = getattr(index._set, "_ref", None)
            if isinstance(span, range):
                self._of_sums[id(index)] = index, len(span), {id(index): np.arange(span.start, span.stop, span.step)}
            else:
                self._of_sums[id(index)] = index, *self.of_members(groups[0], index._set)
        return self._of_sums[id(index)][1:]
