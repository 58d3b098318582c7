"""A plant's record from tables, as historians, controllers and spreadsheets save them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from controller.records.grid import Origin, read_grid
from controller.records.joined import find_parts, join
from controller.records.layout import MIN_ROWS, Layout, NotThere
from controller.records.names import identifier
from controller.records.options import ReadOptions
from controller.records.series import Table, read_table
from controller.records.sources import TWICE, Source, find_sources
from controller.records.stretches import Stretch, stretches
from controller.records.windows import extent, window_names, windows
from controller.support.errors import BadInput, within

_BETWEEN_STRETCHES = 3  # usual intervals


@dataclass
class Record:
    """Times are in seconds from the start. An input holds each value until its next; an output is NaN in its gaps."""

    times: np.ndarray
    inputs: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]
    units: dict[str, str]
    notes: list[str]
    starts: Sequence[int] = (0,)  # the first row of each stretch; nothing is known of the time between two stretches
    setpoints: dict[str, np.ndarray] = field(default_factory=dict)  # NaN in their gaps
    headings: Sequence[str] = ()  # of the first file's columns


@dataclass
class _File:
    path: Origin
    names: list[str]
    units: list[str]
    stretches: list[Stretch]
    notes: list[str]
    extent: str
    headings: Sequence[str] = ()


def read_record(
    path: Origin | Sequence[Origin], inputs: Sequence[str], outputs: Sequence[str], options: ReadOptions
) -> Record:
    """Each signal is a heading, a tag or a column's number from 1, with `NAME=` before it to give it another name."""
    paths = [path] if isinstance(path, Origin) else list(path)
    if len({it.resolve() if isinstance(it, Path) else it for it in paths}) < len(paths):
        raise BadInput("a file is given twice; name each once")
    files = _read_files(paths, [*inputs, *outputs], len(inputs), options)
    _require_rows(files, options)
    names, notes = files[0].names, []
    for file in files:
        file.notes += _differences(file, files[0])
        if not file.stretches:
            file.notes.append("none of its rows is used")
        notes += [f"{file.path.name}: {note}" if len(files) > 1 else note for note in dict.fromkeys(file.notes)]
    parts = [stretch for file in files for stretch in file.stretches]
    times, start = [], 0.0
    for part in parts:
        times.append(part.times - part.times[0] + start)
        start = times[-1][-1] + _BETWEEN_STRETCHES * part.interval
    signals = list(zip(names, np.concatenate([part.values for part in parts]).T.copy()))
    for name, values in signals:
        if np.isfinite(values).sum() < 2:
            raise BadInput(f"{paths[0]}: {name} has no values in the rows that are used; check --from and --to")
    return Record(
        np.concatenate(times),
        dict(signals[: len(inputs)]),
        dict(signals[len(inputs) :]),
        {name: next((it.units[n] for it in files if it.units[n]), "") for n, name in enumerate(names)},
        notes,
        tuple(np.cumsum([0, *map(len, times[:-1])]).tolist()),
        headings=files[0].headings,
    )


def _read_files(paths: Sequence[Origin], signals: Sequence[str], inputs: int, options: ReadOptions) -> list[_File]:
    asked = [text.partition("=")[::2] if re.match(r"[A-Za-z_]\w*=", text) else ("", text) for text in signals]
    try:
        return [_read_file(path, asked, inputs, options) for path in paths]
    except NotThere:
        parts = find_parts(paths, [text for _, text in asked], options) if len(paths) > 1 else []
        if not parts:
            raise
    names, notes = _names(asked, [part.source for part in parts]), list[str]()
    table = join(parts, names, inputs, options, notes)
    with within(parts[-1].path):
        return [_in_stretches(parts[-1].path, table, names, notes, options)]


def _read_file(path: Origin, asked: Sequence[tuple[str, str]], inputs: int, options: ReadOptions) -> _File:
    with within(path):
        layout = Layout(read_grid(path, options))
        sources = find_sources(layout, [text for _, text in asked], options)
        names = _names(asked, sources)
        if len({(source.heading, source.column) for source in sources}) < len(sources):
            raise BadInput(TWICE)
        file = _in_stretches(path, read_table(layout, sources, names, inputs, options), names, layout.notes, options)
        return replace(file, headings=layout.headings)


def _names(asked: Sequence[tuple[str, str]], sources: Sequence[Source]) -> list[str]:
    names = [
        name or (text if re.fullmatch(r"[A-Za-z]\w*", text, re.ASCII) else identifier(source.heading, source.column))
        for (name, text), source in zip(asked, sources)
    ]
    if len({text for _, text in asked}) < len(asked):
        raise BadInput(TWICE)
    for (_, text), name in zip(asked, names):
        if names.count(name) > 1:
            raise BadInput(
                f"--inputs or --outputs: the name {name} is there twice; give another, such as {name}_2={text}"
            )
    return names


def _in_stretches(path: Origin, table: Table, names: list[str], notes: list[str], options: ReadOptions) -> _File:
    found = stretches(table, names, spans := windows(table, options), notes)
    found.sort(key=lambda stretch: spans[stretch.window])
    return _File(path, names, table.units, found, notes, extent(table))


def _require_rows(files: Sequence[_File], options: ReadOptions) -> None:
    used = {stretch.window for file in files for stretch in file.stretches}
    for number, name in enumerate(window_names(options)):
        if number not in used:
            spans = "; ".join(f"{file.path} {file.extent}" for file in files)
            raise BadInput(f"{name}: it holds no {MIN_ROWS} usable rows in a row; widen or move it ({spans})")
    if not used:
        raise BadInput(
            f"{files[0].path}: it has no {MIN_ROWS} rows in a row with every input known; check the columns and "
            f"the times ({'; '.join(files[0].notes)})"
        )


def _differences(file: _File, first: _File) -> list[str]:
    notes = []
    for name, unit, first_name, first_unit in zip(file.names, file.units, first.names, first.units):
        if name != first_name and name in first.names:
            raise BadInput(f"{file.path}: its columns are in another order than in {first.path}; give them by heading")
        if name != first_name:
            notes.append(f"{name} was taken as {first_name}")
        if unit and first_unit and unit != first_unit:
            notes.append(f"{name} is in {unit}, but in {first_unit} in {first.path.name}; nothing was converted")
    return notes
