"""Matching the titles of columns to the names in a model."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache

TIME_NAMES = ("t", "time")

_SPANS = {"second", "minute", "hour", "day", "week", "month", "year", "sec", "hr", "quarter"}
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "timepoint", "elapsed", "age", "zeit", "temps", "tiempo"}
_TIME_WORDS |= _SPANS | {f"{span}s" for span in _SPANS}
_TIME_UNITS = _TIME_WORDS | {"s", "ms", "μs", "us", "ns", "min", "h", "d", "yr"}
_UNIT = re.compile(r"(.+?)(?:\s*\((?!\s*\d+\s*\))([^()]*)\)|\s*\[(?!\s*\d+\s*\])([^\[\]]*)\]|\s+/\s*(\S+))")
_INDEX = re.compile(r"(.*?[^\W\d_])[\s_]*[\[({]?\s*0*(\d+)\s*[\])}]?")


@lru_cache(maxsize=4096)
def split_unit(title: str) -> tuple[str, str | None]:
    """Split a title: `V (mV)`, `V [mV]` and `V / mV` are V in mV; `x[1]` has no unit."""
    match = _UNIT.fullmatch(title) if len(title) < 200 else None
    return (match[1].strip(), next(filter(None, match.groups()[1:]), "").strip() or None) if match else (title, None)


@lru_cache(maxsize=4096)
def _spellings(title: str, with_unit: bool) -> tuple[str, str]:
    """Spell a name without stray spaces and with one way to write an index; and the same in one case."""
    name = " ".join(unicodedata.normalize("NFKC", split_unit(title)[0] if with_unit else title).split())
    match = _INDEX.fullmatch(name) if len(name) < 200 else None
    plain = f"{match[1]}[{match[2]}]" if match else name
    return plain, plain.casefold().replace("_", " ")


def closeness(title: str, name: str) -> int:
    """Score two names: 4 if they are the same, less the more they have to be bent to match, and 0 if they do not."""
    if title == name or split_unit(title)[0] == name:
        return 3 + (title == name)
    (plain, folded), wanted = _spellings(title, True), _spellings(name, False)
    return 2 if plain == wanted[0] else int(wanted[1] in (folded, _spellings(title, False)[1]))


def matches(titles: Sequence[str], name: str, rivals: Collection[str]) -> list[int]:
    """Return the titles that match `name` best, of those that no other name matches better."""
    if name in titles:
        return [k for k, title in enumerate(titles) if title == name]
    scores = [closeness(title, name) for title in titles]
    scores = [
        score if score and all(closeness(title, rival) < score for rival in rivals if rival != name) else 0
        for title, score in zip(titles, scores)
    ]
    best = max(scores, default=0)
    return [k for k, score in enumerate(scores) if score == best > 0]


def n_named(titles: Sequence[str], names: Collection[str]) -> int:
    wanted = {_spellings(name, False)[1] for name in (*names, *TIME_NAMES)}
    return len(wanted & {_spellings(title, with_unit)[1] for title in titles for with_unit in (True, False)})


def looks_like_time(title: str) -> bool:
    """Say whether a title's first or last word, or its unit, is that of a time."""
    name, unit = split_unit(title)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).casefold())
    if (unit or "").casefold() in _TIME_UNITS or re.fullmatch(r"t(_.*|\.?\d|out|span)?", name):
        return True
    return bool(words) and not _TIME_WORDS.isdisjoint((words[0], words[-1]))
