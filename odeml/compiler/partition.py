"""Cutting the band into sections that no row joins, as experiments are, and giving each its own part of the border.

A border variable that only one section meets is *local*. Locals of different sections never meet, so they share
a *line* of the border's storage, and the work grows only in proportion to the number of sections.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array
from odeml.compiler.batches import Batch, position_table

# Fewer locals than this cost little as shared variables, which a step can also keep within their bounds exactly.
FEWEST_LOCALS = 40
SHARED = -1


def _reach(batch: Batch, n_band: int) -> tuple[Array, Array, Array]:
    """Give each row's first and last place in the band, and its variables of the border (axis 0), negative if none.

    Evenly spaced rows count as one if each reaches the next.
    """
    spans = [place for place in batch.places if isinstance(place, range)]
    singles = [place for place in batch.places if isinstance(place, int)]
    is_even = len(spans) + len(singles) == len(batch.places) and len({span.step for span in spans}) == 1
    if is_even and max(span[-1] for span in spans) < n_band and min(s[1] for s in spans) <= max(s[0] for s in spans):
        table = np.array([*singles, min(span[0] for span in spans), max(span[-1] for span in spans)])[:, None]
    else:
        table = position_table(batch)
    in_band = table < n_band
    firsts = table.min(axis=0, where=in_band, initial=n_band)
    lasts = table.max(axis=0, where=in_band, initial=-1)
    return firsts, lasts, table[~in_band.all(axis=1)] - n_band


def _cuts(firsts: Array, lasts: Array) -> Array:
    """Give the start of each section, from the first and the last place of all rows."""
    order = np.argsort(firsts[lasts >= 0], kind="stable")
    starts = firsts[lasts >= 0][order]
    covered = np.maximum.accumulate(lasts[lasts >= 0][order])
    return np.append(0, starts[1:][starts[1:] > covered[:-1]])


def _sections(batches: Sequence[Batch], n_band: int, n_border: int) -> tuple[Array, Array]:
    """Give the cuts, and the owner of each border variable."""
    reaches = [_reach(batch, n_band) for batch in batches]
    cuts = _cuts(*(np.concatenate([reach[k] for reach in reaches]) for k in (0, 1)))
    # The first and the last section that meets each variable.
    lowest = np.full(n_border, len(cuts))
    highest = np.full(n_border, -1)
    for firsts, lasts, border in reaches:
        is_met = (border >= 0) & (lasts >= 0)
        sections = np.searchsorted(cuts, firsts[is_met.nonzero()[1]], "right") - 1
        np.minimum.at(lowest, border[is_met], sections)
        np.maximum.at(highest, border[is_met], sections)
    owners = np.where(lowest == highest, lowest, SHARED)
    # A row outside the band may join variables of different sections.
    for _, lasts, border in reaches:
        for variables in border.T[lasts < 0]:
            if len(set(owners[variables].tolist()) - {SHARED}) > 1:
                owners[variables] = SHARED
    return np.append(cuts, n_band), owners


class Partition:
    """`members[s, line]` is the border variable on a line in section s, or `n_border` if there is none.

    The first `n_shared` lines are those of the variables that are not local.
    """

    def __init__(self, batches: Sequence[Batch], n_band: int, n_border: int) -> None:
        self.n_band, self.n_border = n_band, n_border
        self.cuts, self.owners = np.array([0, n_band]), np.full(n_border, SHARED)
        if n_border >= FEWEST_LOCALS:
            cuts, owners = _sections(batches, n_band, n_border)
            if len(cuts) > 2 and (owners != SHARED).sum() >= FEWEST_LOCALS:
                self.cuts, self.owners = cuts, owners
        self.n_sections, self.n_shared = len(self.cuts) - 1, int((self.owners == SHARED).sum())
        self._slices = [slice(*pair) for pair in pairwise(self.cuts.tolist())]
        order = np.argsort(self.owners, kind="stable")
        self.lines = np.empty(n_border, int)
        self.lines[order] = np.arange(n_border) - np.searchsorted(self.owners[order], self.owners[order])
        self.lines += self.n_shared * (is_local := self.owners != SHARED)
        self.n_lines = int(self.lines.max(initial=-1)) + 1
        self.members = np.full((self.n_sections, self.n_lines), n_border)
        self.members[:, : self.n_shared] = np.flatnonzero(~is_local)
        self.members[self.owners[is_local], self.lines[is_local]] = np.flatnonzero(is_local)

    def section_of(self, positions: Array) -> Array:
        """Give the section of each unknown; a shared one counts to the first."""
        in_band = np.searchsorted(self.cuts, positions, "right") - 1
        owners = np.append(self.owners, 0).clip(0)[np.maximum(positions - self.n_band, -1)]
        return np.where(positions < self.n_band, in_band, owners)

    def spread(self, values: Array) -> Array:
        """Lay values of the border's variables out as `members`."""
        return np.append(values, np.zeros(1, values.dtype))[self.members]

    def collected(self, table: Array) -> Array:
        """Add up, for each variable of the border, what a table like `members` holds."""
        return np.bincount(self.members.ravel(), table.ravel(), self.n_border + 1)[:-1]

    def products(self, a: Array, b: Array) -> Array:
        """Give a b' in each section, for rows a and b along the band."""
        return np.array([a[:, part] @ b[:, part].T for part in self._slices])

    def combined(self, factors: Array, rows: Array) -> Array:
        """Add up rows along the band, with each section's own factors."""
        return np.concatenate([own @ rows[:, part] for own, part in zip(factors, self._slices)])

    def expanded(self, by_line: Array, sections: Array, columns: Array) -> Any:
        """Make a matrix with `by_line[k, i]` at row i and `columns[sections[i], k]`, unless that is negative."""
        places = columns[sections]
        rows, lines = np.nonzero(places >= 0)
        return sparse.csr_array((by_line[lines, rows], (rows, places[rows, lines])), (len(sections), columns.max() + 1))
