"""Bringing a table to one shape: a column for each thing measured, and a row for each sample."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from odeml.data.names import closeness, looks_like_time, matches, split_unit
from odeml.data.tables import Table
from odeml.data.time_column import ROW_NUMBERS, time_column
from odeml.errors import DataError, OptionError, listing

SERIES = "series"  # the title of the column that tells apart the series that stood side by side

_VALUE_NAMES = ("value", "values", "val", "measurement", "reading", "result", "dv")
_NUMBERED = re.compile(r"(.+?)[ _.-]*\(?(?:replicate|rep|r|#)?[ _.]?(\d{1,2})\)?", re.IGNORECASE)
_TEMPERATURE = re.compile(r"T°|temp", re.IGNORECASE)


def widened(table: Table, names: Sequence[str], time: str | None, group: str | None) -> Table:
    """Turn long format, with a row for each value of one of `names`, into a column for each."""
    if table.options.long is None and any(table.find(name) is not None for name in names):
        return table
    keys = [time_column(table, time, group), *([table.require(group, "the group")] if group else [])]
    if (pair := _long_columns(table, names, keys)) is None:
        return table
    labels, (numbers, signs) = table.labels(pair[0]), table.limits(pair[1])
    limited = np.flatnonzero(signs != "")
    values = numbers.astype(object if len(limited) else float)
    values[limited] = [table.cells[pair[1]][row] for row in limited.tolist()]
    kept = [k for k in range(len(table.header)) if k not in pair]
    spelt = {label: _as_wanted(table, label) for label in set(labels)}
    labels = [spelt[label] for label in labels]
    # Rows are joined only if all else that the model reads in them is the same.
    keys += [k for name in table.wanted if (k := table.find(name)) in kept and k not in keys]
    moments = [table.times(keys[0])[0].astype(str), *(map(str, table.cells[k]) for k in keys[1:])]
    seen: Counter[Any] = Counter()
    rows: dict[Any, int] = {}
    columns: dict[str, dict[int, float]] = {}
    for row, key in enumerate(zip(*moments)):
        seen[key, labels[row]] += 1
        columns.setdefault(labels[row], {})[rows.setdefault((key, seen[key, labels[row]]), row)] = values[row]
    first = list(rows.values())
    cells = [[table.cells[k][row] for row in first] for k in kept]
    wide = [
        np.array([column.get(row, np.nan) for row in first], values.dtype) for column in list(columns.values())[:10_000]
    ]
    header, lines = (
        [*(table.header[k] for k in kept), *columns][: len(kept) + len(wide)],
        table.lines and [table.lines[row] for row in first],
    )
    return replace(table, header=header, cells=[*cells, *wide], lines=lines, names_of_rows=tuple(columns))  # type: ignore[list-item]


def _as_wanted(table: Table, label: str) -> str:
    """Match a name typed in a row, whose spelling may vary, to the one that is wanted."""
    bare = label.strip(".,;:*_ ")
    scores = {name: max(closeness(label, name), closeness(bare, name)) for name in table.wanted}
    best = [name for name, score in scores.items() if score == max(scores.values()) > 0]
    return best[0] if len(best) == 1 and not split_unit(label)[1] else label


def _long_columns(table: Table, names: Sequence[str], keys: list[int]) -> tuple[int, int] | None:
    if (given := table.options.long) is not None:
        if len(given) != 2 or given[0] == given[1]:
            raise OptionError("option 'long': expected two columns, that of the names and that of the values")
        return table.require(given[0], "the names"), table.require(given[1], "the values")
    others = [
        k
        for k in range(len(table.header))
        if k not in keys and not any(closeness(table.header[k], n) for n in table.wanted)
    ]
    texts = {k: list({cell.strip() for cell in table.cells[k] if isinstance(cell, str)})[:2000] for k in others}
    if not (naming := [k for k in others if any(matches(texts[k], name, ()) for name in names[:50])]):
        return None
    rest = [
        k for k in others if k not in naming and not table.is_dated(k) and not ROW_NUMBERS.fullmatch(table.header[k])
    ]
    rest = [k for k in rest if split_unit(table.header[k])[0].casefold() in _VALUE_NAMES] or rest
    if len(naming) > 1 or len(rest) != 1:
        raise DataError(
            f"{table.name} seems to be in long format; "
            "name the column of the names and that of the values with --long NAME,VALUE"
        )
    return naming[0], rest[0]


def _stacked(table: Table, sets: Mapping[str, list[int]], rows: Any, which: Any) -> Table:
    """Make each set of columns one, with the set's title. New row k is row `rows[k]`, of the columns `which[k]`."""
    header, cells, members = [], [], {k for columns in sets.values() for k in columns}
    for k, (title, column) in enumerate(zip(table.header, table.cells)):
        if k not in members:
            header.append(title)
            cells.append(column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows])
    for title, columns in sets.items():
        header.append(title)
        cells.append([table.cells[columns[j]][row] if j < len(columns) else "" for row, j in zip(rows, which)])
    lines = table.lines and [table.lines[row] for row in rows]
    return replace(table, header=header, cells=cells, lines=lines)


def _titled(table: Table, name: str, columns: list[int]) -> str:
    if len(units := {unit for k in columns if (unit := table.unit(k))}) > 1:
        raise DataError(f"{table.name}: the columns of '{name}' have different units, {listing(sorted(units))}")
    return f"{name} ({units.pop()})" if units else name


def without_comment_rows(table: Table) -> Table:
    """Leave out the rows that a first column C marks with a C, as NONMEM does."""
    titles = [title.upper() for title in table.header]
    if titles[0] != "C" or {"ID", "DV", "AMT"}.isdisjoint(titles) or any(closeness("C", n) for n in table.wanted):
        return table
    marks = [str(cell).strip().upper() for cell in table.cells[0]]
    rows = [row for row, mark in enumerate(marks) if not mark.startswith("C")]
    if not any(mark == "0" or table.is_missing(mark) for mark in marks):
        return table
    kept, n_marked = _stacked(table, {}, rows, ()), len(marks) - len(rows)
    notes = [f"rows of {table.name} that are marked C, and left out: {n_marked}"] if n_marked else []
    return replace(kept, header=kept.header[1:], cells=kept.cells[1:], notes=(*table.notes, *notes))


def _is_replicate(table: Table, known: list[int], column: int) -> bool:
    """Tell an untitled replicate from an untitled standard deviation or mean."""
    try:
        *others, own = (table.limits(k)[0] for k in (*known, column))
    except DataError:
        return False
    mean, scatter = np.mean(others, axis=0), np.std(others, axis=0)
    both = ~np.isnan(mean + own)
    distance = np.abs(mean - own)[both].sum()
    return bool(0.15 * scatter[both].sum() <= distance < 0.3 * np.abs(mean)[both].sum())


def _replicates(table: Table, name: str) -> list[int]:
    titled = matches(table.header, name, table.wanted)
    if len({table.header[k] for k in titled}) > 1:
        return []
    # Beside `y` itself, only the `y.1` that pandas and R make of a repeated title is a replicate.
    numbered = {
        k: int(match[2])
        for k, title in enumerate(table.header)
        if (match := _NUMBERED.fullmatch(bare := split_unit(title)[0][:200]))
        and closeness(match[1], name)
        and (not titled or re.fullmatch(r".*\.\d+", bare))
        and not any(closeness(title, other) for other in table.wanted)
    }
    # Numbers such as 30 and 37 name conditions; and columns with a time between them have times of their own.
    found = titled + (list(numbered) if max(numbered.values(), default=0) <= len(numbered) + 1 else [])
    if found and any(map(looks_like_time, table.header[min(found) : max(found)])) and not looks_like_time(name):
        return titled[:1] if len(titled) == 1 else []
    while found and table.header[(k := found[-1] + 1) : k + 1] == [""] and _is_replicate(table, found, k):
        found.append(k)
    return found


def with_replicates_as_rows(table: Table, names: Sequence[str], dose_columns: Sequence[str]) -> Table:
    """Give replicates that stand side by side a row each. A row with a dose is not repeated."""
    if all(table.header.count(name) == 1 for name in names) and not any(not t or "." in t for t in table.header[1:]):
        return table
    found = {name: _replicates(table, name) for name in names}
    if (n := max(map(len, found.values()), default=0)) < 2:
        return table
    is_dose = np.zeros(len(table.cells[0]), bool)
    for column in (k for name in dose_columns if (k := table.find(name)) is not None):
        is_dose |= np.nan_to_num(table.numbers(column)) != 0
    rows, which = np.nonzero(~is_dose[:, None] | (np.arange(n) == 0))
    notes = [
        f"columns {listing((table.header[k] or 'untitled' for k in columns), 6)} are replicates of {name}"
        for name, columns in found.items()
        if len(columns) > 1
    ]
    sets = {_titled(table, name, columns): columns for name, columns in found.items() if columns}
    return replace(_stacked(table, sets, rows.tolist(), which.tolist()), notes=(*table.notes, *notes))


def with_series_as_groups(table: Table, names: Sequence[str], time: str | None) -> Table:
    """Put the columns that the option `series` names one below the other, as experiments of the one observable."""
    if len(names) != 1:
        raise OptionError(f"option 'series': the model observes {listing(names)}; choose one with the option 'observe'")
    columns, key = dict[int, None](), time_column(table, time)
    candidates = [k for k, title in enumerate(table.header) if title and k != key and not _TEMPERATURE.match(title)]
    for pattern in table.options.series or ():
        fits = [k for k in candidates if fnmatchcase(table.header[k].casefold(), pattern.casefold())]
        columns |= dict.fromkeys(fits or [table.require(pattern, "the series")])
    # A plate reader lists the wells that it did not read, too.
    chosen = [k for k in columns if not all(map(table.is_missing, table.cells[k]))] or list(columns)
    if (clash := table.find(names[0])) is not None and clash not in chosen:
        raise OptionError(f"option 'series': {table.name} has a column '{table.header[clash]}' as well")
    which, rows = np.divmod(np.arange(len(chosen) * (n := len(table.cells[0]))), n)
    stacked = _stacked(table, {_titled(table, names[0], chosen): chosen}, rows.tolist(), which.tolist())
    labels = [split_unit(table.header[chosen[j]])[0] for j in which]
    return replace(stacked, header=[*stacked.header, SERIES], cells=[*stacked.cells, labels])
