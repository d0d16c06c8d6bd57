"""Model text: cutting it into statements, and pointing at a place in it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from odeml.errors import ModelError

KEYWORDS = ("model", "const", "param", "state", "input", "let", "next", "history", "observe", "guess")
# These open statements too, but may also be names.
LATER_WORDS = ("derive", "at", "when", "dose", "start")
MOST_ERRORS_SHOWN = 20

_LINE_ENDS = re.compile(r"\r\n?|[\x85\u2028\u2029]")
# What word processors and papers put in place of plain signs; one for one, so that columns stay the same.
_PASTED = str.maketrans("−–‐‑′’‘´ʹʼ×·⋅∙∗÷⁄\u200b\ufeff\x1a", "----''''''*****//   ")
_CURLY_QUOTES = str.maketrans("“”„", '"""')
_PARTS = re.compile(r'"[^"\n]*"|#[^\n]*|[^"#]+')
_STRUCTURE = re.compile(r'"[^"\n]*"|[()\[\]{}\n]')
_NEW_STATEMENT = re.compile(
    rf"[^\S\n]*(({'|'.join(KEYWORDS)})[^\S\n]+[\w\"]|\w+(\[[^\]\n]*\])?[^\S\n]*('|=[^=]|\{{|/ ?dt *=))"
)
_CONTINUES = tuple("+-*/^,=<>~")


def _as_code(part: re.Match[str]) -> str:
    """Blank a comment, and leave a quoted name as it is."""
    text = part[0]
    return text if text[0] == '"' else " " * len(text) if text[0] == "#" else text.translate(_PASTED)


class Mistake(Exception):
    """One error in the model, at the characters `start` to `end` of its text."""

    def __init__(self, message: str, start: int, end: int) -> None:
        super().__init__(message)
        self.message, self.start, self.end = message, start, end


@dataclass(frozen=True)
class Chunk:
    """One statement, or one line of the block named `block`."""

    text: str
    offset: int
    block: str | None


@dataclass
class Source:
    """A model's text, and the mistakes found in it so far."""

    text: str
    filename: str
    mistakes: dict[int, Mistake] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.text = _LINE_ENDS.sub("\n", self.text.removeprefix("\ufeff"))

    def line_of(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def report(self, mistake: Mistake) -> None:
        # A statement in a loop repeats its mistakes; one for each place is enough.
        self.mistakes.setdefault(mistake.start, mistake)

    def raise_if_wrong(self) -> None:
        if not self.mistakes:
            return
        ordered = [self.mistakes[start] for start in sorted(self.mistakes)]
        parts = [self._render(mistake) for mistake in ordered[:MOST_ERRORS_SHOWN]]
        if len(ordered) > MOST_ERRORS_SHOWN:
            parts.append(f"and {len(ordered) - MOST_ERRORS_SHOWN} more errors")
        raise ModelError("\n".join(parts))

    def _render(self, mistake: Mistake) -> str:
        line_start = self.text.rfind("\n", 0, mistake.start) + 1
        line = self.text[line_start:].partition("\n")[0]
        column, number = mistake.start - line_start, str(self.line_of(mistake.start))
        skipped = max(0, column - 100)
        shown = "".join(c if c.isprintable() else " " for c in line[skipped : skipped + 160])
        width = max(1, min(mistake.end - mistake.start, len(shown) - column + skipped))
        return (
            f"{self.filename}:{number}:{column + 1}: {mistake.message}\n"
            f"  {number} | {shown}\n"
            f"  {' ' * len(number)} | {' ' * (column - skipped)}{'^' * width}"
        )

    def chunks(self) -> Iterator[Chunk]:
        """Yield the statements. A line continues inside brackets or after an operator."""
        text = _PARTS.sub(_as_code, self.text.translate(_CURLY_QUOTES)) + "\n"
        start = depth = line_start = opened = 0
        block: str | None = None
        continues = False
        for match in _STRUCTURE.finditer(text):
            mark, at = match[0], match.start()
            if mark[0] == '"':
                continue
            if mark in "()[]":
                depth += 1 if mark in "([" else -1
                continue
            if mark == "\n":
                if line := text[line_start:at].strip():
                    continues = line.endswith(_CONTINUES)
                line_start = at + 1
                # Stopping at what is plainly a new statement keeps one open bracket from hiding later errors.
                if (depth > 0 or continues) and at + 1 < len(text) and not _NEW_STATEMENT.match(text, at + 1):
                    continue
            piece = text[start:at]
            if mark == "{":
                block, opened = piece.strip(), start + len(piece) - len(piece.lstrip())
                yield Chunk("", opened, block)
            elif piece.strip():
                yield Chunk(piece, start, block)
            if mark == "}":
                if block is None:
                    self.report(Mistake("found '}', but no block is open", at, at + 1))
                block = None
            start, depth, continues = at + 1, 0, False
        if block is not None:
            self.report(Mistake("this block is never closed: expected '}'", opened, opened + len(block)))
