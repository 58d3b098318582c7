"""`loopwright export`"""

import codecs
import contextlib
import csv
import os
import re
import sqlite3
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.folders import state_folder
from controller.support.commands import ControllerPath, StateDir
from controller.support.errors import BadInput
from controller.support.outputs import Kind, Output, head, open_output, require_writable
from controller.support.system import IS_POSIX

if TYPE_CHECKING:
    from controller.station.history.database import Reader

_NUMBER = re.compile(r"-\d+(\.\d+)?(e[-+]\d+)?")
_EXPORT_START = re.compile(
    rb"time,(kind,what,text,user,way,old,new|.*,Mode\.Actual\b.*)\r?\n([-\d]{10}T[:\d]{8}\.\d{6}\+00:00,|\Z)"
)
_WHEN = "Such as 2026-03-01T08:00, in local time unless it has an offset."
From = Annotated[str | None, typer.Option("--from", metavar="TIME", help=_WHEN)]
To = Annotated[str | None, typer.Option("--to", metavar="TIME", help=_WHEN)]


def _is_export(path: Path) -> bool:
    """By its headings and the form of its first time, since a historian's table may also begin with `time`."""
    return bool(_EXPORT_START.match(head(path).removeprefix(codecs.BOM_UTF8)))


_EXPORT = Kind("an earlier export", _is_export)


def _moment(text: str | None, flag: str, absent: float) -> float:
    try:
        return datetime.fromisoformat(text).timestamp() if text else absent
    except (ValueError, OverflowError, OSError):  # Windows has no local time before 1970
        raise BadInput(f"{flag}: found {text!r}; write a time such as 2026-03-01T08:00") from None


def time_span(start: str | None, end: str | None) -> tuple[float, float]:
    span = _moment(start, "--from", 0.0), _moment(end, "--to", 2.0**33)
    if span[0] > span[1]:
        raise BadInput("--from is later than --to; swap them")
    return span


@contextlib.contextmanager
def open_history(file: Path, state_dir: Path | None, output: Output) -> Iterator["Reader"]:
    """For a command that writes `output` from it. Damage that shows while it is read becomes a plain error too."""
    from controller.station.history.database import FILE_NAME, Reader

    folder = state_dir or state_folder(file)
    if os.path.exists(folder) and not os.access(folder, os.R_OK | os.X_OK):
        raise BadInput(f"{folder}: cannot be read; run this as the controller's user, or with sudo")
    if not os.path.exists(folder / FILE_NAME):
        raise BadInput(f"{folder / FILE_NAME}: there is no history; give the --state-dir that `run` was given")
    require_writable(output, keep=[file, *folder.iterdir()])
    try:
        with Reader(folder) as reader:
            yield reader
    except sqlite3.Error as error:
        raise BadInput(
            f"{folder / FILE_NAME}: cannot be read ({error}); check that it is a Loopwright history"
        ) from None


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def export(
    file: ControllerPath,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="By default printed.")
    ] = None,
    events: Annotated[bool, typer.Option("--events", help="Alarms, modes and the audit, in place of samples.")] = False,
    start: From = None,
    end: To = None,
    state_dir: StateDir = None,
) -> None:
    """Write the history as CSV. The controller may be running."""
    from controller.station.history.database import JournalEntry

    span = time_span(start, end)
    with open_history(file, state_dir, Output("-o", output, _EXPORT)) as reader, contextlib.ExitStack() as stack:
        target = sys.stdout
        if output:
            target = stack.enter_context(open_output(output, _EXPORT, "utf-8-sig" if events else "utf-8"))
        elif not IS_POSIX:  # which would double each carriage return, and lose what its code page lacks
            sys.stdout.reconfigure(encoding="utf-8", newline="")  # type: ignore[union-attr]
        writer = csv.writer(target)
        writer.writerow(JournalEntry._fields if events else ["time", *reader.series])
        rows = reader.events(*span) if events else reader.samples_as_recorded(list(reader.series), *span)
        for seconds, *cells in rows:
            stamp = datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")
            writer.writerow([stamp, *map(_cell, cells)])
