"""Many decimal numbers at once, each to the last bit what `float` makes of it."""

from itertools import compress
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# Whole numbers of so many digits are exact as floats, and so are these powers.
_MOST_DIGITS = 15
_POWERS_OF_TEN = np.array([float(10**k) for k in range(_MOST_DIGITS + 1)])
# These make `float` refuse what it takes beyond plain decimals: `1_000`, `nan`, `inf`, and the other decimal mark.
_FOR_FLOAT = {"point": bytes.maketrans(b"_nN", b"???"), "comma": bytes.maketrans(b"_nN.,", b"????.")}


def _short_decimals(text: bytes, starts: NDArray[Any], lengths: NDArray[Any]) -> NDArray[Any]:
    """Convert the cells that are a sign, a few digits and a point, and give NaN for all others.

    This is Clinger's fast path: the quotient of two exact floats is rounded correctly.
    """
    width = int(np.clip(lengths.max(), 1, _MOST_DIGITS + 2))
    # A row for each place in a cell, and a column for each cell.
    characters = sliding_window_view(np.frombuffer(text + bytes(width), np.uint8), width)[starts].T.copy()
    characters *= np.arange(width, dtype=np.uint8)[:, None] < lengths.clip(0, width).astype(np.uint8)
    whole = np.zeros(len(starts))
    n_digits, n_points, n_decimals = np.zeros((3, len(starts)), np.uint8)
    for character in characters:
        digit = character - np.uint8(ord("0"))
        is_digit = digit < 10
        whole *= 1 + np.uint8(9) * is_digit
        whole += digit * is_digit
        n_digits += is_digit
        n_points += character == ord(".")
        n_decimals += is_digit & (n_points > 0)
    is_negative = characters[0] == ord("-")
    has_sign = is_negative | (characters[0] == ord("+"))
    has_nothing_else = n_digits + n_points + has_sign == lengths
    is_short = has_nothing_else & (n_points <= 1) & (n_digits > 0) & (n_digits <= _MOST_DIGITS)
    values = whole / _POWERS_OF_TEN.take(n_decimals, mode="clip") * (1.0 - 2.0 * is_negative)
    return np.where(is_short, values, np.nan)


def _floats(cells: list[bytes]) -> list[float]:
    """Convert cells one by one, with NaN for those that `float` refuses."""
    numbers = list[float]()
    remaining = map(float, cells)
    while len(numbers) < len(cells):
        try:
            numbers.extend(remaining)
        except ValueError:
            numbers.append(np.nan)
    return numbers


def plain_decimals(lines: str, decimal: str) -> NDArray[Any]:
    """Convert each line of a text. It is NaN unless it is a plain decimal with that mark, and perhaps an exponent."""
    text = lines.encode("ascii", "replace").translate(_FOR_FLOAT[decimal]) + b"\n"
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    values = _short_decimals(text, starts, ends - starts)
    is_left = np.isnan(values) & (ends > starts)
    if is_left.mean() > 0.2:
        cells = list(compress(text.split(b"\n"), is_left.tolist()))
    else:
        cells = [text[start:end] for start, end in zip(starts[is_left].tolist(), ends[is_left].tolist())]
    values[is_left] = _floats(cells)
    return values
