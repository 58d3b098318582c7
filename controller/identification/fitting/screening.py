"""Rows and timings that would mislead a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.ndimage import median_filter

from controller.identification.fitting.responses import HeldInput

_SURE = 8.0  # standard deviations
_FEW, _MANY = 0.01, 0.05  # of the rows


def _deviation(errors: np.ndarray) -> float:
    """Of normal noise, whatever a few wild values do."""
    return float(np.percentile(np.abs(errors), 80) / 1.28)


def sound_rows(name: str, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """Those with a value that is neither a lone spike nor at the end of the sensor's range."""
    rows = np.flatnonzero(np.isfinite(values))
    for end in values[rows].min(), values[rows].max():
        free = values[rows][values[rows] != end]
        is_noisy = len(free) > 20 and np.mean(np.diff(np.sign(np.diff(free))) != 0) > 0.3
        commonest = np.unique(free, return_counts=True)[1].max(initial=0)
        if is_noisy and len(rows) - len(free) > max(_MANY * len(rows), 10 * commonest):
            notes.append(
                f"{name} stops at {end:g}, as at the end of its range; {len(rows) - len(free)} rows are left out"
            )
            rows = rows[values[rows] != end]
    jumps = values[rows] - median_filter(values[rows], 5, mode="mirror")
    spikes = np.abs(jumps) > max(_SURE * _deviation(jumps), np.ptp(np.percentile(values[rows], [2, 98])) / 4)
    if 0 < spikes.sum() <= max(_FEW * len(rows), 1):
        notes.append(f"{name}: {spikes.sum()} lone spike(s) are left out")
        rows = rows[~spikes]
    return rows


def answered_at_once(inputs: Mapping[str, np.ndarray], values: np.ndarray, rows: np.ndarray) -> list[str]:
    """The stepped inputs whose effect is in the very row of their step, as a flow's is in a slow log."""
    moves = {name: np.diff(it[rows])[1:] for name, it in inputs.items()}
    names = [name for name, it in moves.items() if 0 < np.mean(it != 0) < 0.3]
    if not names:
        return []
    bends, columns = np.diff(values[rows], 2), np.array([moves[name] for name in names]).T
    sizes = np.linalg.norm(columns, axis=0)
    jumps = np.linalg.lstsq(columns / sizes, bends)[0]
    stepping = columns.any(axis=1)
    scatter = float((bends - columns / sizes @ jumps)[stepping].std())
    least = max(_SURE * max(_deviation(bends), scatter), 0.05 * float(np.ptp(values[rows])))
    return [name for name, jump in zip(names, jumps) if abs(jump) > least]


def a_row_earlier(times: np.ndarray, values: np.ndarray, starts: Sequence[int]) -> HeldInput:
    """As if each move was made just after the row before the one that shows it."""
    earlier = times - 0.95 * np.diff(times, prepend=times[0])
    earlier[list(starts)] = times[list(starts)]
    return HeldInput(earlier, values, starts)
