"""Rows and timings that would mislead a fit."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy.ndimage import median_filter

from controller.identification.fitting.arx import Arx
from controller.identification.fitting.responses import HeldInput, Rows

_SURE = 8.0  # standard deviations
_FEW = 0.01  # of the rows


def _deviation(errors: np.ndarray) -> float:
    """Of normal noise, whatever a few wild values do."""
    return float(np.percentile(np.abs(errors), 80) / 1.28)


def sound_rows(name: str, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """Those with a value that is neither a lone spike nor at the end of the sensor's range."""
    rows = np.flatnonzero(np.isfinite(values))
    for end in values[rows].min(), values[rows].max():
        free = values[rows][values[rows] != end]
        is_noisy = len(free) > 20 and np.mean(np.diff(np.sign(np.diff(free))) != 0) > 0.3
        beside = np.unique(np.abs(free - end), return_counts=True)[1][:3].mean() if len(free) else np.inf
        if is_noisy and len(rows) - len(free) > 5 * beside:  # noise thins out toward an end, and a stop piles up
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


def answered_at_once(
    inputs: Mapping[str, HeldInput], names: Collection[str], rows: Rows, values: np.ndarray
) -> list[str]:
    """Those of these inputs whose effect is in the very row of their move, as it is in a slow or an averaged log."""
    plain = Arx(inputs, rows, values, names)
    return [name for name in names if plain.sureness_at_once(name) > _SURE]


def a_row_earlier(times: np.ndarray, values: np.ndarray, starts: Sequence[int]) -> HeldInput:
    """As if each move was made just after the row before the one that shows it."""
    earlier = times - 0.999 * np.diff(times, prepend=times[0])
    earlier[list(starts)] = times[list(starts)]
    return HeldInput(earlier, values, starts)
