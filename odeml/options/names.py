"""Values that options give by name: for one thing, for an array, or for all."""

from collections.abc import Iterable, Mapping
from typing import Any

from odeml.errors import OptionError, listing, suggestion

# A weight's key is a name, a position in a plain list of weights, or EVERY.
Weights = dict[str | int, float]

EVERY = ""


def elements(name: str, names: Iterable[str]) -> list[str]:
    """Return the names that `name` stands for: itself, or every element if it is an array."""
    return [candidate for candidate in names if candidate == name or candidate.startswith(name + "[")]


def weights_by_name(option: str, weights: Weights, defaults: Mapping[str, float]) -> dict[str, float]:
    """Give one weight for each key of `defaults`; a weight for an element beats that for its array."""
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
    """Return the values by full name: one given for an array holds for each element that has none of its own."""
    names, result = list(names), {}
    for name in sorted(values, key=len):
        if not (matched := elements(name, names)):
            raise OptionError(f"option '{option}': '{name}' is not one of {listing(names)}{suggestion(name, names)}")
        result.update(dict.fromkeys(matched, values[name]))
    return result
