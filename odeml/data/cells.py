"""Numbers as they are typed, with decimal points or commas."""

import re
from collections.abc import Iterable, Sequence

MISSING = {"", "na", "nan", "n/a", "#n/a", "n.a.", "null", "none", "<na>", "nat", "-", "--", "–", "—", ".", "?"}

_TIDY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_GROUPED = r"[1-9][0-9]{0,2}([GROUP '])[0-9]{3}(?:\1[0-9]{3})*"
_PATTERN = rf"[-+]?(?:(?:[0-9]+|{_GROUPED})(?:[MARK][0-9]*)?|[MARK][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_NUMBER = {
    name: re.compile(_PATTERN.replace("MARK", mark).replace("GROUP", group))
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_PLAIN = {
    "point": str.maketrans({",": None, " ": None, "'": None, "d": "e", "D": "e"}),
    "comma": str.maketrans({",": ".", ".": None, " ": None, "'": None, "d": "e", "D": "e"}),
}
_DATE_OR_TIME = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d+:\d\d|\d{4}-\d\d$"
    r"|\d+(?:\.| ?d(?:ays?)?,? )\d\d?:\d\d|\d+ h(?: \d+ min)?(?: \d+ s)?$"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)
_LIMIT = re.compile(r"\s*([<>]=?|[≤≥])\s*([-+−]?[.,]?[0-9].*)", re.DOTALL)


def to_number(text: str, decimal: str) -> float | None:
    text = text.translate(_TIDY).strip()
    return float(text.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_date_or_time(text: str) -> bool:
    return bool(_DATE_OR_TIME.match(text.strip()))


def is_value(text: str) -> bool:
    """Say whether a cell holds a number, in either convention, or a time."""
    text = str(split_limit(text)[1]).translate(_TIDY).strip()
    return not text.endswith(",") and (
        any(pattern.fullmatch(text) for pattern in _NUMBER.values()) or is_date_or_time(text)
    )


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """Return the conventions that some cell can only be read in: `0,5` shows a comma, but `1,234` shows nothing."""
    found: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            possible = [name for name in _NUMBER if to_number(str(split_limit(cell)[1]), name) is not None]
            found.update(possible if len(possible) == 1 else ())
    return found


def split_limit(cell: object) -> tuple[str, object]:
    """Split a cell such as `<0.5` into its sign and the rest; any other has the sign ""."""
    if isinstance(cell, str) and (found := _LIMIT.fullmatch(cell)):
        return found[1].replace("≤", "<=").replace("≥", ">="), found[2]
    return "", cell


def is_empty(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def holds_value(cell: object) -> bool:
    return is_value(cell) if isinstance(cell, str) else cell is not None


def is_word(cell: object) -> bool:
    """Say whether a cell is text that is neither a value nor a gap."""
    if not isinstance(cell, str) or cell.replace(".", "", 1).isdigit():
        return False
    return cell.strip().lower() not in MISSING and not is_value(cell)


def as_title(cell: object) -> str:
    return "" if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def filled_width(cells: Sequence[object]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if not is_empty(cell)), default=0)


def filled_down(labels: Iterable[str]) -> list[str]:
    """Give each blank the label above it."""
    above = ""
    return [above := label or above for label in labels]
