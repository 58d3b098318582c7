"""Dates and times of day as seconds."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser

from controller.records.cells import COMPACT_STAMP
from controller.records.zones import DAY, EPOCH, HOUR
from controller.support.errors import BadInput

_CLOCK = re.compile(
    r"T?(\d+):(\d\d)(?::(\d\d)(?:(?:[:;]| (?=\d{3}\b))(\d{1,9}))?)?([.,]\d+)?\s*([AaPp]\.? ?[Mm]\b\.?)?\s*"
    r"(?:(Z|UTC|GMT)|[A-Z]{2,5}\b)?\s*(?:([-+])(\d\d?):?(\d\d)?(?: [A-Z]{2,5})?$)?"
)
_DOTTED_CLOCK = re.compile(r"(?<=\d[ _-])(\d\d?)([.-])(\d\d)\2(\d\d)(?=$|[.,]\d+(?: |$)| )")
_ZONE_NAME = re.compile(r" ?[(\[][^\d()\[\]]+[)\]]$")
_HALF_FIRST = re.compile(r"\b(AM|PM|오전|오후|午前|午後|上午|下午) ?(\d\d?:[\d:.]+)$")
_MORNING = "AM", "오전", "午前", "上午"
_WORDED_DATE = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]")
_WHOLE_DAYS = re.compile(r"(\d{1,4})(?: days?,? |\.)(?=\d\d?:\d\d:\d\d[.\d]*$)")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})")
_JOINED_DATE = re.compile(r"^(\d{1,4}([-/.])\w+\2\d{1,4}):(?=\d\d?:\d\d)")
_MONTHS = {"mär": "mar", "mrz": "mar", "mai": "may", "okt": "oct", "dez": "dec"}


class Stamp(NamedTuple):
    day: str
    seconds: float | None  # since midnight
    offset: float | None  # from UTC
    ticks: str = ""  # a fourth field of the clock


def _in_the_usual_form(cell: str) -> str:
    if compact := COMPACT_STAMP.fullmatch(cell):
        fraction = (compact[5] or "0").lstrip(".,")
        return compact.expand(rf"\1 \2:\3:\4.{fraction}\6")
    if ":" not in cell:
        return _DOTTED_CLOCK.sub(r"\1:\3:\4", cell)
    if cell[-1] in ")]":
        cell = _ZONE_NAME.sub("", cell)
    if not cell.isascii() or "M" in cell:
        cell = _WORDED_DATE.sub(r"\1-\2-\3", cell)
        cell = _HALF_FIRST.sub(lambda found: f"{found[2]} {'AM' if found[1] in _MORNING else 'PM'}", cell)
    return _JOINED_DATE.sub(r"\1 ", cell)


def read_stamp(cell: str, unit: str | None) -> Stamp:
    if days := _WHOLE_DAYS.match(cell):
        return Stamp("", int(days[1]) * DAY + (read_stamp(cell[days.end() :], unit).seconds or 0), None)
    cell = _in_the_usual_form(cell)
    clock = _CLOCK.search(cell)
    if clock is None:
        return Stamp(cell, None, None)
    day = f"{cell[: clock.start()]} {cell[clock.end() :]}".rpartition("#")[2].strip(" ,;_").rstrip("-")
    hours, minutes, seconds, ticks, fraction, half, utc, sign, offset_hours, offset_minutes = clock.groups()
    if seconds is None and not day and not half:
        if unit is None and not fraction:
            raise BadInput(f"{cell!r} could be hours or minutes; give --time-unit h (h:mm) or min (m:ss)")
        if unit != "h":
            hours, minutes, seconds = "0", hours, minutes
    hour = int(hours) % 12 + 12 * (half[0] in "Pp") if half else int(hours)
    since_midnight = hour * HOUR + int(minutes) * 60 + int(seconds or 0) + float(f"0.{(fraction or '.0')[1:]}")
    offset = 0.0 if utc else None
    if sign:
        offset = int(f"{sign}1") * (int(offset_hours) * HOUR + int(offset_minutes or 0) * 60)
    return Stamp(day, since_midnight, offset, ticks or "")


def since_midnight(stamps: Sequence[Stamp], unit: str | None) -> np.ndarray:
    """A fourth field is parts of a second, which may lack their leading zeros; or else the first is days."""
    seconds = np.array([stamp.seconds or 0.0 for stamp in stamps])
    digits = max(len(stamp.ticks) for stamp in stamps)
    if not digits:
        return seconds
    ticks = np.array([int(stamp.ticks or 0) for stamp in stamps])
    if digits <= 2 and ticks.max() < 60 and not stamps[0].day:
        if unit is None:
            raise BadInput("times of four fields could start with days or hours; give --time-unit d or --time-unit h")
        if unit == "d":
            return seconds // HOUR * DAY + seconds % HOUR * 60 + ticks
    return seconds + ticks / 10**digits


def _date(text: str, order: str) -> date:
    numeric = _NUMERIC_DATE.fullmatch(text)
    if numeric is None:
        text = re.sub(f"(?i)({'|'.join(_MONTHS)})\\w*", lambda month: _MONTHS[month[1].lower()], text)
        day_first = order == "dmy" and not text.isdecimal()
        return parser.parse(text, default=datetime(2000, 1, 1), dayfirst=day_first).date()
    fields = dict(zip("ymd" if len(numeric[1]) == 4 else order, (int(numeric[group]) for group in (1, 3, 4))))
    return date(fields["y"] + 2000 * (fields["y"] < 100), fields["m"], fields["d"])


def _reading(days: set[str], order: str) -> dict[str, float] | None:
    try:
        return {day: float((_date(day, order) - EPOCH.date()).days * DAY) for day in days}
    except (ValueError, OverflowError):
        return None


def midnights(days: Sequence[str], clocks: np.ndarray, order: str | None) -> np.ndarray:
    """The start of each day, in seconds since 1970."""
    texts = set(days)
    dotted = all(re.fullmatch(r"\d\d?\.\d\d?\.\d+", day) for day in texts)
    possible = {it: found for it in ("dmy", "mdy", "ymd") if (found := _reading(texts, it))}
    readings = [possible[it] for it in ([order] if order else ["dmy"] if dotted else ["dmy", "mdy"]) if it in possible]
    if not readings:
        example = next((day for day in sorted(texts) if not _reading({day}, order or "dmy")), min(texts))
        raise BadInput(f"dates such as {example!r:.40} cannot be read; check --date-order, or write them as 2026-03-01")
    if len({readings[0][day] - readings[-1][day] for day in texts}) > 1:
        raise BadInput(
            f"{min(texts)!r} could have the day or the month first; give --date-order dmy or --date-order mdy"
        )
    _refuse_a_torn_night(days, clocks, readings[0], possible)
    return np.array([readings[0][day] for day in days])


def _refuse_a_torn_night(
    days: Sequence[str], clocks: np.ndarray, chosen: dict[str, float], possible: dict[str, dict[str, float]]
) -> None:
    """Read in the wrong order, the step over midnight becomes a month, which would pass for a gap in the record."""
    for row in range(len(days) - 1):
        before, after = days[row], days[row + 1]
        if before == after or abs(chosen[after] - chosen[before]) < 20 * DAY:
            continue
        for order, other in possible.items():
            if abs(other[after] + clocks[row + 1] - other[before] - clocks[row]) <= 2 * HOUR:
                raise BadInput(
                    f"{before!r} and {after!r} were read as weeks apart, but the clock runs on over midnight between "
                    f"them; give --date-order {order}"
                )
