"""`--from` and `--to` as seconds from a file's start."""

import math
from contextlib import suppress
from datetime import timedelta
from itertools import zip_longest

import numpy as np

from controller.records.cells import is_stamp
from controller.records.gaps import gaps_in_time, lasting, usual_intervals
from controller.records.layout import MIN_ROWS
from controller.records.options import ReadOptions
from controller.records.series import Table
from controller.records.stamps import midnights, read_stamp, since_midnight
from controller.records.zones import DAY, EPOCH
from controller.settings.fields import parse_duration
from controller.support.errors import BadInput, within


def window_names(options: ReadOptions) -> list[str]:
    return [
        " ".join(f"{flag} {text!r}" for flag, text in zip(("--from", "--to"), pair) if text is not None)
        for pair in zip_longest(options.start, options.end)
    ]


def windows(table: Table, options: ReadOptions) -> list[tuple[float, float]]:
    found: list[tuple[float, float]] = []
    for name, (start, end) in zip(window_names(options), zip_longest(options.start, options.end)):
        with within(name):
            low = -math.inf if start is None else _moment(start, table, options, None)
            high = math.inf if end is None else _moment(end, table, options, low if start else None)
            if high <= low:
                raise BadInput("it ends before it begins; the first --from goes with the first --to, and so on")
            if any(low < other_high and other_low < high for other_low, other_high in found):
                raise BadInput("it overlaps an earlier window; give each --from a --to, and no time twice")
        found.append((low, high))
    return found or [(-math.inf, math.inf)]


def extent(table: Table) -> str:
    """For a message."""
    wall = table.scale.wall
    if wall is None or not table.scale.dated:
        return f"lasts {lasting(table.times[-1])}"
    first, last = (EPOCH + timedelta(seconds=round(seconds)) for seconds in (wall.min(), wall.max()))
    return f"runs from {first} to {last}; if not, give --date-order"


def _beginning(table: Table) -> float:
    """Stray rows, such as a valve's last change days before, are not the file's start."""
    runs = np.split(table.times, gaps_in_time(table, usual_intervals(table)) + 1)
    return next((float(run[0]) for run in runs if len(run) >= MIN_ROWS), 0.0)


def _moment(text: str, table: Table, options: ReadOptions, after: float | None) -> float:
    text, scale = text.strip(), table.scale
    if is_stamp(text):
        return _by_the_clock(text, table, options, after)
    with suppress(ValueError):
        return parse_duration(text) + _beginning(table)
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise BadInput(f'{text!r} is no time; write such as "10 min", 10:30:00 or "2026-03-17 10:30"')
    if scale.count is None:
        raise BadInput(f'the times in this file are not plain numbers; add a unit, such as "{text} s"')
    seconds = number * scale.count[0] - scale.count[1]
    if scale.count[0] > 1e-2 and scale.count[1] and scale.wall is not None:  # spreadsheet days are local
        return _from_the_wall(seconds, scale.wall, table)
    return seconds - table.origin


def _from_the_wall(shown: float, wall: np.ndarray, table: Table) -> float:
    nearest = np.abs(wall - shown).argmin()
    return float(table.scale.seconds[nearest] - table.origin + (shown - wall[nearest]))


def _by_the_clock(text: str, table: Table, options: ReadOptions, after: float | None) -> float:
    wall, stamp = table.scale.wall, read_stamp(text, "min" if options.time_unit == "min" else "h")
    if wall is None or (stamp.day and not table.scale.dated):
        lacks = "clock times" if wall is None else "dates"
        raise BadInput(f'this file has no {lacks}; give the time from its start, such as "10 min"')
    clock = since_midnight([stamp], "h")
    if stamp.day:
        orders = [options.date_order] if options.date_order else ["dmy", "mdy"]
        moments = []
        for order in orders:
            with suppress(BadInput):
                moments.append(float((midnights([stamp.day], clock, order) + clock)[0]))
        if not moments:
            raise BadInput(f"{stamp.day!r} cannot be read as a date; write it as 2026-03-17")
        shown = min(moments, key=lambda it: float(np.abs(wall - it).min()))
        if stamp.offset is not None:
            if not (options.timezone or table.scale.zoned):
                raise BadInput("the times in this file have no offset from UTC; leave it out, or give --timezone")
            return shown - stamp.offset - table.origin
        return _from_the_wall(shown, wall, table)
    since = _beginning(table) if after is None else after
    days = (wall.min() - table.scale.seconds.min() + table.origin + since) // DAY + np.arange(-1, 3)
    moments = [_from_the_wall(day * DAY + clock[0], wall, table) for day in days]
    if after is not None:
        later = min(moment for moment in moments if moment > after)
        # Half a day on and past the file's end, it is rather a --to before its --from.
        return later - DAY if later - after > DAY / 2 and later > table.times[-1] else later
    return min(moments, key=lambda moment: max(since - moment, moment - table.times[-1], 0))
