"""Which columns hold the time, and which of them belongs to each column of values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.records.cells import cell_at, has_clock, is_stamp, is_value
from controller.records.layout import Layout
from controller.records.names import bare, stem
from controller.records.quality import is_quality
from controller.support.errors import BadInput

_TIME_WORD = "time(stamp)?|date(time)?|zeit(stempel)?|datum|temps|tiempo|elapsed|t_?stamp|epoch"
_HAS_TIME = re.compile(rf"(?<![a-z])({_TIME_WORD}|sample ?time)(?![a-z])|^time_?[mnu]?s", re.IGNORECASE)
_IS_TIME = re.compile(
    rf"(?i:_?({_TIME_WORD})([ _]([mnuµ]?s|sec|min|h))?([ ._]?\d+)?|sec(ond)?s?|minutes?|hours?|x_value)"
    r"|ts?|tout|millis|t ?[_/] ?(m?s|min|h)"
)
_MAY_BE_EPOCH = re.compile(r"time|stamp|unix|created|updated|changed|(?<![a-z])ts$", re.IGNORECASE)
_MILLISECONDS = re.compile(r"milli\w*|ms(ecs?)?|(time|zeit)[ _]?ms", re.IGNORECASE)
_COUNTER = re.compile(r"#|n|nr\.?|no\.?|id|index|row|line|samples?|scan|record|count(er)?", re.IGNORECASE)
_CALENDAR = "year|yyyy|jahr", "month|monat", "day|tag", "hours?|stunde", "min(ute)?s?", "sec(ond)?s?|sekunde"
_UNIT_WORDS = {
    "ns": r"ns|nsec|nanos\w*",
    "us": r"[uµμ]s(ec)?|mi[ck]ros\w*",
    "ms": r"ms|msec|millis\w*",
    "min": "mins?|minute[ns]?|mm:ss",
    "h": "h|hrs?|hours?|std|stunden|hh?:mm",
    "d": "d|days?",
    "s": r"s|secs?|se[ck]\w+",
}
MICRODAY = 0.0864  # seconds; operator panels count spreadsheet days times a million


@dataclass(frozen=True)
class Clock:
    """The columns that together tell one time."""

    column: int
    date: int | None = None
    milliseconds: int | None = None
    calendar: tuple[int, ...] = ()  # year, month, day, hour, minute and perhaps second; or the last three alone
    microdays: bool = False

    @property
    def columns(self) -> set[int]:
        return {n for n in (self.column, self.date, self.milliseconds, *self.calendar) if n is not None}


def stated_unit(layout: Layout, column: int) -> str | None:
    """As in `t (ms)`, `X(ms) [start]`, `time_ms`, `TimeMs`, a row of units, or `SampleTime[ms]` in the header."""
    heading, *others = layout.labels(column)
    if heading == "X_Value":
        return "s"
    words = [layout.unit(column)]
    for label in (heading, *filter(_HAS_TIME.search, others)):
        words += re.findall(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]", label)
    if not layout.unit(column):
        first, *_, last = re.split(r"[\s_/,]|(?<=[a-z])(?=[A-Z])", bare(heading) or heading) * 2
        words.append(last)
        if _HAS_TIME.search(heading) or _IS_TIME.fullmatch(heading):
            words += [*layout.beside_heading(column), first if first.lower().endswith("s") else ""]
    return next(filter(None, map(unit_named, words)), None)


def names_a_time(heading: str) -> bool:
    return bool(_IS_TIME.fullmatch(bare(heading)))


def unit_named(word: str) -> str | None:
    return next((unit for unit, names in _UNIT_WORDS.items() if re.fullmatch(names, word.lower())), None)


def holds_fractions(layout: Layout, column: int) -> bool:
    """Of a second, beside a clock that shows whole ones."""
    labels = *layout.labels(column), *(cell_at(row, column) for row in layout.header[-1:])
    if "sec" not in map(str.lower, labels):
        return False
    numbers = _numbers(layout.glimpse(column))
    return len(numbers) > 0 and bool(((numbers >= 0) & (numbers < 1)).all())


def _tells_the_hour(cell: str) -> bool:
    """A workbook's dates come with a midnight."""
    return has_clock(cell) and not re.search(r"\d{4}.*[T ]00:00:00$", cell)


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    return sum(map(test, cells)) > len(cells) / 2


def _numbers(cells: Sequence[str]) -> np.ndarray:
    found = (re.match(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", cell.replace(",", ".")) for cell in cells)
    return np.array([float(number[0]) for number in found if number])


def _runs_one_way(cells: Sequence[str]) -> bool:
    numbers = _numbers(cells)
    if len(numbers) < 2 or not np.isfinite(numbers).all():
        return False
    steps = np.sign(np.diff(numbers))
    return bool(abs(steps.sum()) >= max(0.8 * np.abs(steps).sum(), 0.2 * len(steps)))


class TimeColumns:
    def __init__(self, layout: Layout, named: str | None) -> None:
        self._layout = layout
        self._seen = [layout.glimpse(column) for column in range(layout.count)]
        self._stamped = [n for n, cells in enumerate(self._seen) if _mostly(is_stamp, cells)]
        self._timed = [n for n in self._stamped if any(map(_tells_the_hour, self._seen[n]))]
        self.clocks = self._calendar() or self._dated() or self._counted()
        self.paired = self._are_paired()
        self._named: Clock | None = None
        if named:
            alike = [clock for clock in self.clocks if clock.column in layout.columns_named(named)]
            self._named = alike[0] if len(alike) > 1 and self.paired else self._at(layout.find(named, "--time"))

    def _at(self, column: int) -> Clock:
        return next((clock for clock in self.clocks if column in clock.columns), None) or self._completed(column)

    def _completed(self, column: int) -> Clock:
        if column not in self._timed:
            return Clock(column, microdays=self._counts_microdays(column))
        date, anywhere = None, range(self._layout.count if len(self._timed) == 1 else 0)
        if not any(re.search(r"\d([-/.])\w+\1\d|[A-Za-z]{3} \d", cell) for cell in self._seen[column][:1]):
            days = (n for n in (column - 1, column + 1, *anywhere) if n in self._stamped and n not in self._timed)
            date = next(days, None)
        after = max(column, date or 0) + 1
        return Clock(column, date, next(filter(self._holds_milliseconds, (after, *anywhere)), None))

    def _holds_milliseconds(self, column: int) -> bool:
        if holds_fractions(self._layout, column):
            return True
        if not _MILLISECONDS.fullmatch(bare(self._layout.heading(column))):
            return False
        numbers = _numbers(self._seen[column])
        return bool(((numbers == numbers.round()) & (numbers >= 0) & (numbers < 1000)).sum() > 0.95 * len(numbers))

    def _counts_microdays(self, column: int) -> bool:
        """Such a column is headed as milliseconds, so it is known by its agreeing with the clock beside it."""
        numbers = _numbers(self._seen[column])
        if not (self._timed and len(numbers) and 3e10 < np.median(numbers) < 8e10):
            return False
        agree = []
        for row in self._layout.rows[:: len(self._layout.rows) // 50 + 1]:
            shown = re.search(r":(\d\d)(?::(\d\d))?", cell_at(row, self._timed[0]))
            if shown and len(number := _numbers([cell_at(row, column)])):
                late = (number[0] * MICRODAY - 60 * int(shown[1]) - int(shown[2] or 0) + 1) % 3600
                agree.append(late <= (2 if shown[2] else 61))
        return sum(agree) > 0.9 * len(agree)

    def _calendar(self) -> list[Clock]:
        headings = [bare(heading).lower() for heading in self._layout.headings]
        found = [next((n for n, it in enumerate(headings) if re.fullmatch(part, it)), -1) for part in _CALENDAR]
        if self._timed or -1 in found[3:5]:
            return []
        parts, date = tuple(column for column in found if column >= 0), None
        if -1 in found[:3]:
            counts_on = any(_numbers(self._seen[n]).max(initial=0) > 60 for n in found[4:])
            if found[5] < 0 or counts_on or max(found[:3]) >= 0:
                return []
            date = next(iter(self._stamped), None)
        return [Clock(parts[0], date, max(parts) + 1 if self._holds_milliseconds(max(parts) + 1) else None, parts)]

    def _dated(self) -> list[Clock]:
        if finer := [n for n in range(self._layout.count) if n not in self._stamped and self._counts_microdays(n)]:
            return [Clock(finer[0], microdays=True)]
        # A query's limits, or a batch's start, stand still.
        running = [n for n in self._timed if len(set(self._seen[n])) > len(self._seen[n]) / 20]
        liveliest = sorted(self._timed, key=lambda n: -len(set(self._seen[n])))[:1]
        if not self._timed and (counted := self._counted()) and all(len(set(self._seen[n])) < 3 for n in self._stamped):
            return counted
        return [self._completed(column) for column in running or liveliest or self._stamped[:1]]

    def _counted(self) -> list[Clock]:
        layout = self._layout
        numeric = [n for n, cells in enumerate(self._seen) if n not in self._stamped and _mostly(is_value, cells)]
        named = [n for n in numeric if _IS_TIME.fullmatch(bare(layout.heading(n)))]
        named = [n for n in named if len(set(self._seen[n])) > 1] or named
        rising = [n for n in numeric if _runs_one_way(self._seen[n])]
        if named:
            named = sorted({*named, *(n for n in rising if _IS_TIME.fullmatch(self._without_tag(n)))})
        return [
            Clock(column)
            for column in named
            or [n for n in rising if _HAS_TIME.search(layout.heading(n))]
            or [n for n in rising if any(_HAS_TIME.search(label) for label in layout.labels(n)) and self._leads(n)]
            or [n for n in rising if stated_unit(layout, n) and (self._leads(n) or re.match(r"X\b", layout.heading(n)))]
            or [n for n in rising if n == layout.anchor and not layout.headings]
            or [n for n in numeric if self._counts_from_1970(n)]
        ]

    def _counts_from_1970(self, column: int) -> bool:
        numbers = _numbers(self._seen[column])
        if not (_MAY_BE_EPOCH.search(self._layout.heading(column)) and len(set(numbers)) > 1):
            return False
        return any(((numbers > 1e9 * scale) & (numbers < 2.5e9 * scale)).all() for scale in (1, 1e3, 1e6, 1e9))

    def _leads(self, column: int) -> bool:
        """Whether it stands first, but for counters, or is headed as the column that does."""
        layout = self._layout
        counters = (n for n in range(layout.count) if not self._seen[n] or _COUNTER.fullmatch(layout.heading(n)))
        first = min(set(range(layout.count)) - set(counters), default=0)
        return column == first or layout.labels(column)[1:] == layout.labels(first)[1:] != []

    def value_columns(self) -> list[int]:
        taken = {n for clock in self.clocks for n in clock.columns} | set(self._stamped)
        with_values = [n for n, cells in enumerate(self._seen) if any(map(is_value, cells))]
        return [n for n in with_values if n not in taken and not is_quality(self._layout.heading(n))]

    def _without_tag(self, column: int) -> str:
        """`Time` for `Valve Time` beside `Valve`."""
        heading = bare(cell_at(self._layout.headings, column))
        for beside in (column + 1, column - 1):
            tag = re.escape(stem(cell_at(self._layout.headings, max(beside, 0))))
            if tag and (match := re.fullmatch(rf"{tag}[\W_]+(.+)|(.+?)[\W_]+{tag}", heading)):
                return match[1] or match[2]
        return heading

    def _are_paired(self) -> bool:
        """Whether each tag has times of its own. A second time may also be another zone's, or a count of hours."""
        values, starts = self.value_columns(), [clock.column for clock in self.clocks]
        if len(starts) < 2 or not all(any(a < n < b for n in values) for a, b in pairwise(starts)):
            return False
        kinds = {re.sub(r"[\W\d_]", "", self._without_tag(column)).lower() for column in starts}
        beside = {cell_at(self._layout.headings, max(clock.columns) + 1) for clock in self.clocks}
        filled = [len(self._seen[column]) for column in starts]
        return len(kinds) == 1 or len(beside) == 1 or min(filled) < 0.9 * max(filled)

    def _own(self, column: int) -> Clock:
        values = self.value_columns()
        if max(values) < self.clocks[-1].column and len(values) == len(self.clocks):
            return next((clock for clock in self.clocks if clock.column > column), self.clocks[-1])
        return next((clock for clock in self.clocks[::-1] if clock.column < column), self.clocks[0])

    def clock_of(self, column: int) -> Clock | None:
        layout, named = self._layout, self._named
        if self.paired and (named is None or named in self.clocks):
            own = self._own(column)
            # --time cannot lend one tag's times to another that plainly has its own.
            if (
                named is None
                or layout.heading(own.column) == layout.heading(named.column)
                or len(self._seen[own.column]) != len(self._seen[named.column])
            ):
                return own
        if named or not self.clocks:
            return named
        first = self.clocks[0]
        for other in self.clocks[1:]:
            if self._seen[other.column] != self._seen[first.column]:
                raise BadInput(
                    f"columns {first.column + 1} and {other.column + 1} could both be the time, and they differ; "
                    f"choose with --time, such as --time {first.column + 1}"
                )
        return first

    def none_found(self, asked: Sequence[int]) -> BadInput:
        layout = self._layout
        rising = [n for n in self.value_columns() if n not in asked and _runs_one_way(self._seen[n])]
        counting = [n for n in rising if set(np.diff(_numbers(self._seen[n][:10]))) == {1}]
        likely = [n for n in rising if n not in counting and not _COUNTER.fullmatch(layout.heading(n))]
        example = f", such as --time {likely[0] + 1} for {layout.heading(likely[0])!r}" if likely else ""
        return BadInput(
            'no column looks like the time; give the time between rows, such as --sample-time "1 s", '
            f"or name the column with --time{example}"
        )
