"""Files that each hold some of the signals, over the same time, as one table."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from controller.records.grid import Grid, Origin, read_grid
from controller.records.layout import Layout, NotThere
from controller.records.names import matches
from controller.records.options import ReadOptions
from controller.records.series import Table, read_table, side_by_side
from controller.records.sources import Source, find_sources, only_source
from controller.support.errors import BadInput, within

_FEWEST_ROWS = 2  # a valve that is stored on change has a row for each step


class Part(NamedTuple):
    """One signal, in the file that has it."""

    path: Origin
    layout: Layout
    source: Source


def find_parts(paths: Sequence[Origin], asked: Sequence[str], options: ReadOptions) -> list[Part]:
    """A part for each signal; nothing if the files do not share the signals out among themselves."""
    if any(name.isdecimal() for name in asked):
        return []
    holders: dict[str, list[Part]] = {name: [] for name in asked}
    for path in paths:
        with within(path):
            grid = read_grid(path, options)
            parts = {name: part for name in asked if (part := _part(path, grid, name, options))}
        if len(parts) == len(asked):
            return []
        for name, part in parts.items():
            holders[name].append(part)
    if not any(holders.values()):
        return []
    for name, found in holders.items():
        if not found:
            raise BadInput(
                f"--inputs or --outputs: none of {', '.join(map(str, paths))} has {name!r} in two or more rows; "
                "check the name"
            )
        if len(found) > 1:
            raise BadInput(
                f"{found[0].path} and {found[1].path} both have {name!r}; give one file for each signal, or files "
                "that each have all of them"
            )
    chosen = [holders[name][0] for name in asked]
    if spare := [path for path in paths if all(part.path != path for part in chosen)]:
        raise BadInput(f"{spare[0]}: it has none of the signals; leave it out")
    return chosen


def _part(path: Origin, grid: Grid, name: str, options: ReadOptions) -> Part | None:
    try:
        layout = Layout(grid, _FEWEST_ROWS)
        return Part(path, layout, find_sources(layout, [name], options)[0])
    except NotThere:
        if not (isinstance(path, Path) and matches(name, [path.stem])):
            return None
    layout = Layout(grid, _FEWEST_ROWS)
    return Part(path, layout, only_source(layout, name, options))


def join(parts: Sequence[Part], names: Sequence[str], inputs: int, options: ReadOptions, notes: list[str]) -> Table:
    tables = []
    for number, (part, name) in enumerate(zip(parts, names)):
        with within(part.path):
            tables.append(read_table(part.layout, [part.source], [name], int(number < inputs), options))
            if not tables[-1].scale.dated:
                raise BadInput(
                    "it holds only some of the signals, and has no dates to join it to the other files by; export "
                    "it with dates, or all signals to one file"
                )
        notes += [f"{part.path.name}: {note}" for note in part.layout.notes]
    last, output = parts[-1].path, tables[-1]
    for part, table in zip(parts, tables):
        if table.scale.zoned != output.scale.zoned and not options.timezone:
            raise BadInput(
                f"of {part.path} and {last}, only one has times that are tied to UTC; give --timezone for the other, "
                "such as --timezone Europe/Berlin"
            )
        if table.origin > output.origin + output.times[-1] or output.origin > table.origin + table.times[-1]:
            raise BadInput(
                f"{part.path} and {last} hold different signals, but not of the same time; export them over the same "
                "span and in the same time zone, or give --date-order"
            )
    notes.append("the files were joined by their times, so their clocks must agree")
    return side_by_side(tables, inputs)
