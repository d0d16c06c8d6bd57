"""Symmetric matrices that are a band with a dense border, and how blocks add into them.

Only the diagonals that hold entries are stored, so the pattern needs no sorting and a long delay
costs a few more diagonals, not a wider array.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odeml.compiler.blocks import Block
from odeml.vectorized import Array

Pairs = Sequence[tuple[int, int]]


def _pair_positions(block: Block, pairs: Pairs) -> tuple[Array, Array]:
    """Return the larger and the smaller position of each pair (axis 0) in each row; the first row only, if strided."""
    if block.strided:
        table = np.array([[place.start if isinstance(place, range) else place] for place in block.places])
    else:
        table = np.array(block.places)
    first, second = (table[list(leaves)] for leaves in zip(*pairs))
    return np.maximum(first, second), np.minimum(first, second)


class Layout:
    """Where the lower triangle stands in one flat array: the diagonals, the border's rows, the corner."""

    def __init__(self, n: int, n_band: int, uses: Iterable[tuple[Block, Pairs]]) -> None:
        self.n, self.n_band, self.n_border = n, n_band, n - n_band
        used = np.zeros(n_band, bool)
        used[0] = True
        for block, pairs in uses:
            if pairs:
                high, low = _pair_positions(block, pairs)
                used[(high - low)[high < n_band]] = True
        self.offsets = np.flatnonzero(used)
        self.bandwidth = int(self.offsets[-1])
        self._slot = np.cumsum(used[: self.bandwidth + 1]) - 1
        self.corner_start = (len(self.offsets) + self.n_border) * n_band
        self.size = self.corner_start + self.n_border**2

    def address(self, high: Array, low: Array) -> Array:
        in_band = self._slot[np.minimum(high - low, self.bandwidth)]
        line = np.where(high < self.n_band, in_band, len(self.offsets) + high - self.n_band)
        in_corner = self.corner_start + (high - self.n_band) * self.n_border + low - self.n_band
        return np.where(low < self.n_band, line * self.n_band + low, in_corner)

    def position(self, addresses: Array) -> tuple[Array, Array]:
        """Return the inverse of `address`."""
        line, low = np.divmod(addresses, self.n_band)
        offset = self.offsets[np.minimum(line, len(self.offsets) - 1)]
        high = np.where(line < len(self.offsets), low + offset, self.n_band + line - len(self.offsets))
        corner = np.divmod(addresses - self.corner_start, max(self.n_border, 1))
        in_corner = addresses >= self.corner_start
        return np.where(in_corner, self.n_band + corner[0], high), np.where(in_corner, self.n_band + corner[1], low)


class Scatter:
    """Adds one value for each pair of a block's leaves, in each of its rows, to the flat array."""

    def __init__(self, layout: Layout, block: Block, pairs: Pairs) -> None:
        self.block, self.pairs = block, pairs
        high, low = _pair_positions(block, pairs)
        addresses = layout.address(high, low)
        if block.strided:
            step = next(place.step for place in block.places if isinstance(place, range))
            self._targets = [
                slice(at, at + step * (block.n_rows - 1) + 1, step) if at < layout.corner_start else at
                for at in addresses[:, 0].tolist()
            ]
        else:
            self._addresses = addresses.ravel()
            self._first, self._second = np.array(pairs).T
            # Two leaves that are the same variable in some row meet on the diagonal from both triangles.
            twice = (high == low) & (self._first != self._second)[:, None]
            self._times = 1.0 + twice if twice.any() else None

    def add(self, entries: Any, flat: Array) -> None:
        if not self.block.strided:
            np.add.at(flat, self._addresses, (entries if self._times is None else entries * self._times).ravel())
            return
        for target, entry in zip(self._targets, entries):
            if isinstance(target, slice):
                flat[target] += entry
            else:
                flat[target] += np.add.reduce(entry) if entry.ndim else entry * self.block.n_rows

    def add_products(self, gradients: Any, flat: Array) -> None:
        """Add the block's part of J'J."""
        if self.block.strided:
            self.add((gradients[a] * gradients[b] for a, b in self.pairs), flat)
        else:
            self.add(gradients[self._first] * gradients[self._second], flat)

    def add_weighted(self, entries: Any, weights: Array, flat: Array) -> None:
        self.add((entry * weights for entry in entries) if self.block.strided else entries * weights, flat)

    def mark(self, flat: Array) -> None:
        self.add(np.ones((len(self.pairs), 1 if self.block.strided else self.block.n_rows)), flat)


@dataclass
class BorderedMatrix:
    """`diagonals[k, j]` is the entry (j + offsets[k], j); `border[i, j]` is the entry (n_band + i, j)."""

    offsets: Array
    diagonals: Array
    border: Array
    corner: Array

    @classmethod
    def from_flat(cls, layout: Layout, flat: Array) -> "BorderedMatrix":
        lines = flat[: layout.corner_start].reshape(-1, layout.n_band)
        corner = flat[layout.corner_start :].reshape(layout.n_border, layout.n_border)
        n_diagonals = len(layout.offsets)
        return cls(layout.offsets, lines[:n_diagonals], lines[n_diagonals:], corner + np.tril(corner, -1).T)

    @property
    def n_band(self) -> int:
        return self.diagonals.shape[1]

    def diagonal(self) -> Array:
        return np.concatenate([self.diagonals[0], self.corner.diagonal()])

    def dot(self, x: Array) -> Array:
        n = self.n_band
        inner = self.diagonals[0] * x[:n] + x[n:] @ self.border
        for offset, diagonal in zip(self.offsets[1:], self.diagonals[1:]):
            inner[offset:] += diagonal[: n - offset] * x[: n - offset]
            inner[: n - offset] += diagonal[: n - offset] * x[offset:n]
        return np.concatenate([inner, self.border @ x[:n] + self.corner @ x[n:]])
