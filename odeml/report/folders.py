"""Writing files and result folders so that a failure half-way loses nothing."""

import ctypes
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from odeml.errors import OptionError, listing

PathLike = str | os.PathLike[str]

_NUMBER = re.compile(r"[-+][0-9.]+")
_CURRENT_FOLDER, _EXCHANGE = -100, 2


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written."""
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


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def csv_text(frame: Any) -> str:
    frame = frame.set_axis([_as_text(title) for title in frame.columns], axis=1)
    for k in (k for k, kind in enumerate(frame.dtypes) if kind.kind == "O"):
        frame.isetitem(k, frame.iloc[:, k].map(_as_text))
    return frame.to_csv(index=False, lineterminator="\n")


def write_table(frame: Any, path: PathLike) -> None:
    with writing(path) as temporary:
        temporary.write_text(csv_text(frame), encoding="utf-8")


def own_files(folder: Path) -> list[str] | None:
    """Return the files that odeml wrote to a result folder; None if it is no such folder."""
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
        if folder.is_dir() and any(folder.iterdir()) and own_files(folder) is None:
            raise OptionError(f"will not save the result in {path}: it holds files and is not an odeml result")
        nearest = next(parent for parent in folder.resolve().parents if parent.exists())
        os.rmdir(tempfile.mkdtemp(dir=nearest))
    except OSError as error:
        raise OptionError(f"cannot save the result in {path}: {error.strerror}") from None


def _exchanged(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can: then there is no moment without a whole result."""
    try:
        library, paths = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
        if hasattr(library, "renamex_np"):
            return library.renamex_np(*paths, _EXCHANGE) == 0
        return library.renameat2(_CURRENT_FOLDER, paths[0], _CURRENT_FOLDER, paths[1], _EXCHANGE) == 0
    except (AttributeError, OSError, TypeError):
        return False


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """Yield a new folder beside `path`, which takes its place once it is written.

    Files that the user added to an earlier result are carried over, with `yours-` before a name that is now taken.
    """
    check_destination(path)
    folder = Path(path).resolve()
    new, old = (folder.with_name(f".{folder.name}.{os.getpid()}.{role}") for role in ("new", "old"))
    try:
        new.mkdir(parents=True)
        yield new
        for written in new.iterdir():
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        if folder.exists():
            earlier = own_files(folder) or ()
            # A file of the user's may have a name that only later results use.
            for name in {*os.listdir(new)} & {*os.listdir(folder)} - {*earlier}:
                kept = next(path for k in count(1) if not (path := folder / f"{'yours-' * k}{name}").exists())
                (folder / name).rename(kept)
            skipped = {*earlier, *os.listdir(new)}
            shutil.copytree(
                folder,
                new,
                symlinks=True,
                dirs_exist_ok=True,
                ignore=lambda at, _: skipped if Path(at) == folder else (),
            )
            inside = Path.cwd() == folder
            if not _exchanged(new, folder):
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


def write_files(files: Mapping[Path, bytes], force: bool) -> None:
    """Write files for the user to work on. Without `force`, none is replaced by another."""
    if not force and (changed := [str(p) for p, content in files.items() if p.is_file() and p.read_bytes() != content]):
        raise OptionError(f"will not replace {listing(changed)}; choose another folder, or pass --force")
    for path, content in files.items():
        with writing(path) as temporary:
            temporary.write_bytes(content)
