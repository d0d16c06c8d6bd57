"""Reading foreign files so that nothing in them can run code, fetch an address, or grow without limit."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.parsers import expat

from odeml.basics.text_files import readings
from odeml.errors import ModelError

MOST_BYTES, MOST_YAML_BYTES = 50_000_000, 200_000
# The libraries recurse into what is nested.
MOST_XML_DEPTH, MOST_YAML_DEPTH = 400, 20


def extra_module(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ModelError(
            f"reading {path} needs the extra 'sbml': in odeml's folder, run pip install \".[sbml]\""
        ) from None


def content_of(path: Path, most: int = MOST_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise ModelError(f"cannot read {path}: it is no ordinary file")
        with path.open("rb") as file:
            content = file.read(most + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(content) > most:
        raise ModelError(f"{path} is larger than the limit of {most:,} bytes")
    return content


def text_of(path: Path, most: int = MOST_BYTES) -> str:
    if (text := next(readings(content_of(path, most)), None)) is None:
        raise ModelError(f"{path} is not a text file")
    return text


def xml_text(path: Path) -> str:
    """Give a well-formed document that declares no type, and so no entities, with its encoding said to be UTF-8."""
    text = re.sub(r"\A\s*<\?xml[^>\n]*\?>|\A", '<?xml version="1.0" encoding="UTF-8"?>', text_of(path), count=1)
    parser, depth = expat.ParserCreate(), 0

    def refuse_type(*_: Any) -> None:
        raise ModelError(f"{path}:{parser.CurrentLineNumber}: a DOCTYPE is not read, since it may define entities")

    def count_depth(change: int) -> None:
        nonlocal depth
        if (depth := depth + change) > MOST_XML_DEPTH:
            raise ModelError(f"{path}:{parser.CurrentLineNumber}: elements are nested more than {MOST_XML_DEPTH} deep")

    parser.StartDoctypeDeclHandler = refuse_type
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: count_depth(1), lambda _: count_depth(-1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(
            f"{path}:{error.lineno}: this is not well-formed XML: {expat.ErrorString(error.code)}"
        ) from None
    return text


def yaml_of(path: Path) -> Any:
    """Give lists, dicts and text, and nothing else."""
    yaml, text, depth = extra_module("yaml", path), text_of(path, MOST_YAML_BYTES), 0
    try:
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            is_alias, tag = isinstance(event, yaml.AliasEvent), getattr(event, "tag", None)
            if is_alias or tag or depth > MOST_YAML_DEPTH:
                what = "an alias" if is_alias else "a tag" if tag else "such deep nesting"
                raise ModelError(f"{path}:{event.start_mark.line + 1}: {what} is not read in a PEtab problem")
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        line = f":{mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
        raise ModelError(f"{path}{line}: this is not YAML: {getattr(error, 'problem', error)}") from None
