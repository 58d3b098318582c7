"""The failures that a user sees as one message instead of a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class LoopwrightError(Exception):
    """The run failed for a reason that the message gives."""

    exit_code = 1


class LinkDown(LoopwrightError):
    """There is no link to the PLC."""

    def __init__(self, why: str, retry_after: float = 0.0) -> None:
        super().__init__(why)
        self.retry_after = retry_after


class Late(LinkDown):
    """The PLC's answer may yet come."""


class BadInput(LoopwrightError):
    """A file or an argument is wrong; the message says where, and the cure."""

    exit_code = 2


class UnsuitableLaw(BadInput):
    """The file is well formed, but a law in it cannot hold this plant."""


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put the file or key in front of each line of a complaint raised inside."""
    try:
        yield
    except BadInput as error:
        raise type(error)("\n".join(f"{place}: {line}" for line in str(error).splitlines())) from None


def suggest(wrong: str, known: Iterable[str]) -> str:
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    if close := difflib.get_close_matches(wrong.lower(), by_lower_case, n=2):
        return f"did you mean {' or '.join(repr(by_lower_case[name]) for name in close)}?"
    return f"use one of: {', '.join(names[:40])}" if names else "none is defined"


def require_known(name: str, known: Iterable[str], kind: str, key: str = "") -> None:
    names = list(known)
    if name not in names:
        raise BadInput(f"{key}{': ' if key else ''}there is no {kind} '{name}'; {suggest(name, names)}")
