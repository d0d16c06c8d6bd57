"""Finding the table among the rows of a text or a sheet: its header, its end, and what stands around it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from odeml.data.cells import MISSING, as_title, filled_width, holds_value, is_empty, is_word, to_number
from odeml.data.names import n_named
from odeml.data.rows import Row, Rows, Run
from odeml.data.splitting import LINES_LOOKED_AT
from odeml.data.turned import turned_tables
from odeml.errors import DataError, OptionError, listing
from odeml.options.tables import TableOptions

_NO_TIME = re.compile(r"0?0:00:00")


class Cells(NamedTuple):
    """`lines` are the rows' places in the file: its lines or, if the table `is_turned`, its columns."""

    header: list[str]
    columns: list[Any]
    lines: Sequence[int] | None = None
    notes: tuple[str, ...] = ()
    is_turned: bool = False


def _header_row(rows: Rows, comments: list[Row], wanted: Collection[str]) -> Row | None:
    """Return the first row that names the most of what is wanted, and is as wide as the rows below."""
    width = Counter(filled_width(cells) for _, cells in rows[-LINES_LOOKED_AT:]).most_common(1)[0][0]
    last_line = rows[-1][0]
    best, best_score, values_since = None, (False, -1), False
    for row in sorted([*rows[:LINES_LOOKED_AT], *comments[:LINES_LOOKED_AT]], key=lambda row: row[0]):
        cells = [cell for cell in row[1] if not is_empty(cell)]
        named, n_values = n_named([str(cell).strip() for cell in cells], wanted), sum(map(holds_value, cells))
        score = filled_width(row[1]) >= width - 1 and len(cells) > 1, named
        if row[0] >= last_line or (n_values and named <= max(n_values, 1)) or (row in comments and not named):
            values_since |= bool(n_values) and row not in comments
        elif score > best_score or (score == best_score and not values_since and (named or best is None)):
            best, best_score, values_since = row, score, False
    return best


def _n_named(row: Row, wanted: Collection[str]) -> int:
    return n_named([as_title(cell) for cell in row[1]], wanted)


def _blocks(rows: Rows, wanted: Collection[str]) -> list[Rows]:
    """Split rows, the first of which is a header, wherever another header stands."""
    first = next((k for k, row in enumerate(rows) if k and any(map(holds_value, row[1]))), 0)
    key, starts = next((k for k, cell in enumerate(rows[first][1]) if holds_value(cell)), 0), [0]
    for k, (_, cells) in rows.unusual():
        if (
            k > first
            and key < len(cells)
            and is_word(cells[key])
            and k > starts[-1] + 1
            and sum(map(is_word, cells)) > 1
            and not any(map(holds_value, cells))
            and _n_named(rows[k], wanted)
        ):
            starts.append(k)
    return [rows[start:end] for start, end in pairwise([*starts, len(rows)]) if end > start + 1 or not start]


def _n_of_table(body: Rows, is_last: bool) -> int:
    """Count the rows before a footer, which a blank line sets apart, or before the title of the next table."""
    keys, end = [k for k, cell in enumerate(body[0][1]) if holds_value(cell)], len(body)
    for k in range(len(body) - 1, max(len(body) - LINES_LOOKED_AT, 0), -1) if keys else ():
        line, cells = body[k]
        valued = [j < len(cells) and holds_value(cells[j]) for j in keys]
        filled = [as_title(cell) for cell in cells if not is_empty(cell)]
        if (valued[0] and len(filled) > 1) or sum(valued) >= max(2, len(keys) - 1):
            break
        says_something = any(is_word(cell) and re.search(r"[^\W\d]{3}", cell) for cell in cells[: keys[0] + 1])
        is_apart = line > body[k - 1][0] + 1 or len(cells) == 1
        if (says_something and is_apart) or not is_last:
            end = k
    # A plate reader that was stopped early fills its table with rows that hold only the time 0:00:00.
    while end > 1 and _NO_TIME.fullmatch("".join(map(as_title, body[end - 1][1]))):
        end -= 1
    return end


def _place(line: int, rows: Rows) -> str:
    """Name a table by its line, and by a title that stands alone just above it."""
    above = [cells for _, cells in rows[rows.n_before(line - 2) : rows.n_before(line)]]
    titles = [as_title(cell)[:30] for cells in above[-1:] for cell in cells if not is_empty(cell)]
    return f"line {line} ({titles[0]})" if len(titles) == 1 else f"line {line}"


def _chosen(places: list[str], name: str, number: int | None) -> int:
    where = listing(places, 6)
    if number is None and len(places) > 1:
        raise DataError(
            f"{name} holds {len(places)} tables, which begin at {where}; choose one with --table, as in --table 1"
        )
    if number is not None and number > len(places):
        raise OptionError(f"option 'table': {name} has no table {number}, only what begins at {where}")
    return (number or 1) - 1


def _with_sampling_times(header: list[str], body: Rows) -> tuple[list[str], Rows] | None:
    """Turn an oscilloscope's sample numbers into times, where its first row gives `Start` and `Increment`."""
    titles, first = [title.lower() for title in header], body[0][1]
    if "start" not in titles or titles[(n := titles.index("start")) + 1 : n + 2] != ["increment"] or len(body) < 2:
        return None
    start, step, *_ = [*(to_number(str(cell), "point") for cell in first[n : n + 2]), None, None]
    counts = [to_number(str(cells[0]), "point") for _, cells in body[1:]]
    if start is None or step is None or not n or not is_word(first[0]) or None in counts:
        return None
    titles = ["time (s)", *(f"{title} ({unit})" if unit else title for title, unit in zip(header[1:n], first[1:]))]
    timed = ((line, [start + step * (count or 0), *cells[1:n]]) for count, (line, cells) in zip(counts, body[1:]))
    return titles, Rows(timed)


def _with_units(header: list[str], cells: list[Any]) -> list[str]:
    units = [as_title(cell).strip("()[]") for cell in cells] + [""] * len(header)
    return [
        f"{title} ({unit})" if title and unit.lower() not in MISSING else title for title, unit in zip(header, units)
    ]


def _is_like(cells: list[Any], row: list[Any]) -> bool:
    return len(cells) == len(row) and any(map(holds_value, cells))


def _has_row_numbers(header: list[str], body: Rows) -> bool:
    """Say whether each row begins with its number, which R writes without a title."""
    if set(body.widths()) != {len(header) + 1}:
        return False
    return all(cell == str(k) for k, cell in enumerate(body.columns(1)[0], 1))


def _columns(header: list[str], body: Rows, name: str) -> Cells:
    n = filled_width(header)
    usual = body.widths().most_common(1)[0][0]

    def must_end_empty(width: int) -> bool:
        return width > n and (width != usual or usual > len(header))

    def is_ragged(run: Run) -> bool:
        return run.width < n or (must_end_empty(run.width) and run.is_filled_beyond(n))

    for _, (line, cells) in body.unusual(is_ragged):
        is_too_long = must_end_empty(len(cells)) and filled_width(cells) > n
        if len(cells) < n or is_too_long:
            hint = "; with commas between the cells, a decimal comma needs quotes" * is_too_long
            raise DataError(
                f"{name}, line {line}: found {max(filled_width(cells), min(len(cells), n))} cells, "
                f"but the header has {n}{hint}"
            )
    # Columns without a title may be replicates under a merged one.
    width = max(n, *(filled_width(cells) for _, cells in body[:LINES_LOOKED_AT]))
    return Cells(header[:width], body.columns(width), body.lines())


def table_in(rows: Rows, comments: list[Row], name: str, wanted: Collection[str], options: TableOptions) -> Cells:
    """Find the table among the rows. The option `columns` names the columns, in place of any header."""
    rows = rows.without_empty()
    titles = options.columns
    if not rows:
        raise DataError(f"{name}: the table has no rows")
    found = _header_row(rows, comments, wanted)
    n_titled = _n_named(found, wanted) if found else 0
    if titles is None and (turned := turned_tables(rows, wanted, n_titled, options.series is not None)):
        line, header, columns, places = turned[_chosen([f"line {table[0]}" for table in turned], name, options.table)]
        return Cells(header, columns, places, (f"the time runs along line {line} of {name}",), True)
    if found is None and titles is None:
        if not any(holds_value(cell) for _, cells in rows[-LINES_LOOKED_AT:] for cell in cells):
            raise DataError(f"{name}: the table has no rows of numbers")
        raise DataError(f"{name}: the table has no header; name its columns in a first line, or with --columns t,x,...")
    found = found or (0, [])
    blocks = _blocks(Rows([found, *rows[rows.n_before(found[0] + 1) :].parts]), wanted)
    fitting = [block for block in blocks if _n_named(block[0], wanted) >= n_titled]
    block = fitting[_chosen([_place(block[0][0] or 1, rows) for block in fitting], name, options.table)]
    header, body, notes = list(titles or map(as_title, block[0][1])), block[1:], []
    if sampled := _with_sampling_times(header, body):
        header, body = sampled
        notes.append("the time is Start + Increment times the first column")
    elif not any(map(holds_value, body[0][1])) and len(body) > 1:
        header = _with_units(header, body[0][1])
        body = body[1:]
    body = body[: _n_of_table(body, is_last=block is blocks[-1])]
    if len(blocks) > 1 or body[-1][0] < rows[-1][0]:
        notes.append(f"only lines {block[0][0] or 1} to {body[-1][0]} of {name} are read")
    if passed := [line for line, cells in comments if line > block[0][0] and _is_like(cells, body[0][1])]:
        notes.append(f"lines of {name} that look like rows, but are comments: {listing(map(str, passed), 6)}")
    if not titles and _has_row_numbers(header, body):
        header.insert(0, "")
    return _columns(header, body, name)._replace(notes=tuple(notes))
