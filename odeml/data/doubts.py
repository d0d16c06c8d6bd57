"""Signs that a table means something else than what was read."""

import re
import shlex
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.cells import as_title, filled_down
from odeml.data.dataset import distinct_values
from odeml.data.names import looks_like_time
from odeml.data.tables import Table
from odeml.data.text_column import TextColumn
from odeml.data.time_parts import can_join, kind_of
from odeml.data.timed import TimedTable
from odeml.errors import DataError
from odeml.options.tables import SECONDS_IN

_FEWEST_TIMES, _MOST_COLUMNS, _FAR = 3, 50, 1000
_PADDED = re.compile(r"0\d{3}")
_OF_REPLICATES = re.compile(r"rep(licate|eat)?s?\b|rep[_\d]", re.IGNORECASE)


def stray_time(timed: TimedTable) -> list[str]:
    """Find one time far from all others. If it also breaks the order of the rows, it is a slip."""
    for rows in timed.groups.values():
        rows = rows[np.isfinite(timed.times[rows])]
        if len(times := timed.times[rows]) <= 2 * _FEWEST_TIMES:
            continue
        for end, rest in (-1, slice(-1)), (0, slice(1, None)):
            gap, span = abs(times[end] - times[rest][end]), np.ptp(times[rest])
            is_out_of_order = rows.min() < rows[end] < rows.max() and (np.diff(rows[rest]) > 0).all()
            if span and gap > span * (1 if is_out_of_order else _FAR):
                cell = str(timed.table.cells[timed.time_column][rows[end]]).strip()
                message = f"{timed.table.place(rows[end], timed.time_column)}: the time {cell} is far from all others"
                if is_out_of_order and gap > span * _FAR:
                    raise DataError(f"{message}, and out of order; correct it")
                if is_out_of_order or end == -1:
                    return [f"{message}; if it is a slip, correct it"]
    return []


def packed_digits(timed: TimedTable) -> list[str]:
    """Find plain numbers whose last two digits are a month, a week or the minutes: 202311, 0830 or 8.30."""
    times = distinct_values(timed.times[np.isfinite(timed.times)])
    if timed.dated or len(times) < _FEWEST_TIMES:
        return []
    digits = (times * 100).round(6) if (times != np.floor(times)).any() else times
    high, low = np.divmod(digits, 100)
    if (digits != np.floor(digits)).any() or high[0] == high[-1] or high[0] < 0 or low.max() > 59:
        return []
    start = f"{timed.table.name}: the times are read as plain numbers, but may be"
    if high[0] >= 1800 and high[-1] < 2100 and low.min() > 0 and low.max() <= (53 if digits is times else 12):
        return [
            f"{start} years with a month or a week; if so, give each a column, and join them as in --time year,week"
        ]
    is_padded = any(_PADDED.fullmatch(str(cell).strip()) for cell in timed.table.cells[timed.time_column][:_FAR])
    is_regular = high[-1] > high[0] + 1 and not np.ptp(np.diff(60 * high + low)) and np.ptp(np.diff(digits))
    if high[-1] <= 24 and (is_padded or is_regular):
        return [f"{start} hours and minutes; if so, write them with a colon, as in 8:30"]
    return []


def _titles_without_gaps(table: Table, column: int) -> list[str]:
    def title_of(cell: Any) -> str:
        return "" if table.is_missing(cell) else as_title(cell)

    cells = table.cells[column]
    return list(map(lru_cache(title_of) if isinstance(cells, TextColumn) else title_of, cells))


def pooled_subjects(timed: TimedTable, used: Collection[int | None]) -> list[str]:
    """Find an unused column whose few values each have a time series of their own."""
    table, known = timed.table, np.flatnonzero(np.isfinite(timed.times))
    times = timed.times[known]
    if len(timed.groups) > 1 or (np.diff(times) > 0).all():
        return []
    moments = np.unique(times, return_inverse=True)[1]
    for column in [k for k, title in enumerate(table.header) if title and k not in used][:_MOST_COLUMNS]:
        if table.is_missing(table.cells[column][known[0]]):
            continue
        titles = _titles_without_gaps(table, column)
        texts = filled_down(map(titles.__getitem__, known.tolist()))
        numbers = {text: k for k, text in enumerate(dict.fromkeys(texts))}
        if not 1 < len(numbers) <= len(texts) / 2.5 or _OF_REPLICATES.match(title := table.header[column]):
            continue
        which = np.fromiter(map(numbers.__getitem__, texts), int, len(texts))
        pairs = np.column_stack(np.divmod(distinct_values(which * len(times) + moments), len(times)))
        if len(pairs) < 1.3 * (moments.max() + 1) and (np.diff(times) >= 0).all():
            continue  # the labels take turns, as those of a switch do
        own = np.split(pairs[:, 1], np.flatnonzero(np.diff(pairs[:, 0])) + 1)
        if (
            min(map(len, own)) > 1
            and max(map(len, own)) >= _FEWEST_TIMES
            and max(o[0] for o in own) < min(o[-1] for o in own)
        ):
            return [
                f"the {len(own)} series that the column '{title}' tells apart are fitted as one run; "
                f"if each is a run of its own, add --group {shlex.quote(title)}"
            ]
    return []


def _is_other_half(timed: TimedTable, column: int, values: NDArray[Any], runs: list[NDArray[Any]]) -> bool:
    """Two halves of a time, as a day and an hour are, put the rows in order only together."""
    table = timed.table
    steps = np.concatenate([np.diff(np.column_stack([values, timed.times])[np.sort(rows)], axis=0) for rows in runs])
    other, own = steps.T
    if ((other > 0) | ((other == 0) & (own >= 0))).all() and (own < 0).any():
        return table.header[column].lower() != "age"
    if ((own > 0) | ((own == 0) & (other >= 0))).all() and (other[own == 0] > 0).any():
        return timed.dated or (other < 0).any()
    # With a sample a day, the clock may rise by chance.
    day = {"days": 1.0, "date": SECONDS_IN["days"]}.get(str(kind_of(table, column)))
    spans = [(np.ptp(values[rows]), np.ptp(timed.times[rows])) for rows in runs if len(rows)]
    return bool(day and timed.dated and any((days / day - 1) * SECONDS_IN["days"] > own for days, own in spans))


def other_time(timed: TimedTable, used: Collection[int | None]) -> list[str]:
    """Find an unused column that looks more like the time than the one taken, or like its other half."""
    table, title = timed.table, timed.table.header[timed.time_column]
    unused = [] if timed.is_time_given else [k for k in range(len(table.header)) if k not in used]
    rivals = [k for k in unused if looks_like_time(table.header[k]) or kind_of(table, k)]
    is_likely = looks_like_time(title) or title == "T" or kind_of(table, timed.time_column)
    for column in rivals[:_MOST_COLUMNS]:
        try:
            values = table.times(column)[0]
        except DataError:
            continue
        runs = [rows[np.isfinite(values[rows] + timed.times[rows])] for rows in timed.groups.values()]
        if not any(np.diff(values[rows]).any() for rows in runs):
            continue
        other = table.header[column]
        if looks_like_time(other) and not is_likely:
            return [f"the first column, '{title}', was taken for the time, but '{other}' looks like one; give --time"]
        if _is_other_half(timed, column, values, runs):
            both = sorted([timed.time_column, column])
            flag = shlex.quote(",".join(table.header[k] for k in both))
            remedy = f"with --time {flag}" if can_join(table, both) else "in one column of dates or numbers"
            return [
                f"the time may be split over '{other}' and '{title}', but only '{title}' is read; "
                f"join them {remedy}, or confirm it with --time {shlex.quote(title)}"
            ]
    return []


def unconverted_unit(timed: TimedTable) -> list[str]:
    asked, unit = timed.table.options.time_unit, timed.table.unit(timed.time_column)
    if timed.dated or not asked or not unit or (asked.startswith(unit.lower()) or unit.lower() in ("hr", "hrs", "yr")):
        return []
    return [f"the times stay in {unit}, and so do the rates: --time-unit converts only dates and clock times"]


def doubts_of(timed: TimedTable, used: Collection[int | None]) -> list[str]:
    of_the_time = stray_time(timed) + packed_digits(timed) + other_time(timed, used)
    return of_the_time + pooled_subjects(timed, used) + unconverted_unit(timed)
