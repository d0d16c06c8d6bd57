"""A time that is spread over several columns: a date and a clock, a year, a month and a day, or a day and an hour."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.cells import is_word
from odeml.data.clock import SAYS_ELAPSED
from odeml.data.names import closeness, split_unit
from odeml.data.tables import Table
from odeml.data.time_column import time_column
from odeml.errors import DataError, OptionError
from odeml.options.tables import SECONDS_IN

Parts = Mapping[str, int]  # the column of each kind of part, the coarsest first

_SPELLINGS = {
    "years": "year years yr yyyy",
    "months": "month months mon mo",
    "weeks": "week weeks wk",
    "days": "day days date dy dd doy d",
    "hours": "hour hours hr hh h",
    "minutes": "minute minutes min",
    "seconds": "second seconds sec s",
}
_SPAN_OF = {word: span for span, words in _SPELLINGS.items() for word in words.split()}
_FINER = {
    "years": ("months", "weeks", "days"),
    "months": ("days",),
    "weeks": ("days",),
    "date": ("hours", "clock"),
    "days": ("hours", "clock"),
    "clock": (),
    "hours": ("minutes",),
    "minutes": ("seconds",),
    "seconds": (),
}
_DAY = SECONDS_IN["days"]
_MOST = {"clock": _DAY, "hours": 24, "minutes": 60, "seconds": 60}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class _OutOfRange(DataError):
    pass


def part_names(time: str | None) -> list[str]:
    return [name.strip() for name in time.split(",")] if time else []


def kind_of(table: Table, column: int) -> str | None:
    """Say whether a column holds a "date" or a "clock", or which span of time its title names."""
    if table.is_dated(column):
        return "clock" if table.is_clock(column) else "date"
    name, unit = split_unit(table.header[column])
    words = [unit or "", *re.findall(r"[^\W\d_]+", name[:200])]
    return next((_SPAN_OF[word] for word in map(str.casefold, words) if word in _SPAN_OF), None)


def _values(table: Table, kind: str, column: int) -> NDArray[Any]:
    if kind in ("date", "clock"):
        return table.seconds(column)
    if kind == "months":
        numbers = {name: k for k, name in enumerate(_MONTHS, 1)}
        own = [numbers.get(cell.strip()[:3].lower(), cell) if is_word(cell) else cell for cell in table.cells[column]]
        table = replace(table, cells=[own if k == column else cells for k, cells in enumerate(table.cells)])
    return table.numbers(column)


def _day(years: float, months: float | None = None, weeks: float | None = None, days: float = 1) -> dt.date:
    if any(part % 1 for part in (years, months or 0, weeks or 0, days)) or years < 1000:
        raise ValueError
    if months is not None:
        return dt.date(int(years), int(months), int(days))
    if weeks is not None:
        return dt.date.fromisocalendar(int(years), int(weeks), int(days))
    if (day := dt.date(int(years), 1, 1) + dt.timedelta(days - 1)).year != years:
        raise ValueError
    return day


def _days(table: Table, parts: Parts) -> NDArray[Any]:
    """Give the days of the calendar, in seconds since 1970."""
    columns = {kind: _values(table, kind, column).tolist() for kind, column in parts.items()}
    seconds = np.full(len(table.cells[0]), np.nan)
    for row in np.flatnonzero(~np.isnan(list(columns.values())).any(axis=0)).tolist():
        own = {kind: values[row] for kind, values in columns.items()}
        try:
            seconds[row] = (_day(**own) - dt.date(1970, 1, 1)).days * _DAY
        except (ValueError, OverflowError):
            found = ", ".join(f"{table.header[parts[kind]]} {value:g}" for kind, value in own.items())
            hint = "; a year has four digits" if own["years"] < 1000 else "; weeks are ISO's" * ("weeks" in own)
            raise DataError(f"{table.place(row)}: {found} is no date{hint}") from None
    return seconds


def _joined(table: Table, parts: Parts) -> NDArray[Any]:
    """Add the parts up, to dates or to durations. Each must lie within one step of the part before it."""
    of_calendar = {kind: k for kind, k in parts.items() if kind not in _MOST} if "years" in parts else {}
    seconds: Any = _days(table, of_calendar) if of_calendar else 0.0
    for position, (kind, column) in enumerate(parts.items()):
        if kind in of_calendar:
            continue
        values = _values(table, kind, column)
        wrong = np.abs(values) * SECONDS_IN.get(kind, 1) > 1e12
        if position and kind in _MOST:
            wrong |= (values < 0) | (values > _MOST[kind])
        elif kind == "date":
            wrong |= np.nan_to_num(values) % _DAY != 0
        if wrong.any():
            cell = str(table.cells[column][row := int(wrong.argmax())]).strip()
            raise _OutOfRange(
                f"{table.place(row, column)}: {cell} is out of range for a part of the time; "
                "a time of day is written as 8:30, or as hours up to 24"
            )
        seconds = seconds + values * SECONDS_IN.get(kind, 1)
    return (seconds * 1e6).round().astype("datetime64[us]" if of_calendar or "date" in parts else "timedelta64[us]")


def _as_parts(table: Table, columns: Sequence[int]) -> Parts:
    """Order the columns from coarse to fine; give none unless each refines the one before."""
    kinds = {kind_of(table, column): column for column in columns}
    parts = {kind: kinds[kind] for kind in _FINER if kind in kinds}
    is_chain = all(fine in _FINER[coarse] for coarse, fine in pairwise(parts))
    return parts if is_chain and len(parts) == len(columns) > 1 and next(iter(parts)) != "months" else {}


def _are_in_range(table: Table, columns: Sequence[int]) -> bool:
    """Say whether columns add up to a time. A cell that cannot be read at all is an error."""
    try:
        return bool((parts := _as_parts(table, columns)) and len(_joined(table, parts)))
    except _OutOfRange:
        return False


def can_join(table: Table, columns: Sequence[int]) -> bool:
    with suppress(DataError):
        return _are_in_range(table, columns)
    return False


def _with_partner(table: Table, column: int) -> list[int]:
    """Give a date its clock, or a clock its date."""
    kinds = {k: kind_of(table, k) for k in range(len(table.header)) if table.is_dated(k)}
    partners = [k for k in kinds if column in kinds and kinds[k] != kinds[column]]
    if len(partners) > 1:
        partners = [k for k in partners if len(set(map(str, table.cells[k]))) > 1]
    both = [column, *partners]
    if len(both) != 2 or any(kinds[k] == "clock" and SAYS_ELAPSED.search(table.header[k]) for k in both):
        return [column]
    return both if _are_in_range(table, both) else [column]


def _calendar(table: Table, group: str | None) -> list[int]:
    """Find a year and a month, and the columns that refine them in turn."""
    wanted, found = [*table.wanted, *filter(None, [group])], dict[str, int]()
    for k, title in enumerate(table.header):
        # Single letters, and words within a title, may mean anything.
        is_plain = len(bare := split_unit(title)[0].casefold()) > 1 and bare in _SPAN_OF and bare != "doy"
        if (is_plain or table.is_dated(k)) and not any(closeness(title, name) for name in wanted):
            found.setdefault(str(kind_of(table, k)), k)
    if not {"years", "months"} <= {*found} or not can_join(table, columns := [found["years"], found["months"]]):
        return []
    if "date" in found:
        return [*columns, found["date"]]
    if "days" not in found or is_word(table.cells[found["days"]][0]):
        return columns
    columns.append(found["days"])
    for kind in "clock", "hours", "minutes", "seconds":
        columns += [found[kind]] if kind in found and _are_in_range(table, [*columns, found[kind]]) else []
    return columns


def _unasked(table: Table, time: str | None, group: str | None) -> list[int]:
    """Find the columns of the time, where the option names one at most."""
    calendar = [] if time else _calendar(table, group)
    try:
        column = time_column(table, time, group)
    except DataError:
        if not calendar:
            raise
        column = calendar[0]
    if column in calendar and kind_of(table, calendar[-1]) == "date":
        return _with_partner(table, calendar[-1])
    if column in calendar:
        if column == calendar[0] or column != min(calendar):
            return calendar
        # A day that comes first, and alone puts all rows in order, may count from the start of the study.
        both = _values(table, str(kind_of(table, column)), column), _joined(table, _as_parts(table, calendar))
        own, joined = (np.unique(times, return_inverse=True)[1] for times in both)
        if not np.array_equal(own, joined):
            return calendar
    return _with_partner(table, column)


def with_one_time(table: Table, time: str | None, group: str | None) -> tuple[Table, str | None]:
    """Join the parts of the time in one column. Give the table, and what to ask for as its time."""
    names = part_names(time)
    if len(names) > 1 and table.find(str(time)) is None:
        columns = [table.require(name, "the time") for name in names]
        if not _as_parts(table, columns):
            raise OptionError(
                f"option 'time': cannot join {' and '.join(names)}; each must refine the one before, as in "
                "year,month,day or day,hour,minute or date,clock, and numbers must have their span in their title"
            )
    elif len(columns := _unasked(table, time, group)) == 1:
        return table, table.header[columns[0]] if table.is_dated(columns[0]) and _calendar(table, group) else time
    parts = _as_parts(table, columns)
    needed = [name for name in table.wanted if name == group or name not in (time, *names)]
    dropped = [k for k in columns if not any(closeness(table.header[k], name) for name in needed)]
    kept = [k for k in range(len(table.header)) if k not in dropped]
    titles = [split_unit(table.header[k])[0] for k in parts.values()]
    title = table.header[columns[0]] if {*parts} == {"date", "clock"} and columns[0] in dropped else ",".join(titles)
    cells: Any = _joined(table, parts)
    joined = replace(
        table, header=[title, *(table.header[k] for k in kept)], cells=[cells, *(table.cells[k] for k in kept)]
    )
    return joined, title
