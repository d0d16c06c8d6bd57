"""Splitting text into rows of cells."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from odeml.data.cells import MISSING, is_date_or_time, is_value
from odeml.errors import DataError

Row = tuple[int, list[Any]]  # its line, and its cells

LINES_LOOKED_AT, MOST_LINES_OF_A_ROW = 200, 30
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)+\s*")
_NUMBERED = re.compile(r"\s*# ?\d")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\([^()]*\)|\[[^\[\]]*\]))?)')


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)] if re.search(r'["(\[]', line) else line.split()
    return (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )


def _separator(lines: Sequence[str]) -> str:
    """Find the separator that makes the most values of the last lines; a title above them cannot mislead."""
    last = lines[-LINES_LOOKED_AT:]
    sample = [line for line in last if line.strip() and (_NUMBERED.match(line) or not _COMMENT.match(line))]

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
        has_it = [separator in line for line in sample if separator in line or not _NUMBERED.match(line)]
        if shares[separator] > 0 and sum(has_it) > 0.6 * len(has_it):
            return separator
    return "," if shares[","] >= 0.8 * shares[" "] else " "


def _are_labels(lines: Sequence[str], separator: str) -> bool:
    """Say whether `#1` names a sample. It is commented out if other rows begin with a value, or with the same name."""
    last = [line[:2000] for line in lines[-LINES_LOOKED_AT:] if line.strip()]
    rows = [_split(line, separator) for line in last if not _COMMENT.match(line)]
    names = {_split(line, separator)[0].strip("# ") for line in last if _NUMBERED.match(line)}
    return not any((is_value(row[0]) or row[0].strip() in names) and any(map(is_value, row[1:])) for row in rows if row)


def _is_numbered_row(line: str, separator: str) -> bool:
    return bool(_NUMBERED.match(line)) and any(map(is_value, _split(line, separator)[1:]))


def _record(lines: list[str], first: int, separator: str) -> tuple[list[str], int]:
    """Return the cells that begin on a line, and how many lines they take: a quoted cell may hold a line break."""
    if separator != " " and lines[first].count('"') % 2:
        ahead = (f"{line}\n" for line in lines[first : first + MOST_LINES_OF_A_ROW])
        reader = csv.reader(ahead, delimiter=separator, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            cells = next(reader)
            # Two stray quotes must not swallow the rows between them.
            inner = [line for cell in cells for line in cell.split("\n")[1:]]
            if not any(separator in line and sum(map(is_value, line.split(separator))) > 1 for line in inner):
                return [cell.replace("\n", " ") for cell in cells], reader.line_num
    return _split(lines[first], separator), 1


def split_text(text: str, name: str) -> tuple[list[Row], list[Row]]:
    """Return the rows, and the comment lines, one of which may be the header."""
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    try:
        stated = re.fullmatch(r'"?sep=([\t;|,])"?', lines[0])
        separator = stated[1] if stated else _separator(lines)
        rows, comments, k = list[Row](), list[Row](), int(bool(stated))
        has_labels = _are_labels(lines, separator)
        while k < len(lines):
            n_lines = 1
            if (mark := _COMMENT.match(lines[k])) and not (has_labels and _is_numbered_row(lines[k], separator)):
                comments.append((k + 1, _split(lines[k][mark.end() :], separator)))
            elif lines[k].strip():
                cells, n_lines = _record(lines, k, separator)
                rows.append((k + 1, cells))
            k += n_lines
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
