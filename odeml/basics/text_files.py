"""Text as editors and spreadsheets save it."""

import codecs
from collections.abc import Iterator
from contextlib import suppress

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western first. The bytes cannot tell these apart; the caller takes the first in which its names make sense.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp936", "mac_roman")


def readings(content: bytes) -> Iterator[str]:
    """Return the texts that the bytes could be, the likeliest first; none, if they are not text."""
    encodings = [name for mark, name in _MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in (head := content[:2000]):
        encodings = ["utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"]
    for encoding in encodings or ("utf-8", *_CODE_PAGES):
        with suppress(UnicodeError):
            if "\0" not in (text := content.decode(encoding)):
                yield text
                if encoding == "utf-8":
                    return
