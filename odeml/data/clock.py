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

_EPOCH = dt.datetime(1970, 1, 1)
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?\s*(?:([AaPp])\.?[Mm]\.?)?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:[ T,]+(.+))?")
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%b %Y", "%B %Y", "%Y %m")


def _clock_seconds(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text.strip())):
        raise ValueError
    first, second, third, fraction, half = match.groups()
    part = float("0." + fraction[1:]) if fraction else 0.0
    if fraction and third is None:
        return 60 * int(first) + int(second) + part
    hours = int(first) % 12 + 12 * (half in "Pp") if half else int(first)
    return 3600 * hours + 60 * int(second) + int(third or 0) + part


def _since_epoch(moment: dt.datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or dt.timedelta())).total_seconds()


def _seconds(cell: Any, order: str) -> float:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(
            (cell - np.datetime64(0, "s") if isinstance(cell, np.datetime64) else cell) / np.timedelta64(1, "s")
        )
    if isinstance(cell, dt.timedelta):
        return cell.total_seconds()
    if (text := str(cell).strip()).lower() in MISSING:
        return np.nan
    if _CLOCK.fullmatch(text):
        return _clock_seconds(text)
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


def is_clock_only(cell: Any) -> bool:
    return bool(_CLOCK.fullmatch(str(cell).strip()))


def read_times(cells: Sequence[Any], order: str | None, place: Callable[[int], str]) -> NDArray[Any]:
    """Convert times to seconds since 1970, or since midnight for clock times alone."""
    readings, furthest = [], 0
    dotted = any((match := _NUMERIC_DATE.fullmatch(str(cell).strip())) and match[2] == "." for cell in cells[:20])
    for candidate in [order] if order else ["dmy"] if dotted else ["dmy", "mdy"]:
        seconds: list[float] = []
        try:
            seconds.extend(_seconds(cell, candidate) for cell in cells)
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


def moment_text(seconds: float) -> str:
    if 0 <= seconds < 10 * SECONDS_IN["days"]:
        return str(dt.timedelta(seconds=seconds))
    try:
        return (_EPOCH + dt.timedelta(seconds=seconds)).isoformat(" ").removesuffix(" 00:00:00")
    except OverflowError:
        return "the first sample"
