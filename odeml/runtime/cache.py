"""Keeping machine code and the parser's tables between runs, where nobody else can change them."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_CHECKSUM_SIZE = hashlib.sha256().digest_size
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


def _user() -> int | None:
    """Give None on Windows, where both of the folders lie in the user's own profile."""
    return os.getuid() if hasattr(os, "getuid") else None


def _is_private(status: os.stat_result) -> bool:
    """Say whether only this user, or the administrator, can write to a file or a folder."""
    return _user() is None or (status.st_uid in (_user(), 0) and not status.st_mode & _WRITABLE_BY_OTHERS)


def _folders() -> Iterator[Path]:
    """Yield the user's cache folder, and then one for a user who cannot write there."""
    yield user_cache_path("odeml", appauthor=False)
    with suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"odeml-{_user()}")
        # Anyone can put a link among the temporary files.
        if not spare.is_symlink():
            yield spare


def sealed(name: str, code: bytes) -> bytes:
    """Give the content of a file of code: a checksum of its name and the code, and then the code."""
    return hashlib.sha256(name.encode() + code).digest() + code


def unsealed(name: str, content: bytes) -> bytes | None:
    """Give the code in a file's content, or None if the file was damaged or renamed."""
    code = content[_CHECKSUM_SIZE:]
    return code if content == sealed(name, code) else None


def read(name: str) -> bytes | None:
    """Give the code of this name, unless it is missing or damaged, or someone else could have written it."""
    for folder in _folders():
        with suppress(OSError):
            if not _is_private(folder.stat()):
                continue
            with (folder / name).open("rb") as file:
                # The open file is asked, since a name can be made to lead elsewhere in between.
                if not _is_private(os.fstat(file.fileno())):
                    continue
                code = unsealed(name, file.read())
            if code is not None:
                return code
    return None


def writable_folders() -> Iterator[Path]:
    """Yield the private folders that this user can write to, making them if need be."""
    for folder in _folders():
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            # An earlier release made the folder by the umask, which often lets the group write.
            if status.st_uid == _user() and not _is_private(status):
                folder.chmod(stat.S_IMODE(status.st_mode) & ~_WRITABLE_BY_OTHERS)
            is_usable = _is_private(folder.stat()) and os.access(folder, os.W_OK)
        except OSError:
            continue
        if is_usable:
            yield folder


def store(name: str, code: bytes) -> None:
    """Keep code if there is a place for it. A reader sees the whole file or none."""
    for folder in writable_folders():
        with suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as drafts:
            draft = Path(drafts, name)
            draft.write_bytes(sealed(name, code))
            draft.chmod(0o644)
            draft.replace(folder / name)
            return
