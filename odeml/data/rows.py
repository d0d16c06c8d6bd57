"""The rows of a text or a sheet. Plain lines stay together as runs, and are split into columns in bulk."""

import re
from array import array
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate, filterfalse
from typing import Any

import numpy as np

from odeml.data.cells import is_empty
from odeml.data.text_column import TextColumn

Row = tuple[int, list[Any]]  # its line, and its cells

MOST_CHARACTERS_IN_RUN = 2**17
_ALIKE_DIGITS = bytes.maketrans(b"123456789", b"000000000")


@lru_cache(maxsize=64)
def _plain_line(separator: str, width: int) -> re.Pattern[str]:
    """Give the pattern of a plain line.

    A plain line has `width` cells, of which one is a number, and is no comment. Its quotes enclose whole cells that
    hold no separator. So it is neither empty nor a header, and dropping its quotes and splitting it gives its cells.
    """
    marks = "." if separator == "," else ".,"
    number = rf"[-+]?[0-9]+(?:[{marks}][0-9]+)?(?:[eE][-+]?[0-9]+)?"
    if separator == " ":
        cell = r'(?:[^\s"(\[]+|"[^\s"]+")'
        cells = rf"\s*{cell}(?:\s+{cell}){{{width - 1}}}\s*"
        has_number = rf'\s*(?:\S+\s+)*?"?{number}"?(?:\s|$)'
    else:
        between = re.escape(separator)
        letter = rf'[^{between}"]'
        # In a line with quotes, the `csv` module drops a cell's leading spaces, and limits its length.
        beside_quotes = rf'(?:"{letter}{{0,1000}}"|(?! ){letter}{{0,1000}})'
        cells = "|".join(rf"{cell}(?:{between}{cell}){{{width - 1}}}" for cell in (f"{letter}*", beside_quotes))
        has_number = rf'(?:[^{between}]*{between})*?[ "]*{number}[ "]*(?:{between}|$)'
    return re.compile(rf"(?!\s*[#%/])(?={has_number})(?:{cells})")


@dataclass(frozen=True)
class Run:
    """Plain lines that follow each other. `text` has no quotes, and no line break at its end."""

    lines: range
    text: str
    separator: str
    width: int

    def _split(self, text: str) -> list[str]:
        return text.split() if self.separator == " " else text.split(self.separator)

    @cached_property
    def _texts(self) -> list[str]:
        return self.text.split("\n")

    def row(self, k: int) -> Row:
        return self.lines[k], self._split(self._texts[k])

    def rows(self) -> Iterator[Row]:
        return zip(self.lines, map(self._split, self.text.split("\n")))

    def cut(self, kept: slice) -> "Run":
        return replace(self, lines=self.lines[kept], text="\n".join(self._texts[kept]))

    def columns(self) -> list[list[str]]:
        cells = self._split(self.text.replace("\n", self.separator))
        return [cells[k :: self.width] for k in range(self.width)]

    def is_filled_beyond(self, n_columns: int) -> bool:
        return any("".join(column).strip() for column in self.columns()[n_columns:])


def plain_run(text: str, start: int, line: int, separator: str, above: Row | Run) -> tuple[Run, int] | None:
    """Give the plain lines from `start` on that are as wide as the row above, and where the next line starts.

    The `text` ends in a line feed, and `line` is the number of the first.
    """
    width = above.width if isinstance(above, Run) else len(above[1])
    # Looking twice as far as the last run went wastes little where odd lines are many.
    reach = min(2 * len(above.text), MOST_CHARACTERS_IN_RUN) if isinstance(above, Run) else 0
    window = text[start : text.index("\n", min(start + reach, len(text) - 1))]
    # But for their digits most lines are the same, so few need to be matched.
    shapes = window.encode(errors="surrogatepass").translate(_ALIKE_DIGITS).decode(errors="surrogatepass").split("\n")
    odd = next(filterfalse(_plain_line(separator, width).fullmatch, dict.fromkeys(shapes)), None)
    if odd is not None:
        shapes = shapes[: shapes.index(odd)]
        window = window[: len("\n".join(shapes))]
    if not shapes:
        return None
    return Run(range(line, line + len(shapes)), window.replace('"', ""), separator, width), start + len(window) + 1


class Rows(Sequence[Row]):
    """A sequence of rows in the order of their lines, each of whose `parts` is a single row or a run."""

    def __init__(self, parts: Iterable[Row | Run]) -> None:
        self.parts = list(parts)
        self._firsts = [0, *accumulate(len(part.lines) if isinstance(part, Run) else 1 for part in self.parts)]

    def __len__(self) -> int:
        return self._firsts[-1]

    def __iter__(self) -> Iterator[Row]:
        for part in self.parts:
            yield from part.rows() if isinstance(part, Run) else [part]

    def __getitem__(self, place: Any) -> Any:
        place = range(len(self))[place]
        if isinstance(place, range):
            return self._between(place.start, place.stop)
        number = bisect_right(self._firsts, place) - 1
        part = self.parts[number]
        return part.row(place - self._firsts[number]) if isinstance(part, Run) else part

    def _between(self, start: int, stop: int) -> "Rows":
        if start >= stop:
            return Rows([])
        if stop - start == len(self):
            return self
        numbers = slice(bisect_right(self._firsts, start) - 1, bisect_left(self._firsts, stop))
        parts = []
        for first, part in zip(self._firsts[numbers], self.parts[numbers]):
            if isinstance(part, Run) and (first < start or first + len(part.lines) > stop):
                part = part.cut(slice(max(start - first, 0), stop - first))
            parts.append(part)
        return Rows(parts)

    def n_before(self, line: int) -> int:
        return bisect_left(self, line, key=lambda row: row[0])

    def without_empty(self) -> "Rows":
        return Rows(part for part in self.parts if isinstance(part, Run) or not all(map(is_empty, part[1])))

    def unusual(self, is_suspect: Callable[[Run], bool] = lambda _: False) -> Iterator[tuple[int, Row]]:
        """Yield, each after its index, the rows that are not plain, and those of the runs that are suspect."""
        for first, part in zip(self._firsts, self.parts):
            if not isinstance(part, Run):
                yield first, part
            elif is_suspect(part):
                yield from enumerate(part.rows(), first)

    def widths(self) -> Counter[int]:
        """Count the rows by their number of cells."""
        counts = Counter[int]()
        for part in self.parts:
            if isinstance(part, Run):
                counts[part.width] += len(part.lines)
            else:
                counts[len(part[1])] += 1
        return counts

    def lines(self) -> Sequence[int]:
        lines = array("q")
        for part in self.parts:
            if isinstance(part, Run):
                lines.frombytes(np.arange(part.lines.start, part.lines.stop, dtype=np.int64).tobytes())
            else:
                lines.append(part[0])
        return lines

    def columns(self, n_columns: int) -> list[Sequence[Any]]:
        """Give the first columns, with empty cells where a row is too short."""

        def padded(cells: list[Any], empty: str = "") -> list[Any]:
            return cells[:n_columns] + [empty] * (n_columns - len(cells))

        if not any(isinstance(part, Run) for part in self.parts):
            return list(zip(*(padded(cells) for _, cells in self)))
        texts = (
            padded(list(map("\n".join, part.columns())), "\n" * (len(part.lines) - 1))
            if isinstance(part, Run)
            else padded(part[1])
            for part in self.parts
        )
        return [TextColumn("\n".join(column)) for column in zip(*texts)]
