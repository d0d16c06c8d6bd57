"""Blocks: rows that one call of a kernel evaluates.

A long batch whose leaves are evenly spaced is a block of its own and works on slices, with no index
arrays at all. The other batches of one shape are merged into one block that gathers and scatters.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from odeml.compiler.kernels import kernel_for
from odeml.compiler.lowering import Batch, Place, Shape
from odeml.vectorized import Array, ArrayFunction

FEWEST_STRIDED_ROWS = 200


def as_array(place: Place, n_rows: int) -> Array:
    if isinstance(place, range):
        return np.arange(place.start, place.stop, place.step)
    return np.broadcast_to(place, n_rows)


class Block:
    """`rows` is its part of the stack's vector of values."""

    def __init__(self, batches: Sequence[Batch], first_row: int, strided: bool) -> None:
        self.batches, self.strided = batches, strided
        self.kernel = kernel_for(batches[0].shape)
        self.n_rows = sum(batch.n_rows for batch in batches)
        self.rows = slice(first_row, first_row + self.n_rows)
        self.places: list[Any] = batches[0].places
        if strided:
            self._selectors = [slice(p.start, p.stop, p.step) if isinstance(p, range) else p for p in self.places]
        else:
            self._table = np.concatenate([self._positions(batch) for batch in batches], axis=1)
            self.places = list(self._table)
        self._data = [self._data_leaf(k) for k in range(len(batches[0].data))]
        self._linear_gradients: Any = None
        self._mutable = [k for k in range(len(self._data)) if any(f.data[k].recompute for f in batches)]

    @staticmethod
    def _positions(batch: Batch) -> Array:
        if batch.n_rows == 1:
            return np.array(batch.places, int).reshape(-1, 1)
        return np.array([as_array(p, batch.n_rows) for p in batch.places], int).reshape(-1, batch.n_rows)

    def _data_leaf(self, k: int) -> Any:
        values = [batch.data[k].now() for batch in self.batches]
        if all(not isinstance(value, np.ndarray) for value in values):
            same = all(value == values[0] for value in values)
            return np.float64(values[0]) if same else np.repeat(np.array(values, float), self.sizes)
        return np.concatenate([np.broadcast_to(v, n) for v, n in zip(values, self.sizes)], dtype=float)

    @property
    def sizes(self) -> list[int]:
        return [batch.n_rows for batch in self.batches]

    def refresh(self) -> None:
        self._linear_gradients = None
        for k in self._mutable:
            self._data[k] = self._data_leaf(k)

    def _inputs(self, x: Array) -> list[Any]:
        return [*([x[selector] for selector in self._selectors] if self.strided else x[self._table]), *self._data]

    def values(self, x: Array) -> Any:
        return self.kernel.value(self._inputs(x))[0]

    def gradients(self, x: Array) -> Any:
        """Return one entry for each variable leaf: an array over the rows or, in a strided block, a scalar."""
        if self._linear_gradients is not None:
            return self._linear_gradients
        gradients = self._derivatives(self.kernel.gradient, x)
        self._linear_gradients = gradients if all(self.kernel.constant_slopes) else None
        return gradients

    def hessians(self, x: Array) -> Any:
        """Return one entry for each of the kernel's `hessian_pairs`."""
        return self._derivatives(self.kernel.hessian, x)

    def _derivatives(self, function: ArrayFunction, x: Array) -> Any:
        inputs = self._inputs(x)
        entries = self._stack(function(inputs))
        parts = entries if self.strided else [entries.ravel()]
        if not math.isfinite(sum(np.add.reduce(part) if part.ndim else part for part in parts)):
            # An infinite slope, as of sqrt at 0, counts as none: the other terms decide where to go.
            retried = function(inputs, zero_wins=True)
            entries = self._stack([np.where(np.isfinite(entry), entry, 0.0) for entry in retried])
        return entries

    def _stack(self, entries: list[Any]) -> Any:
        if self.strided:
            return entries
        stacked = np.empty((len(entries), self.n_rows))
        for k, entry in enumerate(entries):
            stacked[k] = entry
        return stacked

    def times(self, gradients: Any, vector: Array) -> Any:
        """Multiply a vector by J."""
        if not self.strided:
            return (gradients * vector[self._table]).sum(axis=0)
        return sum(entry * vector[selector] for selector, entry in zip(self._selectors, gradients))

    def add_transposed(self, gradients: Any, weights: Array, total: Array) -> None:
        """Add J' weights to the total."""
        if not self.strided:
            np.add.at(total, self._table.ravel(), (gradients * weights).ravel())
            return
        if not weights.any():  # as for soft bounds that hold
            return
        for selector, entry in zip(self._selectors, gradients):
            total[selector] += entry * weights if isinstance(selector, slice) else np.add.reduce(entry * weights)


class Stack:
    """Families as one vector-valued function. Its rows follow `batches`, which it reorders."""

    def __init__(self, batches: Sequence[Batch], n: int, n_band: int) -> None:
        self.n = n
        alone, merged = [], defaultdict[Shape, list[Batch]](list)
        for batch in batches:
            steps = {place.step for place in batch.places if isinstance(place, range)}
            if batch.n_rows >= FEWEST_STRIDED_ROWS and len(steps) == 1 and _is_strided(batch, n_band):
                alone.append([batch])
            else:
                merged[batch.shape].append(batch)
        self.blocks: list[Block] = []
        self.n_rows = 0
        for k, group in enumerate([*alone, *merged.values()]):
            self.blocks.append(Block(group, self.n_rows, strided=k < len(alone)))
            self.n_rows += self.blocks[-1].n_rows
        self.batches = [batch for block in self.blocks for batch in block.batches]

    def refresh(self) -> None:
        for block in self.blocks:
            block.refresh()

    def rows_by_batch(self) -> Iterator[tuple[Batch, slice]]:
        first = 0
        for batch in self.batches:
            yield batch, slice(first, first + batch.n_rows)
            first += batch.n_rows

    @np.errstate(all="ignore")
    def values(self, x: Array) -> Array:
        values = np.empty(self.n_rows)
        for block in self.blocks:
            values[block.rows] = block.values(x)
        return values

    @np.errstate(all="ignore")
    def gradients(self, x: Array) -> list[Any]:
        return [block.gradients(x) for block in self.blocks]

    def times(self, gradients: list[Any], vector: Array) -> Array:
        """Multiply a vector by J."""
        return _joined([block.times(entries, vector) for block, entries in zip(self.blocks, gradients)], float)

    @np.errstate(all="ignore")
    def transposed(self, gradients: list[Any], weights: Array) -> Array:
        """Multiply the weights by J'."""
        total = np.zeros(self.n)
        for block, entries in zip(self.blocks, gradients):
            block.add_transposed(entries, weights[block.rows], total)
        return total

    def gradient_of_sum(self, x: Array) -> Array:
        return self.transposed(self.gradients(x), np.ones(self.n_rows))

    def jacobian(self, x: Array) -> Any:
        return sparse.csr_array((self.entries(self.gradients(x)), self.pattern()), shape=(self.n_rows, self.n))

    def pattern(self) -> tuple[Array, Array]:
        """Return the rows and columns of the Jacobian's entries. A position may repeat; its entries then add up."""
        leaves = [(block, place) for block in self.blocks for place in block.places]
        rows = [np.arange(block.rows.start, block.rows.stop) for block, _ in leaves]
        return _joined(rows, int), _joined([as_array(place, block.n_rows) for block, place in leaves], int)

    def entries(self, gradients: list[Any]) -> Array:
        """Return the Jacobian's entries in the order of `pattern`."""
        parts = []
        for block, entries in zip(self.blocks, gradients):
            parts += [np.broadcast_to(e, block.n_rows) for e in entries] if block.strided else [entries.ravel()]
        return _joined(parts, float)


def _joined(parts: list[Array], dtype: type) -> Array:
    return np.concatenate(parts) if parts else np.empty(0, dtype)


def _is_strided(batch: Batch, n_band: int) -> bool:
    return all(
        place[-1] < n_band if isinstance(place, range) else isinstance(place, int) and place >= n_band
        for place in batch.places
    )
