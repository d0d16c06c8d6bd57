"""Signs that a table means something else than what was read."""

import re
from collections.abc import Collection

import numpy as np

from odeml.data.timed import TimedTable
from odeml.errors import DataError

_FEWEST_TIMES, _MOST_COLUMNS, _FAR = 3, 50, 1000
_REPLICATE = re.compile(r"rep(licate|eat)?s?\b|rep[_\d]", re.IGNORECASE)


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
                return [f"{message}; if it is a slip, correct it"] * bool(is_out_of_order or end == -1)
    return []


def pooled_subjects(timed: TimedTable, used: Collection[int | None]) -> list[str]:
    """Find an unused column whose few values each have a time series of their own."""
    table, known = timed.table, np.flatnonzero(np.isfinite(timed.times))
    times = timed.times[known]
    if len(timed.groups) > 1 or (np.diff(times) > 0).all():
        return []
    moments = np.unique(times, return_inverse=True)[1]
    for column in [k for k, title in enumerate(table.header) if title and k not in used][:_MOST_COLUMNS]:
        texts = [str(table.cells[column][row]) for row in known.tolist()]
        if not 1 < len(set(texts)) <= len(texts) / _FEWEST_TIMES or _REPLICATE.match(title := table.header[column]):
            continue
        which = np.unique(texts, return_inverse=True)[1]
        pairs = np.unique(np.column_stack([which, moments]), axis=0)
        own = np.split(pairs[:, 1], np.flatnonzero(np.diff(pairs[:, 0])) + 1)
        if min(map(len, own)) >= _FEWEST_TIMES and max(o[0] for o in own) < min(o[-1] for o in own):
            flag = f"'{title}'" if " " in title else title
            return [
                f"the {len(own)} series that the column '{title}' tells apart are fitted as one run; "
                f"if each is a run of its own, add --group {flag}"
            ]
    return []
