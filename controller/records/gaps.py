"""Where a record breaks: nothing was logged, or an input is not known."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import percentile_filter

from controller.records.series import Table
from controller.support.wording import in_handy_unit

_LONG = 20  # usual intervals
_MANY = 10  # values, from which a signal has a usual interval


def lasting(seconds: float) -> str:
    count, unit = in_handy_unit(seconds)
    return f"{count:,.0f} {unit}" if count >= 100 else f"{count:.3g} {unit}"


def held(values: np.ndarray) -> np.ndarray:
    """Each value until the next; before the first, the first."""
    known = np.flatnonzero(np.isfinite(values))
    return values[known[np.maximum(np.searchsorted(known, np.arange(len(values)), side="right") - 1, 0)]]


def _repeats_itself(values: np.ndarray) -> bool:
    """Then it is logged by the clock, and its silence does not mean that it stood still."""
    known = values[np.isfinite(values)]
    return len(known) > _MANY and bool((np.diff(known) == 0).mean() > 0.75)


def _interval_nearby(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A signal's usual interval at each row. A logger may change its rate."""
    steps = np.diff(times[known])
    usual = float(np.median(steps))
    nearby = np.maximum(percentile_filter(steps, 80, size=31, mode="constant", cval=usual), usual)
    return np.asarray(nearby[(np.cumsum(known) - 1).clip(0, len(steps) - 1)])


def usual_intervals(table: Table) -> np.ndarray:
    """At each row, that of the signal that is logged most often."""
    paced = [it for n, it in enumerate(table.values.T) if n >= table.inputs or _repeats_itself(it)]
    masks = {known.tobytes(): known for known in map(np.isfinite, paced) if known.sum() > 1}
    return np.asarray(np.min([_interval_nearby(table.times, known) for known in masks.values()], axis=0))


def _stood_still(table: Table, output: int, rows: np.ndarray) -> np.ndarray:
    """Whether each silence after `rows` is a quiet spell of an output that is stored only when it changes."""
    known = np.flatnonzero(np.isfinite(table.values[:, output]))
    steps, changes = np.diff(table.times[known]), np.abs(np.diff(table.values[known, output]))
    usual = np.median(steps)
    uneven = ((steps > 1.5 * usual) & (steps <= _LONG * usual)).sum()
    # Logged by the clock, a value that mostly moves by its last digit would often repeat itself.
    never_rests = (changes == 0).mean() < 0.05 and np.median(changes) < 1.5 * changes[changes > 0].min()
    if uneven < max(3, 0.03 * len(steps)) and not never_rests:
        return np.zeros(len(rows), bool)
    across = (np.searchsorted(known, rows, side="right") - 1).clip(0, len(steps) - 1)
    return np.asarray(changes[across] <= 1.5 * changes[steps <= _LONG * usual].max())


def gaps_in_time(table: Table, intervals: np.ndarray) -> np.ndarray:
    """The rows after which nothing was logged for long."""
    steps = np.diff(table.times)
    rows = np.flatnonzero(steps > _LONG * intervals[:-1])
    if not len(rows):
        return rows
    logged = steps.sum() - steps[rows].sum()
    quiet = np.all([_stood_still(table, n, rows) for n in range(table.inputs, table.values.shape[1])], axis=0)
    moved = np.any([np.diff(held(values))[rows] != 0 for values in table.values.T[: table.inputs]], axis=0)
    # A short outage in which no input moved costs less than a new stretch would.
    matters = moved | (steps[rows] > np.minimum(logged / 50, 10 * _LONG * intervals[rows]))
    return np.asarray(rows[matters & ~(quiet & (steps[rows] < 100 * logged))])


def unknown_inputs(table: Table, names: Sequence[str], intervals: np.ndarray, notes: list[str]) -> np.ndarray:
    """The rows in long spells in which an input is bad, has not begun, or has stopped being logged."""
    times, unknown = table.times, np.zeros(len(table.times), bool)
    for name, values, bad in zip(names[: table.inputs], table.values.T, table.bad.T):
        known = np.isfinite(values)
        edges = np.flatnonzero(np.diff(known, prepend=True, append=True)).reshape(-1, 2)
        own = _interval_nearby(times, known) if _repeats_itself(values) else None
        spells, unsure = [], 0
        for first, after in edges.tolist():
            end = times[min(after, len(times) - 1)]
            since = first if first == 0 else first + int(bad[first:after].argmax()) if bad[first:after].any() else None
            if own is not None and end - times[first] > _LONG * own[first]:
                since = first
            if since is not None and end - times[since] > _LONG * intervals[since]:
                unknown[since:after] = True
                spells.append(end - times[since])
            elif first > 0 and after < len(times) and values[first - 1] != values[after]:
                unsure += since is not None or (own is not None and end - times[first - 1] > 1.5 * own[first])
        if spells:
            notes.append(
                f"{name} is not known for {lasting(sum(spells))}, in {len(spells)} spell(s) that were left out"
            )
        if unsure:
            notes.append(f"{name} moved during {unsure} gap(s); each move is placed at the gap's end")
    return unknown
