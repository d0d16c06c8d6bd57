"""A long column of a text file, kept as text, so that a million cells are not a million Python objects."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.decimals import plain_decimals

CHARACTERS_IN_CHUNK = 2**17


class TextColumn(Sequence[str]):
    """A sequence of cells, made from a text that has one on each line."""

    def __init__(self, text: str) -> None:
        self._chunks = []
        start = 0
        while (end := text.find("\n", start + CHARACTERS_IN_CHUNK)) >= 0:
            self._chunks.append(text[start:end])
            start = end + 1
        self._chunks.append(text[start:])
        self._firsts = [0, *accumulate(chunk.count("\n") + 1 for chunk in self._chunks)]
        self._opened: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return self._firsts[-1]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(chunk.split("\n") for chunk in self._chunks)

    def __getitem__(self, row: Any) -> Any:
        row = range(len(self))[row]
        if isinstance(row, range):
            return [self[k] for k in row]
        number = bisect_right(self._firsts, row) - 1
        if number not in self._opened:
            self._opened[number] = self._chunks[number].split("\n")
        return self._opened[number][row - self._firsts[number]]

    def has_any(self, characters: str) -> bool:
        return any(character in chunk for character in characters for chunk in self._chunks)

    @cached_property
    def shapes(self) -> set[str]:
        """Give the distinct cells, with a 1 for each digit but a leading 0. They show how the numbers are written."""
        found = set[str]()
        for chunk in self._chunks:
            codes = np.frombuffer(chunk.encode(errors="surrogatepass"), np.uint8)
            is_digit = (codes >= ord("0")) & (codes <= ord("9"))
            follows_digit = np.append(False, is_digit)[:-1]
            shaped = np.where(is_digit & (follows_digit | (codes != ord("0"))), np.uint8(ord("1")), codes)
            found.update(shaped.tobytes().decode(errors="surrogatepass").split("\n"))
        return found

    def plain_numbers(self, decimal: str) -> tuple[NDArray[Any], list[int], list[str]]:
        """Convert the cells that are plain decimals. Give also the rows and the cells of all others, which are NaN."""
        values = np.empty(len(self))
        other_cells = list[str]()
        for first, chunk in zip(self._firsts, self._chunks):
            own = plain_decimals(chunk, decimal)
            values[first : first + len(own)] = own
            if others := np.flatnonzero(np.isnan(own)).tolist():
                other_cells += map(chunk.split("\n").__getitem__, others)
        return values, np.flatnonzero(np.isnan(values)).tolist(), other_cells
