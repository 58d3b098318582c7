"""The times of each signal, as seconds on one scale."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.records.cells import is_stamp
from controller.records.layout import Layout
from controller.records.numbers import Column
from controller.records.options import ReadOptions
from controller.records.sources import Source, stated_interval
from controller.records.stamps import Stamp, midnights, read_stamp, since_midnight
from controller.records.time_columns import MICRODAY, Clock, holds_fractions, stated_unit, unit_named
from controller.records.zones import DAY, HOUR, on_the_wall, universal
from controller.settings.fields import SECONDS_IN, flag_duration
from controller.support.errors import BadInput

_SECONDS_IN = {**SECONDS_IN, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_SPREADSHEET_EPOCH = 25569 * DAY  # their count at the start of 1970
# The seconds in one count, and the seconds counted before 1970.
_EPOCHS = {
    "seconds since 1970": (1.0, 0),
    "milliseconds since 1970": (1e-3, 0),
    "microseconds since 1970": (1e-6, 0),
    "nanoseconds since 1970": (1e-9, 0),
    "Windows file time": (1e-7, 11_644_473_600),
    ".NET ticks": (1e-7, 62_135_596_800),
}
_YEAR_2000, _YEAR_2050 = 0.946e9, 2.525e9
_DAY_COUNTS = (730_000, 750_000), (2_450_000, 2_470_000)  # MATLAB's and the Julian, in this century
_AGES = 1e11  # seconds; a heading that makes the times longer than that has the wrong unit


@dataclass
class Times:
    seconds: np.ndarray
    wall: np.ndarray | None = None  # as a clock shows them, if the file tells
    dated: bool = False
    count: tuple[float, float] | None = None  # of numeric times: seconds = number * count[0] - count[1]
    zoned: bool = False  # whether the file itself ties them to UTC


def lines_of(layout: Layout, source: Source) -> list[int]:
    return layout.lines if source.rows is None else [layout.lines[row] for row in source.rows]


def is_counted(layout: Layout, source: Source) -> bool:
    if source.clock is None or source.clock.calendar:
        return False
    cells = layout.cells(source.clock.column, (range(len(layout.rows)) if source.rows is None else source.rows)[:5])
    return not any(map(is_stamp, cells))


def time_column(layout: Layout, source: Source) -> Column:
    assert source.clock
    column = source.clock.column
    return Column(layout.heading(column), layout.cells(column, source.rows), lines_of(layout, source))


def read_times(layout: Layout, sources: Sequence[Source], options: ReadOptions, marks: set[str]) -> list[Times]:
    if sources[0].clock is None:
        return [_evenly_spaced(layout, source, options.sample_time) for source in sources]
    if all(is_counted(layout, source) for source in sources):
        return [_counted(layout, source, options, marks) for source in sources]
    try:
        return _stamped(layout, sources, options)
    except BadInput:
        # A clock that was named, or that stands before the date, can do without dates that cannot be read.
        clock = sources[0].clock
        named = options.time and layout.columns_named(options.time) == [clock.column]
        if clock.date is None or options.date_order or len(sources) > 1:
            raise
        if not (named or options.time == str(clock.column + 1) or clock.date > clock.column):
            raise
        return _stamped(layout, [replace(sources[0], clock=replace(clock, date=None))], options)


def _evenly_spaced(layout: Layout, source: Source, given: str | None) -> Times:
    text = given or stated_interval(layout, source.column)
    interval = flag_duration(text, "--sample-time")
    if interval <= 0:
        raise BadInput(f'the time between rows, {text!r}, is not above zero; give such as --sample-time "1 s"')
    if not given:
        layout.notes.append(f"the rows were taken as {interval:g} s apart, as the header says")
    return Times(np.arange(len(layout.rows)) * interval, count=(1.0, 0.0))


def _counted(layout: Layout, source: Source, options: ReadOptions, marks: set[str]) -> Times:
    assert source.clock
    column = time_column(layout, source)
    values, heading = column.numbers(options.decimal, marks).values, column.heading
    if not np.isfinite(values).all():
        raise BadInput(f"{heading}: it holds other things than times; name the right column with --time")
    unit = options.time_unit or unit_named(column.unit) or stated_unit(layout, source.clock.column)
    middle = float(np.median(values))
    if unit and not options.time_unit and middle * _SECONDS_IN[unit] > _AGES:
        unit = None
    step = np.median(np.abs(np.diff(values, append=0)))
    days = values.min() > 20_000 and values.max() < 80_000 and step < 0.05
    if source.clock.microdays or (unit == "d" and days):
        scale = MICRODAY if source.clock.microdays else DAY
        wall = (values * scale - _SPREADSHEET_EPOCH).round(3)
        return Times(universal(wall, options.timezone, column.lines), wall, True, (scale, _SPREADSHEET_EPOCH))
    for name, (scale, before) in _EPOCHS.items():
        fits = unit is None or _SECONDS_IN[unit] == scale
        if fits and _YEAR_2000 < middle * scale - before < _YEAR_2050:
            if unit is None:
                layout.notes.append(f"{heading} was taken as {name}; if it is not, give --time-unit")
            seconds = (values - before / scale) * scale
            wall = on_the_wall(seconds.clip(0, 2 * _YEAR_2050), options.timezone)
            return Times(seconds, wall, True, (scale, before), zoned=True)
    if unit is None and step < 0.05 and any(low < middle < high for low, high in _DAY_COUNTS):
        layout.notes.append(f"{heading} was taken as a count of days; if it is not, give --time-unit")
        unit = "d"
    if unit is None and (shown := _as_clock_digits(values)) is not None:
        layout.notes.append(f"{heading} was taken as hours, minutes and seconds; if it is not, give --time-unit")
        wall = _past_midnight([shown], [list(column.lines)])[0]
        return Times(wall, wall)
    if unit is None:
        clock_digits = np.ptp(values) > 100 and all(re.fullmatch(r"\d\d?[0-5]\d[0-5]\d", it) for it in column.cells)
        other_unit = layout.unit(source.clock.column) or column.unit
        if days or clock_digits or values.min() > 1e11 or other_unit or source.kind == "block":
            raise BadInput(
                f"{heading}: nothing shows these times to be seconds; give --time-unit (ns, us, ms, s, min, h or d), "
                "or export dates"
            )
        odd = f", which puts the rows {step:,.6g} s apart" * (not 0.01 <= step < 100)
        layout.notes.append(f"{heading} was taken as seconds{odd}; if it is not, give --time-unit")
    scale = _SECONDS_IN[unit or "s"]
    return Times(values * scale, count=(scale, 0.0))


def _as_clock_digits(values: np.ndarray) -> np.ndarray | None:
    """Seconds since midnight, if the numbers leap at each full minute as 125958, 130000 do."""
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if values.min() < 0 or hours.max() > 23 or minutes.max() > 59 or seconds.max() >= 60:
        return None
    shown = hours * HOUR + minutes * 60 + seconds
    as_numbers, as_clock = ((steps > 1.5 * np.median(steps)).sum() for steps in np.abs(np.diff([values, shown])))
    return shown if as_clock < as_numbers - 1 else None


def _texts(layout: Layout, clock: Clock, rows: Sequence[int] | None) -> list[str]:
    if len(clock.calendar) > 3:
        texts = []
        for parts in zip(*(layout.cells(column, rows) for column in clock.calendar)):
            year, month, day, hour, minute, second = (_whole(part) for part in (*parts, "0")[:6])
            whole, fraction = (*re.split("[.,]", second), "0")[:2]
            year = f"20{year}" if len(year) == 2 else year
            texts.append(f"{year}-{month}-{day} {hour}:{minute:0>2}:{whole:0>2}.{fraction}")
        return texts
    cells = layout.cells(clock.column, rows)
    if clock.calendar:
        fields = zip(*(map(_whole, layout.cells(column, rows)) for column in clock.calendar))
        cells = [re.sub(r"(?<=:)\d(?!\d)", r"0\g<0>", ":".join(parts)) for parts in fields]
    if clock.date is None:
        return cells
    # A workbook's dates come with a midnight; a date that is left out is the one above.
    days, day = [], ""
    for cell in layout.cells(clock.date, rows):
        days.append(day := cell.removesuffix("00:00:00").rstrip("T ") or day)
    return [f"{day} {cell}" for day, cell in zip(days, cells)]


def _whole(cell: str) -> str:
    return f"{float(cell):.9f}".rstrip("0").rstrip(".") if re.fullmatch(r"\d\.\d+e[-+]\d\d", cell) else cell


def _stamps(layout: Layout, source: Source, unit: str | None) -> tuple[list[Stamp], np.ndarray]:
    assert source.clock
    clock, stamps = source.clock, []
    unit = unit or stated_unit(layout, clock.column)
    for line, text in zip(lines_of(layout, source), _texts(layout, clock, source.rows)):
        try:
            stamps.append(read_stamp(text, unit))
        except BadInput as error:
            raise BadInput(f"row {line}: {error}") from None
    seconds = since_midnight(stamps, unit)
    if clock.milliseconds is not None and not (seconds % 1).any():
        parts = Column(layout.heading(clock.milliseconds), layout.cells(clock.milliseconds, source.rows), layout.lines)
        per_second = 1 if holds_fractions(layout, clock.milliseconds) else 1000
        seconds += np.nan_to_num(parts.numbers(None, parts.marks).values) / per_second
    return stamps, seconds


def _stamped(layout: Layout, sources: Sequence[Source], options: ReadOptions) -> list[Times]:
    """The dates of all signals are read together, so that all get the same order of day and month."""
    read = [_stamps(layout, source, options.time_unit) for source in sources]
    days = [stamp.day for stamps, _ in read for stamp in stamps]
    zoned = {stamp.offset is not None for stamps, _ in read for stamp in stamps}
    if len(zoned) > 1:
        raise BadInput("only some of its times have an offset from UTC; give it to all or none")
    walls, dated = [seconds for _, seconds in read], any(days)
    if dated:
        clocks = np.concatenate(walls)
        if clocks.max() < 13 * HOUR and ((clocks[:-1] >= 12 * HOUR) & (clocks[1:] // HOUR == 1)).any():
            layout.notes.append(
                "the clock goes from 12 to 1 without AM or PM, so rows may be out of order; export it with 24 hours"
            )
        walls = np.split(clocks + midnights(days, clocks, options.date_order), np.cumsum([*map(len, walls)])[:-1])
    else:
        walls = _past_midnight(walls, [lines_of(layout, source) for source in sources])
    found = []
    for source, (stamps, _), wall in zip(sources, read, walls):
        if True in zoned:
            seconds = wall - np.array([stamp.offset for stamp in stamps])
            wall = on_the_wall(seconds, options.timezone) if dated and options.timezone else wall
        elif dated or not options.timezone:
            seconds = universal(wall, options.timezone, lines_of(layout, source))
        else:
            seconds = wall
        found.append(Times(seconds, wall, dated, zoned=True in zoned))
    return found


def _past_midnight(clocks: list[np.ndarray], lines: list[list[int]]) -> list[np.ndarray]:
    if max(seconds.max() for seconds in clocks) < DAY:
        clocks = [np.unwrap(seconds, period=DAY) for seconds in clocks]
        longest = max(clocks, key=len)
        middle = (longest.min() + longest.max()) / 2
        clocks = [it + DAY * round((middle - (it.min() + it.max()) / 2) / DAY) for it in clocks]
    for seconds, numbers in zip(clocks, lines):
        steps = np.diff(seconds)
        if len(steps) and (against := steps * -np.sign(np.median(steps))).max() > HOUR / 2:
            raise BadInput(f"the clock starts again at row {numbers[against.argmax() + 1]}; export it with the date")
    return clocks
