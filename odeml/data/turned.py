"""Tables whose time runs along a row, with a row for each thing measured."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from typing import Any

from odeml.data.cells import as_title, filled_down, filled_width, holds_value, is_date_or_time, is_word, to_number
from odeml.data.names import TIME_NAMES, looks_like_time, n_named
from odeml.data.rows import Row
from odeml.data.splitting import LINES_LOOKED_AT

Turned = tuple[int, list[str], list[Any], list[int]]  # the line of the times, the titles, their cells, the columns

_FEWEST_TIMES, _MOST_ROWS = 3, 20_000
_WELL = re.compile(r"[A-P]\d\d?")


def _n_labels(cells: list[Any]) -> int | None:
    """Count the cells before a run of values that ends the row; None if there is no such run."""
    width = n = filled_width(cells)
    while n and holds_value(cells[n - 1]):
        n -= 1
    return n if n and width - n >= _FEWEST_TIMES and not any(map(holds_value, cells[:n])) else None


def _rises(cells: list[Any]) -> bool:
    if all(is_date_or_time(str(cell)) for cell in cells):
        return len(set(map(str, cells))) == len(cells)
    numbers = [number for cell in cells if (number := to_number(str(cell).replace(",", "."), "point")) is not None]
    return len(numbers) == len(cells) and numbers == sorted(set(numbers))


def _wells(labels: list[list[str]]) -> list[list[str]]:
    """Join a plate's row and column, where they stand side by side."""
    pairs = [*pairwise(labels), *pairwise(reversed(labels))]
    joined = ([row + column for row, column in zip(*map(filled_down, pair))] for pair in pairs)
    return [texts for texts in joined if all(_WELL.fullmatch(text) for text in texts)]


def _aptness(texts: list[str], wanted: Collection[str]) -> tuple[int, bool, bool, int]:
    """Score a column of labels as the titles of the rows."""
    patterns = [name.casefold() for name in wanted if "*" in name or "?" in name]
    is_asked_for = any(fnmatchcase(text.casefold(), pattern) for pattern in patterns for text in texts)
    return n_named(texts, wanted), is_asked_for, is_word("".join(texts[:1])), len(set(texts))


def _table(rows: list[Row], first: int, n: int, wanted: Collection[str]) -> Turned:
    """Read the rows below that of the times, as far as they have values under them."""
    line, times = rows[first]
    width, body = filled_width(times), list[list[Any]]()
    for (above, _), (below, cells) in pairwise(rows[first:]):
        own = [as_title(cell) for cell in cells[:n]]
        is_remark = below > above + 1 and filled_width(cells) <= n + 1 and not n_named(own, wanted)
        if is_remark or own == [as_title(cell) for cell in times[:n]]:
            break
        body.append(cells[:width] + [""] * (width - len(cells)))
    labels = [[as_title(cells[k]) for cells in body] for k in range(n)]
    best = max([*_wells(labels), *labels], key=lambda texts: _aptness(texts, wanted))
    counts = Counter(best)
    # Rows of one name are replicates, unless another label, such as a province, tells them apart.
    titles = [
        ": ".join([title, *(texts[k] for texts in labels if texts is not best and is_word(texts[k]))])
        if counts[title] > 1
        else title
        for k, title in enumerate(best)
    ]
    time = next((title for title in map(as_title, times[:n]) if looks_like_time(title)), "time")
    return line, [time, *titles], [times[n:width], *(cells[n:] for cells in body)], list(range(n + 1, width + 1))


def turned_tables(rows: Sequence[Row], wanted: Collection[str], n_titled: int, has_series: bool) -> list[Turned]:
    """Find the turned tables that name more of what is wanted than the `n_titled` of the best upright header."""
    if n_titled > 1 or len(rows) > _MOST_ROWS:
        return []
    rows = list(rows)
    runs = {
        k: n
        for k, (_, cells) in enumerate(rows)
        if (k < LINES_LOOKED_AT or is_word(cells[0])) and (n := _n_labels(cells))
    }
    names = [name for name in wanted if name not in TIME_NAMES]
    heads = [k for k, n in runs.items() if any(looks_like_time(as_title(cell)) for cell in rows[k][1][:n])]
    is_titled = bool(heads)
    heads = heads or [
        k for k in list(runs)[:1] if not n_named([as_title(cell) for cell in rows[k][1][: runs[k]]], names)
    ]
    found = []
    for k in heads[:LINES_LOOKED_AT]:
        cells = rows[k][1][runs[k] : filled_width(rows[k][1])]
        if _rises(cells) and len((table := _table(rows, k, runs[k], wanted))[1]) > 1:
            is_plain = is_titled or has_series or is_date_or_time(str(cells[0]))
            found.append((n_named(table[1], wanted), is_plain, table))
    most = max((n for n, _, _ in found), default=0)
    return [table for n, is_plain, table in found if n == most > n_titled and (n > 1 or is_plain)]
