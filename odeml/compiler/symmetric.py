"""Symmetric matrices that are a band with a dense border, and how blocks add into them.

Only the diagonals that hold entries are stored, so the pattern needs no sorting and a long delay
costs a few more diagonals, not a wider array.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.blocks import TARGET, Block, operand
from odeml.compiler.partition import Partition
from odeml.native.band.record import MULTIPLY, Band
from odeml.native.records import address

Pairs = Array  # of variable leaves, a row for each


def _pair_positions(block: Block, pairs: Pairs) -> tuple[Array, Array]:
    """Return the larger and the smaller position of each pair (axis 0) in each row; the first row only, if strided."""
    first, second = block.positions[pairs.T]
    return np.maximum(first, second), np.minimum(first, second)


class Layout:
    """Where the lower triangle stands in one flat array: the diagonals, the border's lines, each section's corner."""

    def __init__(self, partition: Partition, uses: Iterable[tuple[Block, Pairs]]) -> None:
        self.partition, self.n_band, self.n_lines = partition, partition.n_band, partition.n_lines
        used = np.zeros(self.n_band, bool)
        used[0] = True
        for block, pairs in uses:
            if len(pairs):
                high, low = _pair_positions(block, pairs)
                used[(high - low)[high < self.n_band]] = True
        self.offsets = np.flatnonzero(used)
        self.bandwidth = int(self.offsets[-1])
        self._slot = np.cumsum(used[: self.bandwidth + 1]) - 1
        self._lines, self._owners = np.append(partition.lines, 0), np.append(partition.owners.clip(0), 0)
        self.corner_start = (len(self.offsets) + self.n_lines) * self.n_band
        self.size = self.corner_start + partition.n_sections * self.n_lines**2

    def address(self, high: Array, low: Array) -> Array:
        n, outer = self.n_band, np.maximum(high - self.n_band, -1)
        line = np.where(
            high < n, self._slot[np.minimum(high - low, self.bandwidth)], len(self.offsets) + self._lines[outer]
        )
        addresses = line * n + low
        if (in_corner := low >= n).any():
            pair = np.array([outer[in_corner], low[in_corner] - n])
            lines, section = self._lines[pair], self._owners[pair].max(axis=0)
            row = section * self.n_lines + lines.max(axis=0)
            addresses[in_corner] = self.corner_start + row * self.n_lines + lines.min(axis=0)
        return addresses

    def position(self, addresses: Array) -> tuple[Array, Array]:
        """Return the inverse of `address`, for sorted addresses."""
        n, n_diagonals, members = self.n_band, len(self.offsets), self.n_band + self.partition.members
        band, border, corner = np.split(addresses, np.searchsorted(addresses, [n_diagonals * n, self.corner_start]))
        slot, column = np.divmod(band, n)
        line, beside = np.divmod(border - n_diagonals * n, n)
        rest, second = np.divmod(corner - self.corner_start, max(self.n_lines, 1))
        section, first = np.divmod(rest, max(self.n_lines, 1))
        pair = members[section, first], members[section, second]
        high = column + self.offsets[slot], members[self.partition.section_of(beside), line], np.maximum(*pair)
        return np.concatenate(high), np.concatenate([column, beside, np.minimum(*pair)])


class Scatter:
    """Where in the flat array each pair of a block's leaves adds its value, row by row."""

    def __init__(self, layout: Layout, block: Block, pairs: Pairs) -> None:
        self.block, self.pairs = block, pairs
        high, low = _pair_positions(block, pairs)
        self._addresses = addresses = np.ascontiguousarray(layout.address(high, low), np.int64)
        self._places, self._which = np.zeros((len(pairs), 4), np.int64), np.arange(len(pairs))
        if block.strided:
            step = next(place.step for place in block.places if isinstance(place, range))
            self._places[:, 1], self._places[:, 2] = addresses[:, 0], step * (addresses[:, 0] < layout.corner_start)
        else:
            # Two leaves that are the same variable in some row meet on the diagonal from both triangles.
            twice = (high == low) & np.not_equal(*pairs.T)[:, None]
            if len(again := np.flatnonzero(twice.any(axis=1))):
                self._addresses = np.vstack([addresses, np.where(twice, addresses, -1)[again]])
                self._which = np.append(self._which, again)
                self._places = self._places[self._which]
            self._places[:, 3] = address(self._addresses) + 8 * block.n_rows * np.arange(len(self._which))
        self._places[:, 0] = TARGET

    def sums(self, slots: Any) -> Array:
        """Give the sums that add, for each pair, the product of its two `slots`. They need this object alive."""
        return np.concatenate([self._places, np.asarray(slots)[self._which]], axis=1)

    def mark(self, used: Array) -> None:
        if not self.block.strided:
            used[self._addresses[: len(self.pairs)]] = True
            return
        for _, first, step, _ in self._places.tolist():
            used[first : first + step * (self.block.n_rows - 1) + 1 : step or 1] = True


@dataclass
class BorderedMatrix:
    """`diagonals[k, j]` is the entry (j + offsets[k], j); `border[k, j]` that of j and the variable on line k there.

    The border's own entries are the sum of the `corners`, each among the members of one section.
    """

    offsets: Array
    diagonals: Array
    border: Array
    corners: Array
    partition: Partition

    @classmethod
    def from_flat(cls, layout: Layout, flat: Array) -> "BorderedMatrix":
        lines, partition = flat[: layout.corner_start].reshape(-1, layout.n_band), layout.partition
        corners = flat[layout.corner_start :].reshape(partition.n_sections, layout.n_lines, layout.n_lines)
        n_diagonals = len(layout.offsets)
        return cls(
            layout.offsets, lines[:n_diagonals], lines[n_diagonals:], corners + np.tril(corners, -1).mT, partition
        )

    @property
    def n_band(self) -> int:
        return self.diagonals.shape[1]

    def diagonal(self) -> Array:
        return np.concatenate([self.diagonals[0], self.partition.collected(self.corners.diagonal(0, 1, 2))])

    def band_times(self, x: Array) -> Array:
        from odeml.native.library import native

        product = np.zeros(self.n_band)
        band = Band(action=MULTIPLY, n=self.n_band, n_offsets=len(self.offsets))
        offsets = self.offsets.astype(np.int64)
        band.share(diagonals=self.diagonals, offsets=offsets, right=operand(x, self.n_band), product=product)
        native("band")(band)
        return product

    def dot(self, x: Array) -> Array:
        inner, partition = x[: self.n_band], self.partition
        outer = partition.spread(x[self.n_band :])
        pushed = partition.products(self.border, inner[None]) + self.corners @ outer[:, :, None]
        return np.append(self.band_times(inner) + partition.combined(outer, self.border), partition.collected(pushed))

    def substitute(self, defined: Array, slopes: Array) -> None:
        """Replace H by T'HT, where T moves the `defined` variables of the band by their `slopes` along the lines."""
        moving = np.flatnonzero(slopes.any(axis=0))
        shifts = np.zeros((len(moving), self.n_band))
        shifts[:, defined] = slopes[:, moving].T
        pushed = np.reshape([self.band_times(shift) for shift in shifts], shifts.shape)
        across = self.partition.products(shifts, self.border)
        self.border[moving] += pushed
        self.corners[:, moving] += across
        self.corners[:, :, moving] += across.mT
        self.corners[:, moving[:, None], moving] += self.partition.products(shifts, pushed)
