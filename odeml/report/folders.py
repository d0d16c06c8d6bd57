"""Writing files and result folders so that a failure half-way loses nothing."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from odeml.errors import OptionError

PathLike = str | os.PathLike[str]


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` once it is written."""
    target = Path(path)
    temporary = target.with_name(f".{os.getpid()}.{target.name}")
    try:
        if target.exists() and not (target.is_file() or target.is_dir()):
            yield target  # a pipe or a device
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(target.resolve())
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise OptionError(f"cannot write {path}: {error.strerror}") from None


def write_table(frame: Any, path: PathLike) -> None:
    with writing(path) as temporary:
        frame.to_csv(temporary, index=False)


def _own_files(folder: Path) -> list[str] | None:
    """The files that odeml wrote to a result folder; None if it is no such folder."""
    try:
        record = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        return list(record["files"]) if "odeml" in record["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_destination(path: PathLike) -> None:
    """Refuse, before any work is done, a folder that a result may not or cannot go to."""
    folder = Path(path)
    try:
        if folder.exists() and not folder.is_dir():
            raise OptionError(f"cannot save the result in {path}: it is a file, not a folder")
        if folder.is_dir() and any(folder.iterdir()) and _own_files(folder) is None:
            raise OptionError(f"will not save the result in {path}: it holds files and is not an odeml result")
        nearest = next(parent for parent in folder.resolve().parents if parent.exists())
        os.rmdir(tempfile.mkdtemp(dir=nearest))
    except OSError as error:
        raise OptionError(f"cannot save the result in {path}: {error.strerror}") from None


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """Yields a new folder beside `path`, which takes its place once it is written.

    Files that the user added to an earlier result are carried over.
    """
    check_destination(path)
    folder = Path(path).resolve()
    new, old = (folder.with_name(f".{folder.name}.{os.getpid()}.{role}") for role in ("new", "old"))
    try:
        new.mkdir(parents=True)
        yield new
        if folder.exists():
            skipped = {*(_own_files(folder) or ()), *os.listdir(new)}
            shutil.copytree(
                folder,
                new,
                symlinks=True,
                dirs_exist_ok=True,
                ignore=lambda at, _: skipped if Path(at) == folder else (),
            )
            inside = Path.cwd() == folder
            folder.rename(old)
            new.rename(folder)
            if inside:
                os.chdir(folder)
            shutil.rmtree(old, ignore_errors=True)
        else:
            new.rename(folder)
    except OSError as error:
        if old.exists() and not folder.exists():
            old.rename(folder)
        raise OptionError(f"cannot save the result in {path}: {error.strerror or error}") from None
    finally:
        shutil.rmtree(new, ignore_errors=True)
