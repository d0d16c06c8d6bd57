"""Blocks: rows that one pass of a kernel evaluates.

A long batch whose leaves are evenly spaced is a block of its own and needs no index arrays. The other batches of one
shape are merged into one block with a table of places. No Jacobian is stored: a pass works its entries out again, which
is quicker than reading them from memory.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array
from odeml.compiler.batches import Batch, Shape, position_table
from odeml.compiler.kernels import kernel_for
from odeml.native.records import address
from odeml.native.tape import MEMORY, Pass, Row, Runner, Tape

FEWEST_STRIDED_ROWS = 200
# The operands of a pass: the unknowns, a vector that is given, and those that it adds to.
X, GIVEN, TARGET, SECOND_TARGET = range(1, 5)


class Block:
    """`rows` is its part of the stack's vector of values.

    `positions` has the place of each variable leaf (axis 0) in each row; in the first row only, if it is `strided`.
    """

    def __init__(self, batches: Sequence[Batch], first_row: int, strided: bool) -> None:
        self.batches, self.strided = batches, strided
        self.kernel, self._sizes = kernel_for(batches[0].shape), [batch.n_rows for batch in batches]
        self.n_rows = sum(self._sizes)
        self.rows = slice(first_row, first_row + self.n_rows)
        self.places: list[Any] = batches[0].places
        if strided:
            self._leaves: list[Any] = [(p.start, p.step, 0) if isinstance(p, range) else (p, 0, 0) for p in self.places]
            self.positions = np.array([[first] for first, _, _ in self._leaves])
        else:
            self.positions = np.ascontiguousarray(np.hstack([position_table(batch) for batch in batches]))
            self.places = list(self.positions)
            first = address(self.positions)
            self._leaves = [(0, 0, first + 8 * k * self.n_rows) for k in range(len(self.places))]
        self._mutable = [k for k in range(len(batches[0].data)) if any(batch.data[k].function for batch in batches)]
        self._data = [self._data_leaf(k) for k in range(len(batches[0].data))]
        self._loads = [(X, *leaf, k, 0) for k, leaf in enumerate(self._leaves)] + [
            (MEMORY, address(values) // 8, len(values) > 1, 0, k, 0)
            for k, values in enumerate(self._data, len(self.places))
        ]

    def _data_leaf(self, k: int) -> Array:
        """Give a value for each row, or one for all."""
        values = [batch.data[k].value for batch in self.batches]
        if np.ndarray in map(type, values):
            return np.concatenate([np.full(n, v, float) for v, n in zip(values, self._sizes)])
        if len(values) == 1 or (k not in self._mutable and values.count(values[0]) == len(values)):
            return np.array(values[:1], float)
        return np.repeat(np.array(values, float), self._sizes)

    def all_positions(self) -> Array:
        return position_table(self.batches[0]) if self.strided else self.positions

    def extent(self) -> tuple[int, int]:
        if not self.strided:
            return self.positions.min(), self.positions.max()
        ends = [end for p in self.places for end in ((p[0], p[-1]) if isinstance(p, range) else (p,))]
        return min(ends), max(ends)

    def refresh(self) -> None:
        for k in self._mutable:
            self._data[k][:] = self._data_leaf(k)

    def run(self, tape: Tape, sums: Sequence[Row] | Array, loads: Sequence[Row] = (), kept: object = None) -> Pass:
        return Pass(tape, self.n_rows, [*self._loads, *tape.constant_loads, *loads], sums, (self, kept))

    def weights(self, tape: Tape) -> list[Row]:
        """Load the given vector, which has a value for each row of the stack, into the first slot after the tape's."""
        return [(GIVEN, self.rows.start, 1, 0, tape.n_slots, 0)]

    def weighted_slopes(self, target: int) -> list[Row]:
        """Give the sums that add J' weights."""
        tape = self.kernel.gradient
        return [(target, *leaf, slope, tape.n_slots) for leaf, slope in zip(self._leaves, tape.results)]

    def values(self) -> Pass:
        tape = self.kernel.value
        return self.run(tape, [(TARGET, self.rows.start, 1, 0, tape.results[0], tape.first_constant)])

    def times(self) -> Pass:
        tape = self.kernel.gradient
        loads = [(GIVEN, *leaf, slot, 0) for slot, leaf in enumerate(self._leaves, tape.n_slots)]
        sums = [(TARGET, self.rows.start, 1, 0, slope, slot) for slot, slope in enumerate(tape.results, tape.n_slots)]
        return self.run(tape, sums, loads)

    def transposed(self) -> Pass:
        return self.run(self.kernel.gradient, self.weighted_slopes(TARGET), self.weights(self.kernel.gradient))

    def entries(self, first: int) -> Pass:
        tape = self.kernel.gradient
        return self.run(
            tape, [(TARGET, first + k * self.n_rows, 1, 0, s, tape.first_constant) for k, s in enumerate(tape.results)]
        )


def operand(vector: Array, size: int) -> Array:
    """Make a vector fit for machine code, which checks nothing."""
    assert vector.shape == (size,)
    return np.ascontiguousarray(vector, float)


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
        self.varying = [block for block in self.blocks if block.places]
        assert all(0 <= low <= high < n for low, high in map(Block.extent, self.varying))

    def covering(self, rows: Array) -> "Stack":
        """Give a stack that is quicker for these rows: the same in them, and perhaps zero in the others."""
        is_wanted = np.zeros(self.n_rows, bool)
        is_wanted[rows] = True
        part = Stack([], self.n, self.n)
        part.n_rows = self.n_rows
        part.blocks = [block for block in self.blocks if is_wanted[block.rows].any()]
        part.varying = [block for block in part.blocks if block.places]
        return part

    def refresh(self) -> None:
        for block in self.blocks:
            block.refresh()

    def rows_by_batch(self) -> Iterator[tuple[Batch, slice]]:
        first = 0
        for batch in self.batches:
            yield batch, slice(first, first + batch.n_rows)
            first += batch.n_rows

    def _function(self, passes: Sequence[Pass], size: int) -> Callable[[Array, Array], Array]:
        runner, n = Runner(passes), self.n

        def call(x: Array, given: Array) -> Array:
            runner(operand(x, n), given, result := np.zeros(size))
            return result

        return call

    @cached_property
    def _values(self) -> Callable[[Array, Array], Array]:
        return self._function([block.values() for block in self.blocks], self.n_rows)

    @cached_property
    def _times(self) -> Callable[[Array, Array], Array]:
        return self._function([block.times() for block in self.varying], self.n_rows)

    @cached_property
    def _transposed(self) -> Callable[[Array, Array], Array]:
        return self._function([block.transposed() for block in self.varying], self.n)

    @cached_property
    def _entries(self) -> Callable[[Array, Array], Array]:
        firsts = np.cumsum([0, *(len(block.places) * block.n_rows for block in self.varying)]).tolist()
        return self._function(list(map(Block.entries, self.varying, firsts)), firsts[-1])

    def values(self, x: Array) -> Array:
        return self._values(x, x)

    def times(self, x: Array, vector: Array) -> Array:
        """Multiply a vector by J at x."""
        return self._times(x, operand(vector, self.n))

    def transposed(self, x: Array, weights: Array) -> Array:
        """Multiply the weights by J' at x."""
        return self._transposed(x, operand(weights, self.n_rows))

    def gradient_of_sum(self, x: Array) -> Array:
        return self.transposed(x, np.ones(self.n_rows))

    def jacobian(self, x: Array) -> Any:
        return sparse.csr_array((self.entries(x), self.pattern()), shape=(self.n_rows, self.n))

    def pattern(self) -> tuple[Array, Array]:
        """Return the rows and columns of the Jacobian's entries. A position may repeat; its entries then add up."""
        rows = [np.tile(np.arange(block.rows.start, block.rows.stop), len(block.places)) for block in self.varying]
        columns = [block.all_positions().ravel() for block in self.varying]
        return np.concatenate([np.empty(0, int), *rows]), np.concatenate([np.empty(0, int), *columns])

    def entries(self, x: Array) -> Array:
        """Return the Jacobian's entries in the order of `pattern`."""
        return self._entries(x, x)


def _is_strided(batch: Batch, n_band: int) -> bool:
    return all(
        place[-1] < n_band if isinstance(place, range) else isinstance(place, int) and place >= n_band
        for place in batch.places
    )
