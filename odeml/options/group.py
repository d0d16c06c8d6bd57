"""A group of options is a frozen dataclass, made from flat keywords. It may hold further groups."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, Self

from odeml.errors import OptionError, suggestion
from odeml.options.converters import Converter


def option(convert: Converter, default: Any = None, *, named: bool = False, in_model: bool = True) -> Any:
    """Declare an option. One that is `named` maps names to values; a model file may set one that is `in_model`."""
    metadata = {"convert": convert, "named": named, "in_model": in_model}
    return field(default_factory=dict, metadata=metadata) if named else field(default=default, metadata=metadata)


def inner(kind: type["Group"]) -> Any:
    """Declare an inner group, whose options are keywords of the outer one."""
    return field(default_factory=kind, metadata={"group": kind})


@dataclass(frozen=True)
class Group:
    """Its fields are declared by `option` and `inner`."""

    @classmethod
    @cache
    def describe(cls) -> Mapping[str, Mapping[str, Any]]:
        """Give the metadata of every keyword, those of inner groups included."""
        found: dict[str, Mapping[str, Any]] = {}
        for entry in fields(cls):
            found |= entry.metadata["group"].describe() if "group" in entry.metadata else {entry.name: entry.metadata}
        return found

    def flat(self) -> dict[str, Any]:
        """Give the value of every keyword."""
        found: dict[str, Any] = {}
        for name, value in vars(self).items():
            found |= value.flat() if isinstance(value, Group) else {name: value}
        return found

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Sort values that are already converted into their groups."""
        groups = {name: kind.of(values) for name, kind in cls._inner_groups().items()}
        return cls(**{name: values[name] for name in cls.__dataclass_fields__.keys() & values.keys()}, **groups)

    @classmethod
    @cache
    def _inner_groups(cls) -> Mapping[str, type["Group"]]:
        return {entry.name: entry.metadata["group"] for entry in fields(cls) if "group" in entry.metadata}

    def changed(self, **values: Any) -> Self:
        assert values.keys() <= self.describe().keys()
        return self.of(self.flat() | values)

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
        return cls.of(values)

    @classmethod
    def take(cls, keywords: dict[str, Any]) -> Self:
        """Make the group from those of the keywords that are its own, which are removed."""
        return cls.combine({}, {name: keywords.pop(name) for name in cls.describe() if name in keywords})
