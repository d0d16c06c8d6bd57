"""Many decimal numbers at once, each to the last bit what `float` makes of it."""

from itertools import compress
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# A longer cell is left to `float`. The powers of ten that its point can stand for are exact as floats.
_LONGEST = 23
_POWERS_OF_TEN = np.array([float(10**k) for k in range(_LONGEST)])
# These make `float` refuse what it takes beyond plain decimals: `1_000`, `nan`, `inf`, and the other decimal mark.
_FOR_FLOAT = {"point": bytes.maketrans(b"_nN", b"???"), "comma": bytes.maketrans(b"_nN.,", b"????.")}


def _whole_numbers(digits: NDArray[Any], is_digit: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Join the digits in each column, whose length is a multiple of 8. Say also which of the numbers fit in 62 bits."""
    digits = digits * is_digit
    shifts = 1 + np.uint8(9) * is_digit
    # Neighbours are joined in the narrowest type that holds them, which is the fastest.
    for kind in (np.uint8, np.uint16, np.uint32):
        digits = digits[::2].astype(kind) * shifts[1::2] + digits[1::2]
        shifts = shifts[::2].astype(kind) * shifts[1::2]
    whole = np.zeros(digits.shape[1], np.int64)
    roughly = np.zeros(digits.shape[1])
    for group, shift in zip(digits, shifts):
        whole = whole * shift + group
        roughly = roughly * shift + group
    fits = roughly < 2.0**62
    return whole * fits, fits


def _halves(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Split floats into two of 26 bits, whose products are exact, as Veltkamp does."""
    stretched = values * (2.0**27 + 1)
    high = stretched - (stretched - values)
    return high, values - high


def _quotients(whole: NDArray[Any], powers: NDArray[Any]) -> NDArray[Any]:
    """Divide whole numbers by floats and round only once. Give NaN where that rounding is too close to call."""
    rounded = whole.astype(float)
    quotients = rounded / powers
    if whole.max() <= 2**53:
        return quotients
    # Dekker's product: `product + error` is exactly `quotients * powers`.
    product = quotients * powers
    (a, b), (c, d) = _halves(quotients), _halves(powers)
    error = a * c - product + a * d + b * c + b * d
    remainder = rounded - product - error + (whole - rounded.astype(np.int64))
    correction = remainder / powers
    less, more = (quotients + correction * margin for margin in (1 - 1e-9, 1 + 1e-9))
    return np.where(less == more, less, np.nan)


def _short_decimals(text: bytes, starts: NDArray[Any], lengths: NDArray[Any]) -> NDArray[Any]:
    """Convert the cells that are a sign, up to 18 digits and a point, and give NaN for the others."""
    width = 8 * (min(int(lengths.max()), _LONGEST) // 8 + 1)
    # A row for each place in a cell, and a column for each cell.
    characters = sliding_window_view(np.frombuffer(text + bytes(width), np.uint8), width)[starts].T.copy()
    places = np.arange(width, dtype=np.uint8)[:, None]
    characters *= places < np.minimum(lengths, _LONGEST).astype(np.uint8)
    digits = characters - np.uint8(ord("0"))
    is_digit = digits < 10
    is_point = characters == ord(".")
    is_negative = characters[0] == ord("-")
    has_sign = is_negative | (characters[0] == ord("+"))
    n_digits = is_digit.sum(axis=0, dtype=np.uint8)
    n_points = is_point.sum(axis=0, dtype=np.uint8)
    is_decimal = (n_digits + n_points + has_sign == lengths) & (n_points <= 1) & (n_digits > 0)
    n_decimals = (lengths - 1 - (is_point * places).sum(axis=0, dtype=np.uint8)) * (n_points * is_decimal)
    whole, fits = _whole_numbers(digits, is_digit)
    values = _quotients(whole, _POWERS_OF_TEN[n_decimals]) * (1.0 - 2.0 * is_negative)
    return np.where(is_decimal & fits, values, np.nan)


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
