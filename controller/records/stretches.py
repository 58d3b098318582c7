"""A file's unbroken runs of rows that are worth fitting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.records.gaps import gaps_in_time, held, lasting, unknown_inputs, usual_intervals
from controller.records.layout import MIN_ROWS
from controller.records.series import Table

_MOST_NOTES = 5


class Stretch(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    interval: float
    window: int


def stretches(
    table: Table, names: Sequence[str], windows: Sequence[tuple[float, float]], notes: list[str]
) -> list[Stretch]:
    times, intervals = table.times, usual_intervals(table)
    gaps, unknown = gaps_in_time(table, intervals), unknown_inputs(table, names, intervals, notes)
    values = np.column_stack([*map(held, table.values.T[: table.inputs]), table.values[:, table.inputs :]])
    measured = np.isfinite(values[:, table.inputs :]).any(axis=1)
    found, short, crossed = [], [], []
    for window, (low, high) in enumerate(windows):
        slack = 1e-4 * intervals.min()
        rows = np.flatnonzero((times >= low - slack) & (times <= high + slack) & ~unknown)
        after_a_gap = np.isin(rows[:-1], gaps)
        crossed += rows[:-1][after_a_gap].tolist()
        breaks = after_a_gap | np.isin(rows[:-1], table.restarts) | (np.diff(rows) > 1)
        for run in np.split(rows, np.flatnonzero(breaks) + 1):
            if len(run) == len(times) or (len(run) >= MIN_ROWS and measured[run].sum() >= MIN_ROWS / 2):
                found.append(Stretch(times[run], values[run], float(np.median(intervals[run])), window))
            elif len(run):
                short.append(run)
    for row in crossed[:_MOST_NOTES]:
        between = f"between rows {table.lines[row]} and {table.lines[row + 1]}"
        notes.append(f"nothing was logged for {lasting(times[row + 1] - times[row])} {between}; a stretch ends there")
    if len(crossed) > _MOST_NOTES:
        notes.append(f"{len(crossed) - _MOST_NOTES} further gap(s) end a stretch too")
    if short:
        notes.append(
            f"{sum(map(len, short))} stray row(s), in {len(short)} stretch(es) too short to use, were left out; "
            f"the first is row {table.lines[short[0][0]]}"
        )
    return found
