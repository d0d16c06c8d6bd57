"""Writing files and result folders so that a failure half-way loses nothing."""

import ctypes
import glob
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from odeml.errors import OptionError, listing

PathLike = str | os.PathLike[str]

_NUMBER = re.compile(r"[-+][0-9.,]+(e[-+]\d+)?")
_MAY_BE_AN_INPUT = re.compile(
    r"model\.odeml|result\.json|(states|residuals|given-.*)\.csv|(parameters|simulations)\.[ct]sv"
)
_READY = ".odeml-ready"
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


def require_apart(outputs: Iterable[Any], inputs: Iterable[Any]) -> None:
    """Refuse to write to a file that the same command reads, or writes already. What is no path is passed over."""
    taken = {Path(path).resolve(): "reads" for path in inputs if isinstance(path, str | os.PathLike)}
    for path in (Path(path) for path in outputs if isinstance(path, str | os.PathLike)):
        if path.is_file() or not path.exists():
            same = [
                use
                for other, use in taken.items()
                if other == path.resolve() or (other.exists() and path.exists() and other.samefile(path))
            ]
            if same:
                raise OptionError(f"will not write to {path}: this command also {same[0]} it")
            taken[path.resolve()] = "writes"


def own_files(folder: Path) -> list[str] | None:
    """Return the files that odeml wrote to a result folder; None if it is no such folder."""
    try:
        record = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        return list(record["files"]) if "odeml" in record["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _is_abandoned(leftover: Path, process: int) -> bool:
    if os.name != "posix":
        return time.time() - leftover.stat().st_mtime > 3600
    try:
        os.kill(process, 0)
    except (ProcessLookupError, PermissionError) as error:
        return isinstance(error, ProcessLookupError)
    return process == os.getpid()


def _move_in(new: Path, folder: Path) -> None:
    """Move a whole result into a folder, its record last. After a kill, the next save or load ends the move."""
    earlier, written = own_files(folder) or (), own_files(new) or ()
    for name in {*earlier} & {*os.listdir(folder)} - {*written, *os.listdir(new), "result.json"}:
        (folder / name).unlink()
    for name in sorted(os.listdir(new), key=lambda name: name == "result.json"):
        (new / name).replace(folder / name)


def end_move(folder: Path) -> None:
    if (ready := folder / _READY).is_dir():
        with suppress(OSError):
            if (ready / "result.json").exists():
                _move_in(ready, folder)
            ready.rmdir()


def _clear_leftovers(folder: Path) -> None:
    """Clear what a killed save left, and put back the earlier result if it had been moved aside."""
    end_move(folder)
    for place in folder.parent, folder:
        for leftover in place.glob(f".{glob.escape(folder.name)}.*") if os.access(place, os.R_OK) else ():
            found = re.fullmatch(r"(\d{1,9})\.(new|old)", leftover.name[len(folder.name) + 2 :])
            if found and _is_abandoned(leftover, int(found[1])):
                if found[2] == "old" and not folder.exists():
                    leftover.rename(folder)
                shutil.rmtree(leftover, ignore_errors=True)


def _must_stay(folder: Path) -> bool:
    """Say whether a folder cannot be swapped for another: a mount point, or one with a shell or other files in it."""
    is_held = os.path.ismount(folder) or Path.cwd().is_relative_to(folder) or not os.access(folder.parent, os.W_OK)
    return folder.is_dir() and (is_held or bool({*os.listdir(folder)} - {*(own_files(folder) or ())}))


def check_destination(path: PathLike) -> None:
    """Refuse, before any work is done, a folder that a result may not or cannot go to."""
    folder = Path(path)
    try:
        if folder.exists() and not folder.is_dir():
            raise OptionError(f"cannot save the result in {path}: it is a file, not a folder")
        _clear_leftovers(resolved := folder.resolve())
        if folder.is_dir() and (held := {*os.listdir(folder)} - {"lost+found"}) and own_files(folder) is None:
            if resolved != Path.cwd():
                raise OptionError(f"will not save the result in {path}: it holds files and is not an odeml result")
            if taken := sorted(filter(_MAY_BE_AN_INPUT.fullmatch, held)):
                raise OptionError(
                    f"will not save the result in {path}: it holds {listing(taken)}, which a result writes too; "
                    "name a new folder, as in -o fit"
                )
        nearest = next(place for place in (resolved, *resolved.parents) if place.exists())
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
    """Yield a new folder, which takes the place of `path` once it is written.

    Files that the user added to an earlier result stay, with `yours-` before a name that is now taken.
    """
    check_destination(path)
    folder = Path(path).resolve()
    new, old = (folder.with_name(f".{folder.name}.{os.getpid()}.{role}") for role in ("new", "old"))
    if in_place := _must_stay(folder):
        new = folder / new.name
    try:
        new.mkdir(parents=True)
        yield new
        for written in new.iterdir():
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        if in_place:
            # A file of the user's may have a name that only later results use.
            for name in {*os.listdir(new)} & {*os.listdir(folder)} - {*(own_files(folder) or ())}:
                kept = next(path for k in count(1) if not (path := folder / f"{'yours-' * k}{name}").exists())
                (folder / name).rename(kept)
            _move_in(new := new.rename(folder / _READY), folder)
        elif not folder.exists():
            new.rename(folder)
        elif not _exchanged(new, folder):
            folder.rename(old)
            new.rename(folder)
            shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        if old.exists() and not folder.exists():
            old.rename(folder)
        raise OptionError(f"cannot save the result in {path}: {error.strerror or error}") from None
    finally:
        if new.name == _READY:
            end_move(folder)
        else:
            shutil.rmtree(new, ignore_errors=True)


def write_files(files: Mapping[Path, bytes], force: bool) -> None:
    """Write files for the user to work on. Without `force`, none is replaced by another."""
    if not force and (changed := [str(p) for p, content in files.items() if p.is_file() and p.read_bytes() != content]):
        raise OptionError(f"will not replace {listing(changed)}; choose another folder, or pass --force")
    for path, content in files.items():
        with writing(path) as temporary:
            temporary.write_bytes(content)
