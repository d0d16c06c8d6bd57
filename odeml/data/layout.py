"""Finding the table in a text or a sheet: its separator, its header, and what stands around them."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

from odeml.data.cells import MISSING, is_date_or_time, is_value
from odeml.data.names import n_named
from odeml.errors import DataError

Row = tuple[int, list[Any]]  # its line, and its cells
Cells = tuple[list[str], list[Any], list[int] | None]  # the header, the columns, and each row's line

LINES_LOOKED_AT = 200
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)+\s*")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\([^()]*\)|\[[^\[\]]*\]))?)')


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)] if re.search(r'["(\[]', line) else line.split()
    return (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _holds_value(cell: Any) -> bool:
    return is_value(cell) if isinstance(cell, str) else cell is not None


def _separator(lines: Sequence[str]) -> str:
    """Find the separator that makes the most values of the last lines; a title above them cannot mislead."""
    sample = [line for line in lines[-LINES_LOOKED_AT:] if line.strip() and not _COMMENT.match(line)]

    def share(separator: str) -> float:
        rows = [cells for line in sample if len(cells := _split(line[:2000], separator)) > 1]
        # A spreadsheet would not write a number with spaces in it where commas separate the cells.
        good = [
            [
                cell.strip().lower() in MISSING
                or (
                    is_value(cell)
                    and not (separator == "," and re.search(r"\d[\s;|]+-?\d+$", cell) and not is_date_or_time(cell))
                )
                for cell in cells
            ]
            for cells in rows
        ]
        return sum(sum(marks) / len(marks) for marks in good)

    shares = {separator: share(separator) for separator in "\t;|, "}
    # Tabs and semicolons hardly occur by chance, whereas decimal commas and spaces do.
    for separator in "\t;|":
        if shares[separator] > 0 and sum(separator in line for line in sample) > 0.6 * len(sample):
            return separator
    return "," if shares[","] >= 0.8 * shares[" "] else " "


def split_text(text: str, name: str) -> tuple[list[Row], list[Row]]:
    """Return the rows, and the comment lines, one of which may be the header."""
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    try:
        stated = re.fullmatch(r'"?sep=([\t;|,])"?', lines[0])
        separator = stated[1] if stated else _separator(lines)
        rows, comments = list[Row](), list[Row]()
        for number, line in enumerate(lines[bool(stated) :], 1 + bool(stated)):
            if mark := _COMMENT.match(line):
                comments.append((number, _split(line[mark.end() :], separator)))
            elif line.strip():
                rows.append((number, _split(line, separator)))
    except csv.Error as error:
        raise DataError(f"{name}: {error}") from None
    if separator == " " and rows:
        _rejoin(rows, comments, lines)
    return rows, comments


def _rejoin(rows: list[Row], comments: list[Row], lines: list[str]) -> None:
    """Rejoin what was split at spaces: a date with its time, and titles that wider gaps set apart."""
    headed = {len(cells) for _, cells in rows + comments if not any(map(is_value, cells))}
    last = rows[-1][1]
    if len(last) not in headed and (
        pairs := [k for k, pair in enumerate(pairwise(last)) if all(map(is_date_or_time, pair))]
    ):
        for _, cells in rows:
            if len(cells) == len(last) and is_date_or_time(cells[pairs[0]]) and cells is not last:
                cells[pairs[0] : pairs[0] + 2] = [" ".join(cells[pairs[0] : pairs[0] + 2])]
        last[pairs[0] : pairs[0] + 2] = [" ".join(last[pairs[0] : pairs[0] + 2])]
    for number, cells in rows[:LINES_LOOKED_AT]:
        if len(cells) > len(last) == len(wide := re.split(r"\s{2,}", lines[number - 1].strip())):
            cells[:] = wide


def _width(cells: Sequence[Any]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if not _is_empty(cell)), default=0)


def _header_row(rows: list[Row], comments: list[Row], wanted: Collection[str]) -> Row | None:
    """Return the first row that names the most of what is wanted, and is as wide as the rows below."""
    width = Counter(_width(cells) for _, cells in rows[-LINES_LOOKED_AT:]).most_common(1)[0][0]
    best, best_score, values_since = None, (False, -1), False
    for row in sorted(rows[:LINES_LOOKED_AT] + comments[:LINES_LOOKED_AT], key=lambda row: row[0]):
        cells = [cell for cell in row[1] if not _is_empty(cell)]
        named, n_values = n_named([str(cell).strip() for cell in cells], wanted), sum(map(_holds_value, cells))
        score = _width(row[1]) >= width - 1 and len(cells) > 1, named
        if row[0] >= rows[-1][0] or (n_values and named <= max(n_values, 1)) or (row in comments and not named):
            values_since |= bool(n_values) and row not in comments
        elif score > best_score or (score == best_score and not values_since and (named or best is None)):
            best, best_score, values_since = row, score, False
    return best


def table_in(
    rows: list[Row], comments: list[Row], name: str, wanted: Collection[str], columns: Sequence[str] | None
) -> Cells:
    """Find the table among the rows. `columns` names the columns, in place of any header."""
    rows = [row for row in rows if not all(map(_is_empty, row[1]))]
    if not rows:
        raise DataError(f"{name}: the table has no rows")
    found = _header_row(rows, comments, wanted)
    if found is None and columns is None:
        if not any(_holds_value(cell) for _, cells in rows[-LINES_LOOKED_AT:] for cell in cells):
            raise DataError(f"{name}: the table has no rows of numbers")
        raise DataError(f"{name}: the table has no header; name its columns in a first line, or with --columns t,x,...")
    header = list(columns or ("" if cell is None else str(cell).strip() for cell in found[1]))  # type: ignore[index]
    body = [row for row in rows if found is None or row[0] > found[0]]
    if not any(map(_holds_value, body[0][1])) and len(body) > 1:
        units = ["" if cell is None else str(cell).strip().strip("()[]") for cell in body.pop(0)[1]]
        header = [
            f"{title} ({unit})" if unit and unit.lower() not in MISSING else title
            for title, unit in zip(header, units + [""] * len(header))
        ]
    if not columns and all(
        len(cells) == len(header) + 1 and cells[0] == str(k) for k, (_, cells) in enumerate(body, 1)
    ):
        header.insert(0, "")  # R writes row numbers without a title
    n, usual = _width(header), Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for line, cells in body:
        if len(cells) < n or (len(cells) > n and _width(cells) > n and (len(cells) != usual or usual > len(header))):
            hint = "; with commas between the cells, a decimal comma needs quotes" * (len(cells) > n)
            raise DataError(
                f"{name}, line {line}: found {max(_width(cells), min(len(cells), n))} cells, "
                f"but the header has {n}{hint}"
            )
    return header[:n], list(zip(*(cells[:n] for _, cells in body))), [line for line, _ in body]
