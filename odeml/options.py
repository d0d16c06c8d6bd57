"""The options of `fit` and `simulate`, checked in one place.

The same converters read a Python keyword, the text of a command-line flag and a line of a model's
`settings` or `simulation` block.
"""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from odeml.errors import OptionError, listing, suggestion

Converter = Callable[[Any], Any]

# A weight's key is a name, a position in a plain list of weights, or EVERY.
Weights = dict[str | int, float]
EVERY = ""

STARTS = ("auto", "data", "filter", "box", "simulate")
FILTERS = ("ukf", "ekf", "enkf")
SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "weeks": 604800.0, "years": 31557600.0}
METHODS = ("penalty", "constrained", "shooting", *FILTERS)


def _number(expected: str = "a number", accepts: Callable[[float], bool] = lambda _: True) -> Converter:
    def convert(value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not (math.isfinite(number) and accepts(number)):
            raise ValueError(f"expected {expected}, found {value!r}")
        return number

    return convert


_finite = _number()
_positive = _number("a positive number", lambda x: x > 0)
_non_negative = _number("a number that is not negative", lambda x: x >= 0)
_fraction = _number("numbers between 0 and 1, both excluded", lambda x: 0 < x < 1)


def _whole(least: int, most: float = math.inf) -> Converter:
    expected = f"a whole number, at least {least}" + f" and at most {most:,}" * (most < math.inf)
    check = _number(expected, lambda x: least <= x <= most and x.is_integer())
    return lambda value: int(check(value))


def _choice(*words: str) -> Converter:
    def convert(value: Any) -> str:
        if not isinstance(value, str) or value not in words:
            raise ValueError(f"expected one of {listing(words)}, found {value!r}{suggestion(str(value), words)}")
        return value

    return convert


def _flag(value: Any) -> bool:
    if isinstance(value, bool):
        return value
    return _choice("true", "false")(value) == "true"


def _name(value: Any) -> str:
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


def _several(convert: Converter) -> Converter:
    def convert_all(value: Any) -> tuple[Any, ...]:
        if not (items := _items(value)):
            raise ValueError("expected at least one value, found none")
        return tuple(map(convert, items))

    return convert_all


def _schedule(value: Any) -> tuple[float, ...] | str:
    return "segments" if _items(value) == ["segments"] else _several(_fraction)(value)


def _pairs(value: Any) -> list[tuple[Any, Any]]:
    """(name, value) pairs; the name is None where an item has no `=`."""
    if hasattr(value, "items"):
        return list(value.items())
    split = [item.rsplit("=", 1) if isinstance(item, str) else [item] for item in _items(value)]
    return [(parts[0].strip(), parts[1]) if len(parts) == 2 else (None, parts[0]) for parts in split]


def _weights(value: Any) -> Weights:
    pairs = _pairs(value)
    unnamed = [_non_negative(number) for name, number in pairs if name is None]
    weights: Weights = {EVERY: unnamed[0]} if len(unnamed) == 1 else dict(enumerate(unnamed))
    return weights | {name: _non_negative(number) for name, number in pairs if name is not None}


def _assignments(value: Any) -> dict[str, float]:
    pairs = _pairs(value)
    for name, item in pairs:
        if name is None:
            raise ValueError(f"expected NAME=VALUE, found {item!r}")
    return {_name(name): _finite(number) for name, number in pairs}


def _held(value: Any) -> dict[str, float | None]:
    """NAME=VALUE, or a bare NAME, which holds a parameter at its start."""
    pairs = [(item, None) if name is None else (name, item) for name, item in _pairs(value)]
    return {_name(name): None if number is None else _finite(number) for name, number in pairs}


def _texts(value: Any) -> tuple[str, ...]:
    """Commas stay, since they may be decimal commas."""
    return tuple(str(item).strip() for item in (value if isinstance(value, list | tuple) else [value]))


def _ranges(value: Any) -> dict[str, tuple[float, float]]:
    found = {}
    for name, ends in _pairs(value):
        limits = [_finite(end) for end in (ends.split(":") if isinstance(ends, str) else _items(ends))]
        if name is None or len(limits) != 2 or limits[0] >= limits[1]:
            raise ValueError(f"expected NAME=LOW:HIGH, found {ends!r}")
        found[name] = limits[0], limits[1]
    return found


def _limits(value: Any) -> dict[str, float]:
    criterion = _choice("states", "parameters", "data", "prediction")
    return {criterion(name): _positive(limit) for name, limit in _assignments(value).items()}


def _sets(value: Any) -> list[list[str]]:
    """Text is one set; a list holds several."""
    return [list(_several(_name)(names)) for names in ([value] if not isinstance(value, list | tuple) else value)]


def _table(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _option(convert: Converter, default: Any = None, *, named: bool = False, in_model: bool = True) -> Any:
    """`named` options map names to values; a model file may set those that are `in_model`."""
    metadata = {"convert": convert, "named": named, "in_model": in_model}
    return field(default_factory=dict, metadata=metadata) if named else field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Checked:
    """Fields made by `_option`."""

    @classmethod
    def describe(cls) -> dict[str, Mapping[str, Any]]:
        return {option.name: option.metadata for option in fields(cls)}

    @classmethod
    def convert(cls, name: str, value: Any) -> Any:
        known = cls.describe()
        if name not in known:
            raise OptionError(f"unknown option '{name}'{suggestion(name, known)}")
        try:
            return known[name]["convert"](value)
        except ValueError as error:
            raise OptionError(f"option '{name}': {error}") from None

    @classmethod
    def combine(cls, defaults: Mapping[str, Any], keywords: Mapping[str, Any]) -> Self:
        """Lay keywords over a model's defaults. Named values merge; a value for all replaces them."""
        values = dict(defaults)
        for name, value in keywords.items():
            if value is None and name in cls.describe():
                continue
            value = cls.convert(name, value)
            if cls.describe()[name]["named"] and all(isinstance(key, str) and key for key in value):
                value = {**values.get(name, {}), **value}
            values[name] = value
        return cls(**values)

    @classmethod
    def take(cls, keywords: dict[str, Any]) -> Self:
        """From those of the keywords that are its own, which are removed."""
        return cls.combine({}, {name: keywords.pop(name) for name in cls.describe() if name in keywords})


@dataclass(frozen=True)
class Options(Checked):
    """What `fit` and `simulate` share."""

    set: dict[str, float] = _option(_assignments, named=True)
    observe: tuple[str, ...] | None = _option(_several(_name))
    time: str | None = _option(_name)
    input: Any = _option(_table, in_model=False)
    time_unit: str | None = _option(_choice(*SECONDS_IN))
    date_order: str | None = _option(_choice("dmy", "mdy"))
    decimal: str | None = _option(_choice("point", "comma"))
    missing: tuple[str, ...] = _option(_texts, ())
    columns: tuple[str, ...] | None = _option(_several(_name))
    long: tuple[str, ...] | None = _option(_several(_name))
    sheet: str | None = _option(_name)
    encoding: str | None = _option(_name)
    dt: float | None = _option(_positive)
    seed: int = _option(_whole(0), 0)


@dataclass(frozen=True)
class FitOptions(Options):
    method: str = _option(_choice(*METHODS), "penalty")
    solver: str = _option(_choice("auto", "ipopt", "lm"), "auto")
    refine: bool = _option(_flag, True)
    start: Any = _option(_table, "auto")
    alpha: Any = _option(_schedule)
    grid: str | None = _option(_choice("even", "radau"))
    hermite: str | None = _option(_choice("model", "difference"))
    bounds: str | None = _option(_choice("soft", "hard"))
    data_weight: Weights = _option(_weights, named=True)
    model_weight: Weights = _option(_weights, named=True)
    smooth_weight: Weights = _option(_weights, named=True)
    history_weight: Weights = _option(_weights, named=True)
    segments: int = _option(_whole(1), 1)
    separate: bool = _option(_flag, False)
    nodes: int | None = _option(_whole(1))
    sweeps: int | None = _option(_whole(1))
    members: int = _option(_whole(10, 100_000), 400)
    process_noise: Weights = _option(_weights, named=True)
    starts: int = _option(_whole(1, 100_000), 1)
    scheduler: str | None = _option(_name, in_model=False)
    bound_weight: float = _option(_non_negative, 1000.0)
    fix: dict[str, float | None] = _option(_held, named=True)
    group: str | None = _option(_name)
    jobs: int | None = _option(_whole(1))
    time_limit: float | None = _option(_positive)
    max_iterations: int = _option(_whole(1), 500)


@dataclass(frozen=True)
class SimulateOptions(Options):
    until: float | None = _option(_finite)
    times: tuple[float, ...] | None = _option(_several(_finite))
    transient: float = _option(_non_negative, 0.0)
    noise: Weights = _option(_weights, named=True)
    snr: float | None = _option(_number("decibels between -300 and 300", lambda x: abs(x) <= 300))


@dataclass(frozen=True)
class CompareOptions(Checked):
    methods: tuple[str, ...] = _option(_several(_choice(*METHODS)), ("penalty", "constrained"))
    truth: Any = _option(_table)
    holdout: float | None = _option(_number("a fraction from 0 to below 1", lambda x: 0 <= x < 1))


@dataclass(frozen=True)
class StudyOptions(Checked):
    jobs: int | None = _option(_whole(1))
    scheduler: str | None = _option(_name)


@dataclass(frozen=True)
class ProfileOptions(Checked):
    parameters: tuple[str, ...] | None = _option(_several(_name))
    level: float = _option(_fraction, 0.95)


@dataclass(frozen=True)
class LandscapeOptions(Checked):
    parameters: tuple[str, ...] | None = _option(_several(_name))
    ranges: dict[str, tuple[float, float]] = _option(_ranges, named=True)
    points: int = _option(_whole(3, 1000), 15)


@dataclass(frozen=True)
class ObservabilityOptions(Checked):
    observe: list[list[str]] | None = _option(_sets)
    size: int | None = _option(_whole(1))
    delays: tuple[float, ...] | None = _option(_several(_positive))
    dimension: int | None = _option(_whole(1, 10_000))
    points: int = _option(_whole(1, 2000), 100)
    fix: tuple[str, ...] = _option(_several(_name), ())


@dataclass(frozen=True)
class BasinOptions(Checked):
    observe: list[list[str]] | None = _option(_sets)
    ways: tuple[str, ...] = _option(_several(_choice("box", "solution", "tube", "auto")), ("box",))
    trajectories: int = _option(_whole(1, 10_000), 3)
    guesses: int = _option(_whole(1, 10_000), 10)
    limits: dict[str, float] = _option(_limits, named=True)
    diagram: tuple[str, ...] | None = _option(_several(_name))
    radius: float = _option(_positive, 1.5)
    points: int = _option(_whole(3, 1000), 13)


def elements(name: str, names: Iterable[str]) -> list[str]:
    """The names that `name` stands for: itself, or every element if it is an array."""
    return [candidate for candidate in names if candidate == name or candidate.startswith(name + "[")]


def spread(option: str, weights: Weights, defaults: Mapping[str, float]) -> dict[str, float]:
    """One weight for each key of `defaults`; a weight for an element beats that for its array."""
    result = {name: weights.get(EVERY, default) for name, default in defaults.items()}
    if listed := [value for key, value in weights.items() if isinstance(key, int)]:
        if len(listed) != len(result):
            raise OptionError(
                f"option '{option}': found {len(listed)} values, expected one, or one for each of {listing(result)}"
            )
        result = dict(zip(result, listed))
    named = {key: value for key, value in weights.items() if isinstance(key, str) and key != EVERY}
    return result | assign(option, named, result)


def assign(option: str, values: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The values by full name: one given for an array holds for each element that has none of its own."""
    names, result = list(names), {}
    for name in sorted(values, key=len):
        if not (matched := elements(name, names)):
            raise OptionError(f"option '{option}': '{name}' is not one of {listing(names)}{suggestion(name, names)}")
        result.update(dict.fromkeys(matched, values[name]))
    return result
