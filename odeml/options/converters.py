"""Converters check one value, be it a Python keyword, the text of a flag or a line of a model."""

import math
import os
from collections.abc import Callable, Iterable
from typing import Any

from odeml.errors import listing, suggestion
from odeml.options.names import EVERY, Weights

Converter = Callable[[Any], Any]


def number_that(expected: str = "a number", accepts: Callable[[float], bool] = lambda _: True) -> Converter:
    def convert(value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not (math.isfinite(number) and accepts(number)):
            raise ValueError(f"expected {expected}, found {value!r}")
        return number

    return convert


as_finite = number_that()


def as_time(value: Any) -> float:
    """Take a finite number, or `inf` for the steady state."""
    return math.inf if str(value).strip().lower() == "inf" else as_finite(value)


as_positive = number_that("a positive number", lambda x: x > 0)

as_non_negative = number_that("a number that is not negative", lambda x: x >= 0)

as_fraction = number_that("numbers between 0 and 1, both excluded", lambda x: 0 < x < 1)


def whole_number(least: int, most: float = math.inf) -> Converter:
    expected = f"a whole number, at least {least}" + f" and at most {most:,}" * (most < math.inf)
    check = number_that(expected, lambda x: least <= x <= most and x.is_integer())
    return lambda value: int(check(value))


def one_of(*words: str) -> Converter:
    def convert(value: Any) -> str:
        if not isinstance(value, str) or value not in words:
            raise ValueError(f"expected one of {listing(words)}, found {value!r}{suggestion(str(value), words)}")
        return value

    return convert


def as_flag(value: Any) -> bool:
    if isinstance(value, bool):
        return value
    return one_of("true", "false")(value) == "true"


def as_name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"expected a name, found {value!r}")
    return value.strip()


def _items(value: Any) -> list[Any]:
    """Flatten a value, a list, or text with commas, into single items."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    if isinstance(value, Iterable):
        return [item for element in value for item in _items(element)]
    return [value]


def several(convert: Converter) -> Converter:
    def convert_all(value: Any) -> tuple[Any, ...]:
        if not (items := _items(value)):
            raise ValueError("expected at least one value, found none")
        return tuple(map(convert, items))

    return convert_all


def as_schedule(value: Any) -> tuple[float, ...] | str:
    return "segments" if _items(value) == ["segments"] else several(as_fraction)(value)


def _pairs(value: Any) -> list[tuple[Any, Any]]:
    """Split into (name, value) pairs; the name is None where an item has no `=`."""
    if hasattr(value, "items"):
        return list(value.items())
    split = [item.rsplit("=", 1) if isinstance(item, str) else [item] for item in _items(value)]
    return [(parts[0].strip(), parts[1]) if len(parts) == 2 else (None, parts[0]) for parts in split]


def as_weights(value: Any) -> Weights:
    pairs = _pairs(value)
    unnamed = [as_non_negative(number) for name, number in pairs if name is None]
    weights: Weights = {EVERY: unnamed[0]} if len(unnamed) == 1 else dict(enumerate(unnamed))
    return weights | {name: as_non_negative(number) for name, number in pairs if name is not None}


def as_assignments(value: Any) -> dict[str, float]:
    pairs = _pairs(value)
    for name, item in pairs:
        if name is None:
            raise ValueError(f"expected NAME=VALUE, found {item!r}")
    return {as_name(name): as_finite(number) for name, number in pairs}


def as_held(value: Any) -> dict[str, float | None]:
    """Read NAME=VALUE, or a bare NAME, which holds a parameter at its start."""
    pairs = [(item, None) if name is None else (name, item) for name, item in _pairs(value)]
    return {as_name(name): None if number is None else as_finite(number) for name, number in pairs}


def as_texts(value: Any) -> tuple[str, ...]:
    """Read texts whose commas stay, since they may be decimal commas."""
    return tuple(str(item).strip() for item in (value if isinstance(value, list | tuple) else [value]))


def as_ranges(value: Any) -> dict[str, tuple[float, float]]:
    found = {}
    for name, ends in _pairs(value):
        limits = [as_finite(end) for end in (ends.split(":") if isinstance(ends, str) else _items(ends))]
        if name is None or len(limits) != 2 or limits[0] >= limits[1]:
            raise ValueError(f"expected NAME=LOW:HIGH, found {ends!r}")
        found[name] = limits[0], limits[1]
    return found


def as_limits(value: Any) -> dict[str, float]:
    criterion = one_of("states", "parameters", "data", "prediction")
    return {criterion(name): as_positive(limit) for name, limit in as_assignments(value).items()}


def as_sets(value: Any) -> list[list[str]]:
    """Read text as one set of names, and a list as several."""
    return [list(several(as_name)(names)) for names in ([value] if not isinstance(value, list | tuple) else value)]


def as_table(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value
