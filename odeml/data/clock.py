"""Dates and clock times as seconds."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.cells import MISSING
from odeml.errors import DataError
from odeml.options.tables import SECONDS_IN

SMALL_HOURS = 6 * SECONDS_IN["hours"]
_EPOCH = dt.datetime(1970, 1, 1)
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?\s*(?:([AaPp])\.?[Mm]\.?)?")
_DAYS_AND_CLOCK = re.compile(r"(\d{1,5})(?:\.| ?d(?:ays?)?,? )(\d\d?:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?)")
_SPELT_OUT = re.compile(r"(\d{1,6}) h(?: (\d\d?) min)?(?: (\d\d?) s)?")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:\.0)?")
_MINUTES_FIRST = re.compile(r"(?<![\w:])(?:mm?|min):(?:ss?|sec)\b|[(\[]min[)\]]", re.IGNORECASE)
SAYS_ELAPSED = re.compile(r"elapsed|duration|since|after\b|post\b|run ?time|relative", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:[ T,]+(.+))?")
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%b %Y", "%B %Y", "%Y %m")


def _clock_seconds(text: str, minutes_first: bool = False) -> float:
    if not (match := _CLOCK.fullmatch(text.strip())):
        raise ValueError
    first, second, third, fraction, half = match.groups()
    part = float("0." + fraction[1:]) if fraction else 0.0
    if (fraction or minutes_first) and third is None:
        return 60 * int(first) + int(second) + part
    hours = int(first) % 12 + 12 * (half in "Pp") if half else int(first)
    return 3600 * hours + 60 * int(second) + int(third or 0) + part


def _are_minutes_first(title: str, cells: Sequence[Any]) -> bool:
    """Tell m:ss from h:mm by the title, or by the order of a column that goes on from 55:00 to 1:00:00."""
    if _MINUTES_FIRST.search(title):
        return True
    texts = [cell for cell in cells if isinstance(cell, str) and _CLOCK.fullmatch(cell.strip())]
    if len({text.count(":") for text in texts}) < 2:
        return False
    as_hours, as_minutes = (np.diff([_clock_seconds(text, way) for text in texts]) < 0 for way in (False, True))
    return bool(as_minutes.sum() < as_hours.sum())


def _since_epoch(moment: dt.datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or dt.timedelta())).total_seconds()


def _seconds(cell: Any, order: str, minutes_first: bool) -> float:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(
            (cell - np.datetime64(0, "s") if isinstance(cell, np.datetime64) else cell) / np.timedelta64(1, "s")
        )
    if isinstance(cell, dt.timedelta):
        return cell.total_seconds()
    if (text := str(cell).strip()).lower() in MISSING:
        return np.nan
    if _CLOCK.fullmatch(text):
        return _clock_seconds(text, minutes_first)
    if match := _DAYS_AND_CLOCK.fullmatch(text):
        return SECONDS_IN["days"] * int(match[1]) + _clock_seconds(match[2])
    if match := _SPELT_OUT.fullmatch(text):
        return sum(int(part or 0) * size for part, size in zip(match.groups(), (3600.0, 60, 1)))
    if match := _COMPACT_DATE.fullmatch(text):
        return _since_epoch(dt.datetime(int(match[1]), int(match[2]), int(match[3])))
    if re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d\S*$", text):
        return _since_epoch(dt.datetime.fromisoformat(text))
    if match := _NUMERIC_DATE.fullmatch(text):
        a, b, c = int(match[1]), int(match[3]), int(match[4])
        year = c + (2000 if c < 69 else 1900) * (len(match[4]) <= 2)
        date = (
            dt.datetime(a, b, c) if len(match[1]) == 4 else dt.datetime(year, *((b, a) if order == "dmy" else (a, b)))
        )
        return _since_epoch(date) + (_clock_seconds(match[5]) if match[5] else 0.0)
    clock = _CLOCK.search(text)
    words = " ".join(re.split(r"[-\s,./]+", text[: clock.start() if clock else None].strip(" ,")))
    for layout in _NAMED_MONTHS:
        try:
            return _since_epoch(dt.datetime.strptime(words, layout)) + (
                _clock_seconds(text[clock.start() :]) if clock else 0.0
            )
        except ValueError:
            continue
    raise ValueError


def _is_duration(cell: Any) -> bool:
    text = str(cell).strip()
    is_typed = isinstance(cell, dt.timedelta | np.timedelta64)
    return is_typed or bool(_DAYS_AND_CLOCK.fullmatch(text) or _SPELT_OUT.fullmatch(text))


def is_clock_only(cell: Any) -> bool:
    return bool(_CLOCK.fullmatch(str(cell).strip())) or _is_duration(cell)


def is_compact_date(cell: Any) -> bool:
    return bool(_COMPACT_DATE.fullmatch(str(cell).strip()))


def are_elapsed(title: str, cells: Sequence[Any], seconds: NDArray[Any]) -> bool | None:
    """Say whether times run from a zero of their own; None if they may as well be times of day."""
    if not any(map(is_clock_only, cells[:20])) or any(str(cell).rstrip(". ")[-1:] in ("m", "M") for cell in cells[:20]):
        return False
    if SAYS_ELAPSED.search(title) or _are_minutes_first(title, cells) or any(map(_is_duration, cells)):
        return True
    # Times of day may be counted on past 24, but such a series hardly begins in the small hours.
    return bool(np.nanmax(seconds) >= SECONDS_IN["days"] and np.nanmin(seconds) < SMALL_HOURS) or None


def read_times(cells: Sequence[Any], order: str | None, place: Callable[[int], str], title: str = "") -> NDArray[Any]:
    """Convert times to seconds since 1970, or since midnight for clock times alone."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return (cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells) / np.timedelta64(1, "s")
    readings, furthest, minutes_first = [], 0, _are_minutes_first(title, cells)
    dotted = any((match := _NUMERIC_DATE.fullmatch(str(cell).strip())) and match[2] == "." for cell in cells[:20])
    for candidate in [order] if order else ["dmy"] if dotted else ["dmy", "mdy"]:
        seconds: list[float] = []
        try:
            seconds.extend(_seconds(cell, candidate, minutes_first) for cell in cells)
            readings.append(np.array(seconds))
        except (ValueError, OverflowError):
            furthest = max(furthest, len(seconds))
    if not readings:
        raise DataError(
            f"{place(furthest)}: expected a date or a clock time like the others, found {str(cells[furthest])[:40]!r}"
        )
    if not np.array_equal(readings[0], readings[-1], equal_nan=True):
        row = int(np.argmax((readings[0] != readings[1]) & ~np.isnan(readings[0])))
        raise DataError(
            f"{place(row)}: {str(cells[row])!r} may have the day or the month first; "
            "say which with --date-order dmy or mdy"
        )
    kinds = {is_clock_only(cell): row for row, cell in enumerate(cells) if not np.isnan(readings[0][row])}
    if len(kinds) > 1:
        raise DataError(f"{place(max(kinds.values()))}: this column mixes dates with clock times that have no date")
    return readings[0]


def suitable_unit(seconds: NDArray[Any]) -> str:
    """Return the largest of days, hours, minutes and seconds that is no longer than the usual step."""
    steps = np.diff(np.unique(seconds))
    usual = np.median(steps) if len(steps) else np.inf
    return next((unit for unit in ("days", "hours", "minutes") if usual >= 0.95 * SECONDS_IN[unit]), "seconds")


def moment_text(seconds: float, is_date: bool) -> str:
    if not is_date:
        return str(dt.timedelta(seconds=seconds))
    try:
        return (_EPOCH + dt.timedelta(seconds=seconds)).isoformat(" ").removesuffix(" 00:00:00")
    except OverflowError:
        return "the first sample"
