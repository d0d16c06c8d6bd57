"""Splitting text into rows of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise

from odeml.data.cells import MISSING, is_date_or_time, is_value
from odeml.data.rows import Row, Rows, Run, plain_run
from odeml.errors import DataError

LINES_LOOKED_AT, MOST_LINES_OF_A_ROW = 200, 30
# So many rows are split one by one, so that a short table does not pay for the pattern of plain lines.
FEWEST_BEFORE_BULK = 200
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)+\s*")
_NUMBERED = re.compile(r"\s*# ?\d")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\([^()]*\)|\[[^\[\]]*\]))?)')


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)] if re.search(r'["(\[]', line) else line.split()
    return (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )


def _separator(last: Sequence[str]) -> str:
    """Find the separator that makes the most values of the last lines; a title above them cannot mislead."""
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
    last = [line[:2000] for line in lines if line.strip()]
    rows = [_split(line, separator) for line in last if not _COMMENT.match(line)]
    names = {_split(line, separator)[0].strip("# ") for line in last if _NUMBERED.match(line)}
    return not any((is_value(row[0]) or row[0].strip() in names) and any(map(is_value, row[1:])) for row in rows if row)


def _is_numbered_row(line: str, separator: str) -> bool:
    return bool(_NUMBERED.match(line)) and any(map(is_value, _split(line, separator)[1:]))


def _lines_from(text: str, start: int) -> Iterator[str]:
    while start < len(text):
        end = text.index("\n", start)
        yield text[start:end]
        start = end + 1


def _record(line: str, text: str, start: int, separator: str) -> tuple[list[str], int]:
    """Return the cells that begin on the line at `start`, and how many lines they take.

    A quoted cell may hold a line break.
    """
    if separator != " " and line.count('"') % 2:
        ahead = (f"{line}\n" for line in islice(_lines_from(text, start), MOST_LINES_OF_A_ROW))
        reader = csv.reader(ahead, delimiter=separator, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            cells = next(reader)
            # Two stray quotes must not swallow the rows between them.
            inner = [line for cell in cells for line in cell.split("\n")[1:]]
            if not any(separator in line and sum(map(is_value, line.split(separator))) > 1 for line in inner):
                return [cell.replace("\n", " ") for cell in cells], reader.line_num
    return _split(line, separator), 1


def _rows_and_comments(text: str) -> tuple[Rows, list[Row], str]:
    """Split a text whose every line ends in a line feed. Give its separator too."""
    last = text.rsplit("\n", LINES_LOOKED_AT + 1)[-LINES_LOOKED_AT - 1 : -1]
    stated = re.match(r'"?sep=([\t;|,])"?\n', text)
    separator = stated[1] if stated else _separator(last)
    has_labels = _are_labels(last, separator)
    parts = list[Row | Run]()
    comments = list[Row]()
    start = stated.end() if stated else 0
    number = 2 if stated else 1
    while start < len(text):
        if len(parts) >= FEWEST_BEFORE_BULK and (plain := plain_run(text, start, number, separator, parts[-1])):
            run, start = plain
            parts.append(run)
            number = run.lines.stop
            continue
        line = text[start : text.index("\n", start)]
        n_lines = 1
        if (mark := _COMMENT.match(line)) and not (has_labels and _is_numbered_row(line, separator)):
            comments.append((number, _split(line[mark.end() :], separator)))
        elif line.strip():
            cells, n_lines = _record(line, text, start, separator)
            parts.append((number, cells))
        for _ in range(n_lines):
            start = text.index("\n", start) + 1
        number += n_lines
    return Rows(parts), comments, separator


def split_text(text: str, name: str) -> tuple[Rows, list[Row]]:
    """Return the rows, and the comment lines, one of which may be the header."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a") + "\n"
    try:
        rows, comments, separator = _rows_and_comments(text)
    except csv.Error as error:
        raise DataError(f"{name}: {error}") from None
    if separator == " " and rows:
        rows = _with_dates_rejoined(rows, comments)
        rows = _with_titles_rejoined(rows, text)
    return rows, comments


def _with_dates_rejoined(rows: Rows, comments: list[Row]) -> Rows:
    """Rejoin a date and its time, which were split at the space between them."""
    unusual = [row for _, row in rows.unusual()]
    headed = {len(cells) for _, cells in unusual + comments if not any(map(is_value, cells))}
    last = rows[-1][1]
    width = len(last)
    date = next((k for k, pair in enumerate(pairwise(last)) if all(map(is_date_or_time, pair))), None)
    if width in headed or date is None:
        return rows
    rejoined = list(rows)
    for _, cells in rejoined:
        if len(cells) == width and is_date_or_time(cells[date]):
            cells[date : date + 2] = [" ".join(cells[date : date + 2])]
    return Rows(rejoined)


def _with_titles_rejoined(rows: Rows, text: str) -> Rows:
    """Rejoin the words of titles that wider gaps set apart."""
    width = len(rows[-1][1])
    first = list(rows[:LINES_LOOKED_AT])
    lines = list(islice(_lines_from(text, 0), first[-1][0]))
    for number, cells in first:
        if len(cells) > width == len(wide := re.split(r"\s{2,}", lines[number - 1].strip())):
            cells[:] = wide
    return Rows([*first, *rows[LINES_LOOKED_AT:].parts])
