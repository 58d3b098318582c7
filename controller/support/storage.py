"""Writing a file so that a crash leaves either the old one or the new one."""

import itertools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from controller.support.errors import BadInput
from controller.support.ownership import copy_access, follow_links, inherit_owner
from controller.support.system import IS_POSIX

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL  # which follows no link


def write_atomically(path: Path, data: bytes, mode: int | None = None) -> None:
    with drafting(path, mode) as file:
        file.write(data)


def drafting(path: Path, mode: int | None = None) -> AbstractContextManager[BinaryIO]:
    """A file that is there keeps its owner and mode, and a link to it stays a link. `mode` is for a new file."""
    path = follow_links(path)
    return _replacing(path, path if path.exists() else None, 0o666 if mode is None else mode)


@contextmanager
def _replacing(path: Path, model: Path | None, mode: int = 0o666) -> Iterator[BinaryIO]:
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    try:
        with open(os.open(draft, _CREATE, 0o600 if model else mode), "wb") as file:
            if model:
                copy_access(model, file.fileno())
            else:
                inherit_owner(file.fileno(), path.parent)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    if IS_POSIX:  # Windows cannot open a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def make_file(path: Path) -> Path:
    """An empty one if there is none, for a file that is then written in place."""
    path = follow_links(path)
    with suppress(FileExistsError), open(os.open(path, _CREATE, 0o644), "wb") as file:
        inherit_owner(file.fileno(), path.parent)
    return path


def make_folder(path: Path) -> None:
    """With the folders above it, where they are missing."""
    if path.is_dir():
        return
    if not path.parent.exists():
        make_folder(path.parent)
    path.mkdir(exist_ok=True)
    if not IS_POSIX:
        return
    made = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        inherit_owner(made, path.parent)
    finally:
        os.close(made)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(f"{path}: cannot be written ({error.strerror}); check the folder and its permissions") from None


def _free_name(path: Path, label: str) -> Path:
    names = (path.with_name(f"{path.stem}.{label}-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def require_room_for_old(path: Path) -> None:
    """What `replace_keeping_old` needs, for asking before the long work."""
    with writing(path):
        for folder in path.parent, follow_links(path).parent:
            if not os.access(folder, os.W_OK):
                raise BadInput(f"{path}: cannot be written, since {folder} is read-only to you; work on a copy")


def replace_keeping_old(path: Path, text: str) -> Path | None:
    """Returns the name under which a different file that was there is kept."""
    with writing(path):
        kept = _free_name(path, "old") if path.exists() and path.read_bytes() != text.encode() else None
        if kept:
            old = follow_links(path)
            written = old.stat()
            with _replacing(kept, old) as copy:
                copy.write(old.read_bytes())
            times = written.st_atime_ns, written.st_mtime_ns
            os.utime(kept, ns=times, follow_symlinks=not IS_POSIX)  # Windows cannot set a link's own times
        write_atomically(path, text.encode())
    return kept


def set_aside(path: Path, *companions: str) -> Path:
    """Renames a damaged file, and those with these endings after its name, to a name that is free."""
    aside = _free_name(path, "damaged")
    path.rename(aside)
    for ending in companions:
        with suppress(FileNotFoundError):
            Path(f"{path}{ending}").rename(f"{aside}{ending}")
    return aside
