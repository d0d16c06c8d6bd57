"""Which column is the time."""

import re

import numpy as np

from odeml.data.cells import is_word
from odeml.data.names import TIME_NAMES, closeness, looks_like_time
from odeml.data.tables import Table
from odeml.errors import DataError, listing

ROW_NUMBERS = re.compile(r"|Unnamed: 0|#|(?i:row|no\.?|nr\.?)")
_COUNTER = re.compile(
    r"(row ?_?names?|index|id|cycle|visit|obs|observation|sample|reading|record|frame|point|scan|seq|sequence|number)"
    r"([ _.]?(nr|no|number|id|#)\.?)?|\.\.\.1",
    re.IGNORECASE,
)


def _steps(table: Table, column: int) -> np.ndarray:
    """Give a column's changes from row to row; none, if it does not hold numbers or times."""
    try:
        values = table.times(column)[0]
    except DataError:
        return np.zeros(0)
    return np.diff(values[np.isfinite(values)])


def _is_counter(table: Table, column: int) -> bool:
    """Say whether a column counts rows or subjects, or names them."""
    if is_word(table.cells[column][0]):
        return True
    steps = _steps(table, column)
    return bool((steps % 1 == 0).all() and ((steps <= 1).all() or (steps == 0).mean() > 0.5))


def _by_evidence(table: Table, first: int, others: list[int]) -> int:
    """Keep the first column, unless it is a counter and another is more likely the time."""
    if (looks_like_time(title := table.header[first]) and _steps(table, first).any()) or table.is_dated(first):
        return first
    if not _is_counter(table, first):
        return first
    likely = [k for k in others if table.is_dated(k) or (looks_like_time(table.header[k]) and _steps(table, k).any())]
    if likely and (len(likely) == 1 or all(map(table.is_dated, likely))):
        return likely[0]
    if _COUNTER.fullmatch(title) and not likely:
        likely = [k for k in others[:50] if len(steps := _steps(table, k)) and (steps >= 0).all() and steps.any()]
    if likely:
        names = listing((repr(table.header[k]) for k in likely), 6)
        raise DataError(
            f"{table.name}: the first column, '{title}', only counts, and the time may be {names}; "
            "name the time column with --time"
        )
    return first


def time_column(table: Table, name: str | None, group: str | None = None) -> int:
    if name is not None:
        return table.require(name, "the time")
    for candidate in TIME_NAMES:
        # A capital T that does not come first is more likely a temperature.
        column = table.find(candidate)
        if column is not None and (candidate != "t" or closeness(table.header[column], "t") > 1):
            return column
    grouping = table.find(group) if group else None
    columns = [k for k, title in enumerate(table.header) if k != grouping and not ROW_NUMBERS.fullmatch(title)]
    free = [k for k in columns if not any(closeness(table.header[k], name) for name in table.wanted)]
    if free and free[0] == columns[0]:
        return _by_evidence(table, free[0], free[1:])
    return next(
        (k for k in columns if table.is_dated(k)), next((k for k in free if looks_like_time(table.header[k])), 0)
    )
