"""What one cell of text looks like."""

import re

UNIT = r"(?:[^\W\d_]|[%°℃℉‰])(?:[^\W\d_]|[%°/·*² ³]|(?<=m)[23]|(?<=H)2){0,11}"
SWITCHES = {
    **dict.fromkeys(("true", "on", "yes", "open", "wahr", "ein", "vrai", "verdadero", "vero"), 1.0),
    **dict.fromkeys(("false", "off", "no", "closed", "falsch", "aus", "faux", "falso"), 0.0),
}
_NUMBER = re.compile(rf"(?:[-+−] *)?[.,]?\d[\d.,．'’ \u00a0\u202f]*([eE][-+]?\d+)?(\s?{UNIT})?")
_DATE = re.compile(r"\d{1,4}([-/.])(\d\d?|[^\W\d_]{3,9})\1(\d\d?|\d{4})(?![^\W_])|\d\d? [^\W\d_]{3,9}\.? \d{4}$")
_CLOCK = re.compile(r"\d:\d\d(?!\d)|\d[ _-]\d\d?([.-])\d\d\1\d\d")
# A zone in a heading, a network card, a server's port and a PLC's address only look like clocks.
_NO_CLOCK = re.compile(
    r"^\D*(GMT|UTC) ?[-+]\d\d?:\d\d\D*$|^[\da-fA-F]{2}(:[\da-fA-F]{2}){5}$|^\d+(\.\d+){3}(:\d+)?$|^[A-Za-z_]+\d+:\d+$"
)
COMPACT_STAMP = re.compile(r"(20\d\d[01]\d[0-3]\d)[ T_-]?([0-2]\d)([0-5]\d)([0-5]\d)([.,]\d+|\d{3})?(Z?)")


def is_stamp(cell: str) -> bool:
    """Whether it looks like a date or a time of day."""
    return has_clock(cell) or bool(_DATE.match(cell) and not _NO_CLOCK.match(cell))


def has_clock(cell: str) -> bool:
    return bool((_CLOCK.search(cell) and not _NO_CLOCK.match(cell)) or COMPACT_STAMP.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether it looks like a number, with or without a unit, the state of a switch, a date or a time of day."""
    return bool(_NUMBER.fullmatch(cell)) or is_stamp(cell) or cell.lower() in SWITCHES


def width(row: list[str]) -> int:
    """Without the empty cells at its end."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def cell_at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""
