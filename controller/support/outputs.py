"""The files that a user names for a command's results. Each may replace only an earlier file of its own kind."""

import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, TextIO

from controller.support.errors import BadInput
from controller.support.ownership import can_keep_owner, follow_links
from controller.support.storage import drafting, writing

_HEAD_BYTES = 1_000_000  # more than the headings of the widest table


class Kind(NamedTuple):
    name: str  # ends the sentence "it exists already, and is not ..."
    recognises: Callable[[Path], bool]  # by the content


class Output(NamedTuple):
    flag: str
    path: Path | None  # None if it was not asked for
    kind: Kind


def head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout stands for."""
    follow_links(path)  # raises if they go round in a circle
    while not (path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve()):
        if not path.is_symlink():
            return None
        path = path.parent / path.readlink()
    return int(path.name)


def is_stream(path: Path) -> bool:
    """Whether it passes on what is written, so that there is nothing to replace."""
    with writing(path):
        return _descriptor(path) is not None or path.is_char_device() or path.is_fifo()


def require_kind(path: Path, kind: Kind, cure: str = "choose another name") -> None:
    with writing(path):
        if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or kind.recognises(path))):
            raise BadInput(f"{path}: it exists already, and is not {kind.name}; {cure}, or move it away")


def _same(one: Path, other: Path) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def require_writable(*outputs: Output, keep: Iterable[Path] = ()) -> None:
    """Before the long work, not after it. The files in `keep` are never written over, even while they are empty."""
    taken = dict.fromkeys(keep, "one of the input files")
    for flag, path, kind in outputs:
        if path is None or is_stream(path):
            continue
        cure = f"give {flag} another name"
        for other, use in taken.items():
            if _same(path, other):
                raise BadInput(f"{path}: this is {use}; {cure}")
        target = path.resolve()
        if target.is_dir() or not (
            target.parent.is_dir() and os.access(target if target.exists() else target.parent, os.W_OK)
        ):
            raise BadInput(f"{path}: cannot be written; name a file that you may write, in a folder that exists")
        require_kind(path, kind, cure)
        taken[path] = f"also the file for {flag}"


def _can_be_swapped(path: Path) -> bool:
    """Not if it has another name or owner that it would lose, is mounted by itself, or is in a read-only folder."""
    if not path.exists():
        return True
    file = path.stat()
    is_plain = file.st_nlink == 1 and not os.path.ismount(path)
    return can_keep_owner(file) and is_plain and os.access(path.parent, os.W_OK)


@contextmanager
def _copied_when_whole(path: Path) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile() as draft:
        yield draft
        draft.seek(0)
        with path.open("wb") as file:
            shutil.copyfileobj(draft, file)


@contextmanager
def open_output(path: Path, kind: Kind, encoding: str = "utf-8") -> Iterator[TextIO]:
    """An earlier file stays as it is until the block has ended well."""
    with writing(path):
        if is_stream(path):
            descriptor = _descriptor(path)  # to open it anew would empty the file that a shell appends to
            with open(path if descriptor is None else os.dup(descriptor), "w", encoding=encoding, newline="") as stream:
                yield stream
            return
        require_kind(path, kind)  # again, since one may have come during the long work
        target = follow_links(path)
        with (drafting if _can_be_swapped(target) else _copied_when_whole)(target) as draft:
            text = io.TextIOWrapper(draft, encoding, newline="")
            yield text
            text.detach()
