"""One file's signals, each in order of time, and then on the rows of all their times together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.records.layout import MIN_ROWS, REMARK, Layout
from controller.records.numbers import Column, decimal_marks
from controller.records.options import ReadOptions
from controller.records.quality import doubtful
from controller.records.sources import Source, stated_interval
from controller.records.times import Times, is_counted, lines_of, read_times, time_column
from controller.support.errors import BadInput

_WILD = 10  # times the spread of the other values
_BAD_MARKS = -999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, -32767, -32768, 9999, 99999, 32767, 65535
_NO_PROBE = -127  # what a one-wire thermometer's library gives without an answer
_FILLERS = "nan", "na", "n/a", "none", "undefined", "-"
_Rows = tuple[np.ndarray, ...]  # times, values, bad marks and lines, as in a `Table`


@dataclass
class Table:
    """A column for each signal, inputs first. A NaN is a value that was not stored, unless `bad` marks it."""

    times: np.ndarray  # seconds from `origin`
    values: np.ndarray
    bad: np.ndarray
    lines: np.ndarray
    inputs: int
    units: list[str]
    origin: float
    scale: Times  # of the signal with most rows
    restarts: Sequence[int] = ()  # the rows after which the file's time began anew


def read_table(
    layout: Layout, sources: Sequence[Source], names: Sequence[str], inputs: int, options: ReadOptions
) -> Table:
    groups: dict[object, list[int]] = {}
    for number, source in enumerate(sources):
        spacing = None if source.clock or options.sample_time else stated_interval(layout, source.column)
        groups.setdefault((source.clock, id(source.rows), spacing), []).append(number)
    leaders = [sources[members[0]] for members in groups.values()]
    columns = [Column(it.heading, layout.cells(it.column, it.rows), lines_of(layout, it)) for it in sources]
    counted = [time_column(layout, source) for source in leaders if is_counted(layout, source)]
    marks = decimal_marks([*counted, *columns], layout.delimiter)
    clocks = read_times(layout, leaders, options, marks)
    origin = min(float(clock.seconds.min()) for clock in clocks)
    shared = len({source.clock for source in sources}) == 1
    parts, restarts = [], np.zeros(0)
    for members, source, clock in zip(groups.values(), leaders, clocks):
        read = [_values(layout, sources[n], columns[n], options, marks, shared) for n in members]
        values, bad = (np.array(arrays).T for arrays in zip(*read))
        times = (clock.seconds - origin).round(6) if clock.dated else clock.seconds - origin
        is_output, lines = np.array(members) >= inputs, np.array(lines_of(layout, source))
        _check_for_mixed_tags(layout, source, times, values[:, -1])
        if not clock.dated and len(rows := _restarts(times, values)):
            where = f"the time starts again at row {lines[rows[0]]}"
            if len(groups) > 1:
                raise BadInput(f"{where}; save each run as a file of its own")
            layout.notes.append(f"{where}; the file was taken as {len(rows) + 1} runs, one after the other")
            for row in rows:
                times[row:] += times[:row].max() - times[row:].min() + np.median(np.diff(times))
            restarts = times[rows]
        parts.append(_in_order((times, values, bad, lines), is_output, source, layout.notes))
    times, values, bad, lines = _on_common_rows(parts, list(groups.values()))
    for number, name in enumerate(names):
        bad[:, number] |= _drop_wild_values(name, values[:, number], number >= inputs, layout.notes)
    units = [source.unit or column.unit for source, column in zip(sources, columns)]
    scale = max(clocks, key=lambda it: len(it.seconds))
    return Table(times, values, bad, lines, inputs, units, origin, scale, (times.searchsorted(restarts) - 1).tolist())


def side_by_side(tables: Sequence[Table], inputs: int) -> Table:
    """Tables of one signal each, on one scale of time."""
    origin = min(table.origin for table in tables)
    parts = [((it.times + round(it.origin - origin, 6)).round(6), it.values, it.bad, it.lines) for it in tables]
    times, values, bad, lines = _on_common_rows(parts, [[column] for column in range(len(tables))])
    scale = max(tables, key=lambda table: len(table.times)).scale
    return Table(times, values, bad, lines, inputs, [table.units[0] for table in tables], origin, scale)


def _on_common_rows(parts: Sequence[_Rows], columns: Sequence[list[int]]) -> _Rows:
    """`columns` are each part's places in the whole."""
    times = np.unique(np.concatenate([part[0] for part in parts]))
    values, lines = np.full((len(times), sum(map(len, columns))), np.nan), np.zeros(len(times), int)
    bad = np.zeros(values.shape, bool)
    for places, (own, own_values, own_bad, own_lines) in zip(columns, parts):
        rows = times.searchsorted(own)
        values[rows[:, None], places], bad[rows[:, None], places], lines[rows] = own_values, own_bad, own_lines
    return times, values, bad, lines


def _restarts(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows from which a rising time covers the same span again with other values, as after a logger's reset."""
    backs = np.flatnonzero(np.diff(times) < 0) + 1
    if not 0 < len(backs) <= len(times) / MIN_ROWS:
        return backs[:0]
    rows = [row.tobytes() for row in np.column_stack([times, values])]
    seen, found, begun = set(rows[: backs[0]]), [], 0
    for first, after in zip(backs, [*backs[1:], len(times)]):
        run, low, high = times[first:after], times[begun], times[first - 1]
        again = first + np.flatnonzero((run >= low) & (run <= high))
        if sum(rows[row] not in seen for row in again) >= max(MIN_ROWS / 2, len(again) / 2):
            found.append(begun := int(first))
        seen.update(rows[first:after])
    return np.array(found, int)


def _values(
    layout: Layout, source: Source, column: Column, options: ReadOptions, marks: set[str], shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    values, words = column.numbers(options.decimal, marks, doubtful(layout, source.column, source.rows, shared))
    bad = np.isnan(values)
    if words:
        listed = ", ".join(f"{count} {repr(word) if word else 'empty'}" for word, count in words.most_common(4))
        layout.notes.append(f"{source.heading}: {words.total()} cell(s) were taken as gaps ({listed})")
        if source.kind == "column":  # there an empty cell says only that nothing was stored
            # So does a filler, where it stands between most of the values.
            known = np.flatnonzero(~bad)
            sparse = len(known) > 1 and (np.diff(known) > 1).mean() > 0.5
            empty = ("", "null", *(_FILLERS if sparse else ()))
            bad &= np.array([cell.lower() not in empty for cell in column.cells])
    return values, bad


def _check_for_mixed_tags(layout: Layout, source: Source, times: np.ndarray, values: np.ndarray) -> None:
    """Two devices may each have a tag of this name; their rows then take turns in time."""
    for column in source.others:
        order = np.argsort(times, kind="stable")
        labels = np.array(layout.cells(column, source.rows))[order]
        kinds = Counter(labels.tolist())
        turns = (labels[1:] != labels[:-1]).sum()
        if 1 < len(kinds) <= len(labels) / 3 and turns > len(labels) / 4 and not REMARK.search(layout.heading(column)):
            first, second = (label for label, _ in kinds.most_common(2))
            complaint = (
                f"{source.heading!r} is there for both {first!r} and {second!r} in {layout.heading(column)}; "
                f"ask for one, such as {source.heading}@{first or second}"
            )
            if source.kind != "column":
                raise BadInput(complaint)
            if _zigzags(values[order], labels == first):
                if len(np.unique(times)) < 0.75 * len(times):
                    raise BadInput(complaint)
                layout.notes.append(complaint)


def _zigzags(values: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the chosen rows alone are much smoother than all; otherwise their label is only a state."""
    alone, together = (np.abs(np.diff(some[np.isfinite(some)])) for some in (values[chosen], values))
    return len(alone) > 0 and bool(together.mean() > 2 * alone.mean())


def _in_order(rows: _Rows, is_output: np.ndarray, source: Source, notes: list[str]) -> _Rows:
    """Rows with the same time become one. They may differ in an input, which is how some loggers mark a step."""
    times = rows[0]
    order = np.arange(len(times))[:: -1 if np.sign(np.diff(times)).sum() < 0 else 1]
    order = order[np.argsort(times[order], kind="stable")]
    times, values, bad, lines = (array[order] for array in rows)
    repeats, clashes = np.flatnonzero(np.diff(times) == 0), []
    for row in repeats:
        first, second = values[row], values[row + 1]
        if (np.abs(first - second)[is_output] > 0).any():
            clashes.append(row)
        second[np.isnan(second)] = first[np.isnan(second)]
        bad[row + 1] = (bad[row] | bad[row + 1]) & np.isnan(second)
    if clashes == [0] and (np.abs(values[0] - values[1])[~is_output] > 0).any():
        clashes = []  # it was read once before the first step, and once after
    # A tag that is stored on change may now and then change twice within one stamp.
    if len(clashes) > (0 if source.kind == "column" else len(times) / 20):
        spacing = 'give the time between rows such as --sample-time "0.5 s", ' * (source.rows is None)
        raise BadInput(
            f"rows {lines[clashes[0]]} and {lines[clashes[0] + 1]} have the same time and different values; export "
            f"the times with their seconds and fractions, name the right column with --time, {spacing}"
            "or give --timezone if the clocks went back"
        )
    # The very first row says where the inputs rested, even if a step follows at the same instant.
    if len(repeats) and repeats[0] == 0 and (np.abs(values[0] - values[1])[~is_output] > 0).any():
        times[0], repeats = times[0] - 1e-6, repeats[1:]
    if len(repeats):
        notes.append(f"{len(repeats)} repeated row(s) were merged")
    return tuple(np.delete(array, repeats, axis=0) for array in (times, values, bad, lines))


def _drop_wild_values(name: str, values: np.ndarray, is_output: bool, notes: list[str]) -> np.ndarray:
    """Historians write such numbers as -9999 for a bad value. An input may take a brief, large step; an output not."""
    known = np.isfinite(values)
    if known.sum() < (2 if is_output else 1):
        raise BadInput(f"{name}: the column has {known.sum()} number(s); check that it is the right one")
    marked = np.isin(values, _BAD_MARKS) | (np.abs(values) >= 1e30) | (is_output & (values == _NO_PROBE))
    usual = values[known & ~marked]
    if not len(usual):
        return np.zeros(len(values), bool)
    low, high = np.percentile(usual, [1, 99]) if is_output else (usual.min(), usual.max())
    beyond = np.maximum(low - values, values - high)
    wild = marked & (beyond > high - low) & ((high > low) | (values < 0))
    if is_output and high > low:
        wild |= beyond > _WILD * (high - low)
    for value, count in Counter(values[wild].tolist()).most_common(4):
        notes.append(f"{name}: {count} value(s) of {value:g} were taken as gaps")
    values[wild] = np.nan
    return np.asarray(wild)
