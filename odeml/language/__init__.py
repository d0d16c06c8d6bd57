"""Model text to a checked, immutable Model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from odeml.basics.text_files import readings
from odeml.errors import ModelError, OptionError, listing, suggestion
from odeml.language.checker import Checker
from odeml.language.model import Model
from odeml.language.source import Source
from odeml.options.fitting import Options
from odeml.options.names import elements

MOST_CHARACTERS = 500_000

__all__ = ["Model", "configure", "load", "parse", "parse_with"]


def parse(text: str) -> Model:
    """Read a model from its text. Raises ModelError, listing every mistake found."""
    if not isinstance(text, str):
        raise ModelError(f"expected the text of a model, found {type(text).__name__}")
    return parse_with(text, "<model>", {})


def parse_with(text: str, filename: str, changed_constants: Mapping[str, float]) -> Model:
    if len(text) > MOST_CHARACTERS:
        raise ModelError(f"{filename} is longer than the limit of {MOST_CHARACTERS:,} characters; use arrays and 'for'")
    return Checker(Source(text, filename), changed_constants).check()


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from a file. Raises ModelError, listing every mistake found."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(4 * MOST_CHARACTERS + 4)
    except OSError as error:
        raise ModelError(f"cannot read the model {path}: {error.strerror}") from None
    except (TypeError, ValueError):
        raise ModelError(f"expected a model or the path of a model file, found {path!r:.60}") from None
    errors = []
    for text in readings(content):
        try:
            return parse_with(text, os.fspath(path), {})
        except ModelError as error:
            errors.append(error)
            if len(text) > 20_000:
                break
    raise errors[0] if errors else ModelError(f"{path} is not a text file; save the model as plain text")


def configure(model: Model, options: Options) -> Model:
    """Return the model with the constants of `options.set` and only the observables of `options.observe`."""
    changed = {name: value for key, value in options.set.items() for name in elements(key, model.constants)}
    if changed:
        model = parse_with(model.text, model.filename, {**model.changed_constants, **changed})
    if options.observe is None:
        return model
    for name in options.observe:
        if not elements(name, model.columns):
            raise OptionError(
                f"option 'observe': '{name}' is not an observable; the model has "
                f"{listing(model.columns)}{suggestion(name, model.columns)}"
            )
    chosen = {column for name in options.observe for column in elements(name, model.columns)}
    return replace(model, observables=tuple(o for o in model.observables if o.column in chosen))
