"""A time that is spread over several columns: a date and a clock, a year, a month and a day, or a day and an hour."""

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.cells import is_word
from odeml.data.clock import is_clock_only
from odeml.data.names import closeness, split_unit
from odeml.data.tables import Table
from odeml.data.time_column import time_column
from odeml.errors import DataError, OptionError
from odeml.options.tables import SECONDS_IN

_SPELLINGS = {
    "years": "year years yr",
    "months": "month months mon mo",
    "weeks": "week weeks wk",
    "days": "day days d doy",
    "hours": "hour hours hr h",
    "minutes": "minute minutes min",
    "seconds": "second seconds sec s",
}
_SPAN_OF = {word: span for span, words in _SPELLINGS.items() for word in words.split()}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = SECONDS_IN["days"]

Parts = Mapping[str, int]  # the column of each span of time, of the "date" and of the "clock"


def _kind(table: Table, column: int) -> str | None:
    if table.is_dated(column):
        return "clock" if any(map(is_clock_only, table.cells[column][:20])) else "date"
    name, unit = split_unit(table.header[column])
    words = [unit or "", *re.findall(r"[^\W\d_]+", name[:200])]
    return next((_SPAN_OF[word] for word in map(str.casefold, words) if word in _SPAN_OF), None)


def named_parts(table: Table, time: str | None) -> list[str]:
    """Split the option `time`, if it names several columns."""
    names = [name.strip() for name in (time or "").split(",")]
    return names if time and len(names) > 1 and table.find(time) is None else []


def _asked(table: Table, names: list[str]) -> Parts:
    columns = [table.require(name, "the time") for name in names]
    parts = {kind: column for column in columns if (kind := _kind(table, column))}
    is_calendar = "years" in parts and "date" not in parts and not {"months", "weeks"} <= {*parts}
    if len(parts) < len(columns) or not (is_calendar or {"years", "months"}.isdisjoint(parts)):
        raise OptionError(
            f"option 'time': cannot join {' and '.join(names)}; each must hold dates or clock times, or have a span "
            "of its own in its title, such as year, month, week, day or hour, and a month needs a year"
        )
    return parts


def _months(table: Table, column: int) -> NDArray[Any]:
    numbers = {name: k for k, name in enumerate(_MONTHS, 1)}
    cells = [numbers.get(cell.strip()[:3].lower(), cell) if is_word(cell) else cell for cell in table.cells[column]]
    return replace(table, cells=[cells if k == column else own for k, own in enumerate(table.cells)]).numbers(column)


def _calendar(table: Table, column: int, group: int | None) -> Parts:
    """Find a year and a month, with what refines them, that the time column is one of but does not say all of."""
    free = [
        k for k, title in enumerate(table.header) if k != group and not any(closeness(title, n) for n in table.wanted)
    ]
    # Single letters, and words within a title, may mean anything.
    parts = {_SPAN_OF[t]: k for k in free if len(t := table.header[k].casefold()) > 1 and t in _SPAN_OF}
    parts = {span: k for span, k in parts.items() if span != "weeks" and not table.is_dated(k)}
    if not {"years", "months"} <= {*parts}:
        return {}
    if "days" in parts and "hours" not in parts:
        clocks = [k for k in free if _kind(table, k) == "clock"]
        parts |= {"clock": clocks[0]} if len(clocks) == 1 else {}
    years, months = table.numbers(parts["years"]), _months(table, parts["months"])
    varying = {k for k in parts.values() if len(set(map(str, table.cells[k]))) > 1}
    is_plausible = not ((years < 1000) | (years > 3000) | (months < 1) | (months > 12)).any()
    return parts if is_plausible and column in parts.values() and varying - {column} else {}


def _date_and_clock(table: Table, column: int) -> Parts:
    if not table.is_dated(column):
        return {}
    kinds = {k: _kind(table, k) for k in range(len(table.header)) if table.is_dated(k)}
    if len(partners := [k for k in kinds if kinds[k] != kinds[column]]) != 1:
        return {}
    parts = {str(kinds[k]): k for k in (column, *partners)}
    return {} if (np.nan_to_num(table.seconds(parts["date"])) % _DAY).any() else parts


def _day(year: float, month: float | None, week: float | None, day: float | None) -> dt.date:
    """Weeks are ISO's. A day counts from 1, in its month, week or year."""
    if any(part % 1 for part in (year, month, week, day) if part is not None) or year < 1000:
        raise ValueError
    number = 1 if day is None else int(day)
    if month is not None:
        return dt.date(int(year), int(month), number)
    if week is not None:
        return dt.date.fromisocalendar(int(year), int(week), number)
    return dt.date(int(year), 1, 1) + dt.timedelta(number - 1)


def _days(table: Table, parts: Parts) -> NDArray[Any]:
    """Give the days of the calendar, in seconds since 1970."""
    spans = [span for span in ("years", "months", "weeks", "days") if span in parts]
    columns = {s: (_months(table, parts[s]) if s == "months" else table.numbers(parts[s])).tolist() for s in spans}
    seconds = np.full(len(table.cells[0]), np.nan)
    for row in np.flatnonzero(~np.isnan(list(columns.values())).any(axis=0)).tolist():
        own = {span: values[row] for span, values in columns.items()}
        try:
            day = _day(own["years"], own.get("months"), own.get("weeks"), own.get("days"))
        except (ValueError, OverflowError):
            found = ", ".join(f"{table.header[parts[span]]} {value:g}" for span, value in own.items())
            raise DataError(f"{table.place(row)}: {found} is no date") from None
        seconds[row] = (day - dt.date(1970, 1, 1)).days * _DAY
    return seconds


def _cells(table: Table, parts: Parts) -> Any:
    seconds: Any = 0.0
    if "years" in parts:
        seconds = _days(table, parts)
    for kind, column in parts.items():
        if kind in ("date", "clock"):
            seconds = seconds + table.seconds(column)
        elif "years" not in parts or kind in ("hours", "minutes", "seconds"):
            seconds = seconds + table.numbers(column) * SECONDS_IN[kind]
    is_dated = "years" in parts or "date" in parts
    if (wrong := (np.abs(seconds) > 1e12) | ((seconds < 0) & (not is_dated))).any():
        raise DataError(
            f"{table.place(int(wrong.argmax()))}: the columns of the time add up to no time that can be read"
        )
    if is_dated:
        return (seconds * 1e6).round().astype("datetime64[us]")
    # As clock times past 24:00, since day 1 at 8:00 may count from midnight or not.
    return ["" if np.isnan(s) else f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in seconds.round(6)]


def with_one_time(table: Table, time: str | None, group: str | None) -> tuple[Table, str | None]:
    """Join the parts of the time in one column. Give the table, and what to ask for as its time."""
    if names := named_parts(table, time):
        parts, column = _asked(table, names), table.require(names[0], "the time")
    else:
        column, grouping = time_column(table, time, group), table.find(group) if group else None
        parts = (time is None and _calendar(table, column, grouping)) or _date_and_clock(table, column)
    if not parts:
        return table, time
    needed = [name for name in table.wanted if name == group or name not in (time, *names)]
    joining = [k for k in parts.values() if not any(closeness(table.header[k], name) for name in needed)]
    kept = [k for k in range(len(table.header)) if k not in joining]
    titles = [split_unit(table.header[k])[0] for k in sorted(parts.values())]
    title = table.header[column] if {*parts} == {"date", "clock"} and column in joining else "+".join(titles)
    joined = replace(
        table,
        header=[title, *(table.header[k] for k in kept)],
        cells=[_cells(table, parts), *(table.cells[k] for k in kept)],
        notes=(*table.notes, f"the time is joined from {', '.join(map(repr, titles))}"),
    )
    return joined, title
