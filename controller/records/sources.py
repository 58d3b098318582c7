"""Where each signal's values and times are: in a column, in the rows of its tag, or in a block under its name."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

from controller.records.cells import cell_at, is_value
from controller.records.layout import REMARK, Layout, NotThere
from controller.records.names import matches, unit_in
from controller.records.options import ReadOptions
from controller.records.quality import is_quality
from controller.records.time_columns import Clock, TimeColumns
from controller.support.errors import BadInput, suggest

_VALUE = re.compile(r"_?(var|tag)?[ _]?(value|val|wert|valeur|valor)|messwert|state|reading", re.IGNORECASE)
_HAS_VALUE = re.compile("value(?![ _]?(id|name))|wert", re.IGNORECASE)
_TAG_NUMBER = re.compile(r"(tag|var|value|point|sensor)[ _]?(id|index)", re.IGNORECASE)
_UNIT = re.compile(r"(eng\w*[ _]?)?units?(_of_measurement)?|uom|einheit", re.IGNORECASE)
_MOST_TAGS = 100_000
TWICE = "--inputs, --outputs and the time need a column and a name each; one is there twice"


@dataclass
class Source:
    heading: str
    unit: str
    column: int
    clock: Clock | None  # None if the rows are evenly spaced
    rows: Sequence[int] | None = None  # None for all
    kind: str = "column"  # or "tag" or "block"
    others: Sequence[int] = ()  # columns of text that may tell two tags of this name apart


def find_sources(layout: Layout, asked: Sequence[str], options: ReadOptions) -> list[Source]:
    if not all(matches(name, layout.headings) for name in asked):
        for find in (_columns_in_labelled_rows, _tags, _blocks):
            if found := find(layout, asked, options):
                return found
    return _columns(layout, asked, options)


def only_source(layout: Layout, name: str, options: ReadOptions) -> Source:
    """The values of a file that is named after its one signal."""
    values = _value_columns(layout, TimeColumns(layout, options.time), _text_columns(layout))
    if options.value:
        values = [layout.find(options.value, "--value")]
    if len(values) > 1:
        raise BadInput(f"several columns could hold {name!r}; choose with --value, such as --value {values[0] + 1}")
    return replace(_columns(layout, [str(values[0] + 1)], options)[0], heading=name)


def _text_columns(layout: Layout) -> list[int]:
    return [n for n in range(layout.count) if _holds_tags(layout, n)]


def _columns_in_labelled_rows(layout: Layout, asked: Sequence[str], options: ReadOptions) -> list[Source]:
    """`Temp@line1` asks for the column `Temp` in the rows that hold `line1`."""
    heads, _, labels = zip(*(name.partition("@") for name in asked))
    if not (any(labels) and all(matches(head, layout.headings) for head in heads)):
        return []
    distinct = list(dict.fromkeys(heads))
    columns = dict(zip(distinct, _columns(layout, distinct, options)))
    sources = []
    for head, label in zip(heads, labels):
        source = columns[head]
        if label:
            _refuse_a_sample_time(source.clock is None)
            among = range(len(layout.rows)) if source.rows is None else source.rows
            rows = [n for n in among if any(cell_at(layout.rows[n], column) == label for column in source.others)]
            if not rows:
                raise BadInput(f"--inputs or --outputs: no row holds {label!r}; check what follows the @")
            source = replace(source, heading=f"{source.heading} {label}", rows=rows)
        sources.append(source)
    return sources


def _columns(layout: Layout, asked: Sequence[str], options: ReadOptions) -> list[Source]:
    layout.seek_headings(asked)
    times = TimeColumns(layout, options.time)
    headed = [layout.find(name) for name in asked]
    columns = [_values_under(layout, times, column) for column in headed]
    clocks = [None if options.sample_time and len(times.clocks) < 2 else times.clock_of(n) for n in columns]
    if options.sample_time:
        _refuse_a_sample_time(len(set(clocks)) > 1)
        if times.clocks:
            layout.notes.append(f"{layout.heading(times.clocks[0].column)} is not used, since --sample-time is given")
        clocks = [None] * len(columns)
    elif None in clocks:
        if not all(stated_interval(layout, column) for column in columns):
            raise times.none_found(columns)
    elif not (layout.headings or options.time) and any(it and it.column in columns for it in clocks):
        raise times.none_found(columns)
    used = {clock for clock in clocks if clock}
    if len(set(columns)) < len(columns) or any(clock.columns & set(columns) for clock in used):
        raise BadInput(TWICE)
    several = bool(used) and times.paired and used <= set(times.clocks)
    layout.keep_data({min(clock.columns) for clock in (times.clocks if several else used)})
    sources, rows = [], {clock: _rows_with(layout, clock) for clock in used if several}
    texts = [n for n in _text_columns(layout) if n not in columns]
    for head, column, clock in zip(headed, columns, clocks):
        unit = layout.unit(column) or layout.unit(head)
        own_rows = rows.get(clock) if clock else None
        sources.append(Source(layout.heading(head), unit, column, clock, own_rows, others=texts))
    return sources


def _rows_with(layout: Layout, clock: Clock) -> list[int]:
    return [n for n, cell in enumerate(layout.cells(clock.column)) if is_value(cell)]


def _values_under(layout: Layout, times: TimeColumns, column: int) -> int:
    """A tag's name may stand above its times or its quality, with the values next to them."""
    if layout.headings and layout.header[-1] != layout.headings:
        end = next((n for n in range(column + 1, layout.count) if cell_at(layout.headings, n)), layout.count)
        values = [n for n in range(column, end) if _VALUE.fullmatch(cell_at(layout.header[-1], n))]
        first = cell_at(layout.header[-1], column)
        if len(values) == 1 and is_quality(first):
            return values[0]
    for clock in times.clocks:
        beside = max(clock.columns) + 1
        names_no_tag = _VALUE.fullmatch(cell_at(layout.headings, beside) or "value")
        if column in clock.columns and len(times.clocks) > 1 and names_no_tag:
            return beside
    return column


def stated_interval(layout: Layout, column: int) -> str | None:
    """The time between rows that the header states, such as `Sample period: 100 ms`, as a duration."""
    label = r"delta_x|(sampl\w*|log\w*|scan)[ _]?(period|time|interval)|interval|abtastzeit"
    for row in layout.header:
        own = cell_at(row, column) if row[0] == "Delta_X" else ""
        text = " ".join([row[0], own] if own else filter(None, row))
        found = re.fullmatch(
            rf"(?:#\s*)?(?:{label})\s*(?:[(\[](\w+)[)\]])?\s*[:=]?\s*([\d.,]+(?:e[-+]?\d+)?)\s*(\w*)", text.lower()
        )
        if found and (unit := found[5] or found[3] or ("s" if row[0] == "Delta_X" else "")):
            unit = {"sec": "s", "seconds": "s", "msec": "ms"}.get(unit, unit)
            return f"{found[4].replace(',', '.')} {unit}" if unit in ("ms", "s", "min", "h") else None
    return None


def _refuse_a_sample_time(own_times: bool) -> None:
    if own_times:
        raise BadInput("--sample-time: each tag in this file has times of its own; leave the flag out")


def _clock(layout: Layout, times: TimeColumns, column: int, options: ReadOptions) -> Clock:
    clock = times.clock_of(column)
    if clock is None:
        raise BadInput("no column looks like the time; name it with --time")
    _refuse_a_sample_time(bool(options.sample_time))
    return clock


def _tags(layout: Layout, asked: Sequence[str], options: ReadOptions) -> list[Source]:
    """A table with a row for each tag and time. `A@B` asks for the rows that have both A and B."""
    texts = _text_columns(layout)
    known = {n: list(dict.fromkeys(filter(None, layout.cells(n)))) for n in texts}
    known = {n: tags for n, tags in known.items() if len(tags) <= _MOST_TAGS}
    wanted = [
        _tag(name, known) or [it for part in name.split("@") for it in _tag(part, known) or [None]] for name in asked
    ]
    if any(None in parts for parts in wanted):
        _refuse_unknown_tags(layout, asked, [None not in parts for parts in wanted], known)
        return []
    times = TimeColumns(layout, options.time)
    values = [layout.find(options.value, "--value")] if options.value else _value_columns(layout, times, texts)
    clock = _clock(layout, times, values[0], options)
    layout.keep_data({clock.column})
    units = [n for n, heading in enumerate(layout.headings) if _UNIT.fullmatch(heading)]
    others = [n for n in texts if n not in units and n not in values]
    sources = []
    for name, parts in zip(asked, wanted):
        rows: Sequence[int] = range(len(layout.rows))
        tags = [part for part in parts if part]
        for column, tag in tags:
            rows = [row for row, cell in zip(rows, layout.cells(column, rows)) if cell == tag]
        if not rows:
            raise BadInput(f"--inputs or --outputs: no row has both a time and {name!r}; check the tag")
        filled = [n for n in values if any(map(is_value, layout.cells(n, rows)))] or values[:1]
        if len(filled) > 1 and tags[0][0] + 1 in filled and all(n - 1 in texts for n in filled):
            filled = [tags[0][0] + 1]  # each value follows its tag
        if len(filled) > 1:
            raise BadInput(
                f"{' and '.join(layout.heading(n) for n in filled[:2])} could both hold the values of {name!r}; "
                f"choose with --value, such as --value {filled[0] + 1}"
            )
        heading = " ".join(tag for _, tag in tags)
        unit = cell_at(layout.rows[rows[0]], units[0]) if units else unit_in(heading)
        sources.append(Source(heading, unit, filled[0], clock, rows, "tag", others))
    return sources


def _holds_tags(layout: Layout, column: int) -> bool:
    heading, cells = layout.heading(column), layout.glimpse(column)
    if is_quality(heading) or _VALUE.fullmatch(heading) or len(cells) < min(10, layout.fewest):
        return False
    return bool(_TAG_NUMBER.fullmatch(heading)) or sum(map(is_value, cells)) < len(cells) / 2


def _tag(name: str, known: dict[int, list[str]]) -> list[tuple[int, str] | None]:
    places = [(column, tag) for column, tags in known.items() for tag in tags if name[:1] and tag]
    found = [places[n] for n in matches(name, [tag for _, tag in places])]
    # Of two columns with this text, the one with more tags tells them apart.
    best = max((column for column, _ in found), key=lambda n: len(known[n]), default=None)
    found = [place for place in found if place[0] == best]
    if len(found) > 1:
        raise BadInput(f"--inputs or --outputs: {found[0][1]!r} and {found[1][1]!r} are both {name!r}; give all of it")
    return [*found]


def _refuse_unknown_tags(layout: Layout, asked: Sequence[str], found: list[bool], known: dict[int, list[str]]) -> None:
    missing = [name for name, is_tag in zip(asked, found) if not is_tag]
    varied = [tags for n, tags in known.items() if len(tags) > 1 and not REMARK.search(layout.heading(n))]
    if not varied or any(name.isdecimal() or any(matches(name, row) for row in layout.header) for name in missing):
        return
    if any(found) or any(map(_VALUE.fullmatch, layout.headings)):
        tags = [tag for tags in varied for tag in tags if tag not in layout.headings]
        raise NotThere(f"--inputs or --outputs: there is no tag {missing[0]!r}; {suggest(missing[0], tags)}")


def _value_columns(layout: Layout, times: TimeColumns, texts: Sequence[int]) -> list[int]:
    headings = list(enumerate(layout.headings))
    found = (
        [n for n, heading in headings if _VALUE.fullmatch(heading) and heading.lower() != "state"]
        or [n for n, heading in headings if _VALUE.fullmatch(heading) or _HAS_VALUE.search(heading)]
        or [n for n in times.value_columns() if n not in texts]
    )
    if not found:
        raise BadInput("it has a row for each tag and time, but no column looks like the values; name it with --value")
    return found


def _blocks(layout: Layout, asked: Sequence[str], options: ReadOptions) -> list[Source]:
    """One tag after another: a few rows with its name, then rows of a time and a value."""
    if any(name.isdecimal() for name in asked) or any(all(matches(n, row) for n in asked) for row in layout.header):
        return []
    title, blocks = list[str](), []
    for is_data, run in groupby(layout.filled, lambda numbered: layout.is_data(numbered[1])):
        if is_data:
            blocks.append((title, list(run)))
        else:
            title = [cell for _, row in run for cell in row]
    owners = [[n for n, (title, _) in enumerate(blocks) if matches(name, title)] for name in asked]
    counts = Counter(block for found in owners for block in found)
    if not all(owners) or max(counts.values()) > 1:
        return []
    chosen = [[numbered for block in found for numbered in blocks[block][1]] for found in owners]
    layout.lines, layout.rows = map(list, zip(*chain(*chosen)))
    if not any(label for label in layout.headings if re.search("(?i)time|zeit|value|wert", label)):
        layout.headings = []
    times = TimeColumns(layout, options.time or (None if layout.headings else str(layout.anchor + 1)))
    values = [n for n in times.value_columns() if n != layout.anchor]
    if options.value:
        values = [layout.find(options.value, "--value")]
    if len(values) != 1:
        raise BadInput("it holds one tag after another; name the column of their values with --value")
    clock, sources, start = _clock(layout, times, values[0], options), [], 0
    for name, rows in zip(asked, chosen):
        sources.append(Source(name, "", values[0], clock, range(start, start := start + len(rows)), "block"))
    return sources
