"""The `settings` and `simulation` blocks: reading them, and writing settings back as text."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from odeml.errors import OptionError, suggestion
from odeml.language.parser import Node
from odeml.language.scope import Context, Scope
from odeml.options.fitting import STARTS, FitOptions, Options, SimulateOptions
from odeml.options.names import EVERY

BLOCKS: dict[str, type[Options]] = {"settings": FitOptions, "simulation": SimulateOptions}

_PLAIN_NAME = re.compile(r"[^\W\d]\w*(\[\d+\])?")


@cache
def _settings_in(block: str) -> Mapping[str, Mapping[str, Any]]:
    return {name: about for name, about in BLOCKS[block].describe().items() if about["in_model"]}


def read_setting(block: str, line: Node, scope: Scope, found: dict[str, Any]) -> None:
    """Check one line of a block and add it to `found`."""
    key, target, *written = line.parts
    known = _settings_in(block)
    if key.text not in known:
        raise key.mistake(f"unknown setting '{key.text}'{suggestion(key.text, known)}")
    named = known[key.text]["named"]
    values = [_value(node, scope) for node in written]
    value: Any = values[0] if len(values) == 1 else values
    if target is not None:
        if not named:
            raise target.mistake(f"expected '=': the setting '{key.text}' applies to no single name")
        value = {scope.column(target, Context()): value}
    try:
        if key.text == "start" and value not in STARTS:
            # A model file is data; it must not make odeml open other files.
            raise OptionError(f"option 'start': expected one of {', '.join(STARTS)}, found {value!r}")
        value = BLOCKS[block].convert(key.text, value)
    except OptionError as error:
        raise written[0].mistake(str(error).replace("option", "setting", 1)) from None
    if key.text in found and (not named or found[key.text].keys() & value.keys()):
        raise key.mistake(f"the setting '{key.text}' is given twice")
    found[key.text] = {**found.get(key.text, {}), **value} if named else value


def _value(node: Node, scope: Scope) -> float | str:
    if node.kind in ("text", "reference"):
        definition = scope.definitions.get(node.parts[0].text)
        if definition is None or definition.kind != "const":
            return scope.column(node, Context())
    return scope.number(node, Context())


def settings_block(settings: Mapping[str, Any]) -> str:
    """Return the block that, in a model file, gives these settings."""
    lines = []
    for key, value in settings.items():
        if isinstance(value, Mapping):
            lines += [f"{key}{'' if name == EVERY else ' ' + _text(name)} = {_text(v)}" for name, v in value.items()]
        elif value is not None:
            lines.append(f"{key} = {_text(value)}")
    return "settings {\n" + "".join(f"  {line}\n" for line in lines) + "}"


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, str):
        return value if _PLAIN_NAME.fullmatch(value) else f'"{value}"'
    return repr(value).lower().removesuffix(".0")
