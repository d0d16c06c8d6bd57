"""The exceptions that odeml raises, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class OdemlError(Exception):
    """Bad input. The message names the cause and, where there is one, the remedy."""


class ModelError(OdemlError):
    """The model text is wrong."""


class DataError(OdemlError):
    """A table cannot be read, or does not match the model."""


class OptionError(OdemlError):
    """An option is unknown or has a wrong value."""


class NumericalError(OdemlError):
    """The equations gave NaN or overflowed."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the known name nearest to `name`, or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in sorted(known) if candidate != name}
    near = get_close_matches(name.casefold()[:60], by_folded, n=1, cutoff=0.5)
    return f"; did you mean '{by_folded[near[0]]}'?" if near else ""


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names with commas, cutting a long list short."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest or "none"
