"""A file as rows of text cells."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from controller.records.cells import has_clock, is_stamp, is_value, width
from controller.records.logs import has_pairs, has_prefixes, pairs_as_rows, prefix_as_cell, split_prefix
from controller.records.options import ReadOptions
from controller.settings.files import decode, read_bytes
from controller.support.errors import BadInput, require_known

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 100_000_000, 1_000_000, 2000
_MAX_UNPACKED_BYTES = 500_000_000
_Row = TypeVar("_Row")
_MOST_NAMES = 100  # in a log of names and values
_RUN_TOGETHER = re.compile(r"\d \d\d?(\D|$)|\d,$")
_ONE_STAMP = re.compile(r"(?:[\d./-]{8,10};)?(?:[^,;|\t:]|, )*(:\d\d)+([.,;:]\d+)?[^,;|\t]*")


class Grid(NamedTuple):
    rows: list[list[str]]
    delimiter: str  # empty for a workbook
    first_line: int = 1  # 0 if the row of headings is not in the file


@dataclass(frozen=True, eq=False)
class Frame:
    """A table in memory. It stands in for a file, and messages call it by its name."""

    name: str
    grid: Grid

    def __str__(self) -> str:
        return self.name


Origin = Path | Frame


def read_grid(path: Origin, options: ReadOptions) -> Grid:
    if isinstance(path, Frame):
        return path.grid
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadInput("is an old or a locked Excel file; save it as .xlsx without a password, or as CSV")
    if data.startswith(b"PK\x03\x04"):
        return Grid(_workbook_rows(data, options.sheet), "")
    try:
        text = decode(data, codecs.lookup(options.encoding or "cp1252").name)
    except LookupError:
        raise BadInput(f"--encoding: there is none named {options.encoding!r}; write such as cp1251") from None
    lines = text.split("\n", 1000)[:1000]
    if len(lines) == 1000:  # a header may be longer than that
        lines += text[len(text) // 2 :].split("\n", 1000)[1:1000]
    filled = [line for line in lines if line.strip()]
    if has_pairs(filled):
        return Grid(pairs_as_rows(_limited(io.StringIO(text)), _MOST_NAMES), ",", 0)
    try:
        stamped = has_prefixes(filled)
        lines = [rest for _, rest in map(split_prefix, lines)] if stamped else lines
        delimiter = max("\t;|, ", key=lambda it: _fitness(_split(lines, it)))
        if stamped:
            text = "".join(prefix_as_cell(line, delimiter) for line in io.StringIO(text))
        rows = _limited(_split(io.StringIO(text), delimiter))
        if delimiter == " ":
            _match_headings_to_cells(rows, text)
        return Grid(_with_milliseconds_joined(rows) if delimiter == ";" else rows, delimiter)
    except csv.Error as error:
        raise BadInput(f"is not a table ({error}); check its quotes, or export it again as CSV or xlsx") from None


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip().removeprefix("# ").removeprefix("% ") for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        # A spreadsheet that expects another separator saves each line as one quoted cell.
        if len(row) == 1 and delimiter != " " and delimiter in row[0] and "\n" not in row[0]:
            row = next(csv.reader(row, delimiter=delimiter, skipinitialspace=True))
        if row and row[0].startswith("# "):
            row[0] = row[0][2:]
        yield [cell[2:-1] if cell.startswith('="') else cell.strip() for cell in row]


def _match_headings_to_cells(rows: list[list[str]], text: str) -> None:
    """Between spaces, a heading of two words and a date with its clock each fall into several cells."""
    middle = rows[len(rows) // 2] if rows else []
    first = next((n for n, row in enumerate(rows) if len(row) == len(middle) and sum(map(is_value, row)) >= 2), 0)
    above = next((n for n in range(first - 1, -1, -1) if any(map(str.isalpha, "".join(rows[n])))), None)
    if above is None:
        return
    line = text.split("\n", above + 1)[above].strip().lstrip("#% ")
    words = re.findall(r"\S+(?: +[(\[][^()\[\]]*[)\]])?", line)
    clock = next((n for n in range(1, len(middle)) if has_clock(middle[n]) and is_stamp(middle[n - 1])), None)
    start = end = 0
    if clock is not None:
        has_own_heading = re.search("(?i)time|zeit|clock|hour|heure|hora", "".join(words[clock : clock + 1]))
        start = clock if has_own_heading else clock - 1
        end = clock + (2 if "".join(middle[clock + 1 : clock + 2]).upper() in ("AM", "PM") else 1)
    count = len(middle) - max(end - start - 1, 0)
    for headings in (rows[above], words, re.split(r"\s{2,}", line)):
        if len(headings) == count:
            rows[above] = headings
            break
    if count < len(middle) and (len(rows[above]) == count or re.search("(?i)time|zeit", "".join(words[start:][:1]))):
        for row in rows[first:]:
            if len(row) >= end and is_stamp(row[start]):
                row[start:end] = [" ".join(row[start:end])]


def _fitness(rows: Iterable[list[str]]) -> float:
    """How many rows fall apart into two or more clean values. One with more than a time in a cell counts half."""
    fitness, above = 0.0, list[str]()
    for row in rows:
        if sum(map(is_value, row)) >= 2 and not any(map(_run_together, row)):
            if not fitness and len(above) == len(row):  # headings that fall apart alike settle a tie
                fitness += 0.25
            fitness += 1 if all(_ONE_STAMP.fullmatch(cell) for cell in row if ":" in cell and has_clock(cell)) else 0.5
        above = row
    return fitness


def _with_milliseconds_joined(rows: list[list[str]]) -> list[list[str]]:
    """Between semicolons, `10:00:00;050` falls into two cells under one heading. No value has a leading zero."""
    middle = rows[len(rows) // 2] if rows else []
    clock = next((n for n, cell in enumerate(middle[:-1]) if re.search(r"\d:\d\d:\d\d$", cell)), None)
    if clock is None:
        return rows
    data = [row for row in rows if len(row) == len(middle) and has_clock(row[clock])]
    headings = next((row for row in rows[: rows.index(data[0])][::-1] if any(row)), [])
    if not len(headings) == width(headings) == width(middle) - 1:
        return rows
    parts = {row[clock + 1] for row in data}
    if all(re.fullmatch(r"\d{3}", part) for part in parts) and min(parts) < "100":
        for row in data:
            row[clock : clock + 2] = [f"{row[clock]};{row[clock + 1]}"]
    return rows


def _run_together(cell: str) -> bool:
    """A tag's name may hold a separator too, as `ns=2;s=Valve` does, but no value beside it."""
    pieces = re.split(r"[;\t|]", cell)
    holds_values = len(pieces) > 1 and any(not piece.strip() or is_value(piece.strip()) for piece in pieces)
    return (holds_values or bool(_RUN_TOGETHER.search(cell))) and ":" not in cell and not has_clock(cell)


def _limited(rows: Iterable[_Row]) -> list[_Row]:
    kept = list(islice(rows, MAX_ROWS + 1))
    if len(kept) > MAX_ROWS:
        raise BadInput(f"has more than the limit of {MAX_ROWS:,} rows; export a shorter span, or fewer samples")
    return kept


def as_text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        seconds = cell.total_seconds()
        return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"
    if isinstance(cell, float):
        return f"{cell:.17e}"  # in a form that no decimal mark or thousands mark can be read into
    return cell.isoformat() if isinstance(cell, date | time) else "" if cell is None else str(cell).strip()


def _workbook_rows(data: bytes, name: str | None) -> list[list[str]]:
    from openpyxl import load_workbook

    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_BYTES:
            raise BadInput(f"unpacks to more than the limit of {_MAX_UNPACKED_BYTES // 10**6} MB; export less of it")
        with warnings.catch_warnings(action="ignore"):
            sheets = {it.title: it for it in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some programs state them wrongly
            if name is None:
                filled = [title for title, it in sheets.items() if _fitness(islice(_cells(it), 200)) >= 10]
                if len(filled) > 1:
                    raise BadInput(f"has several sheets of numbers ({', '.join(filled)}); choose one with --sheet")
                name = (filled or list(sheets))[0]
            require_known(name, sheets, "sheet", "--sheet")
            return _limited(_cells(sheets[name]))
    except BadInput:
        raise
    except Exception:  # openpyxl has no one kind of error for a damaged file
        raise BadInput("is damaged, or is no Excel workbook; save it again as .xlsx or CSV") from None


def _cells(sheet: Any) -> Iterator[list[str]]:
    return ([as_text(cell) for cell in row[:MAX_COLUMNS]] for row in sheet.iter_rows(values_only=True))
