"""The samples of a span as arrays, a batch at a time, each sample with the time for which it stands."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.ndimage import median_filter

from controller.station.history.database import Reader

BATCH_ROWS = 10_000
_NEIGHBOURS = 15  # the period is found among so many, since a simulator's may differ from run to run
_GAP_PERIODS, _LEAST_GAP_S = 3.0, 1.0
_LARGEST = 1e100  # its square is still a number


def longest_step(period: np.ndarray | float) -> np.ndarray:
    """Between two samples that are further apart, nothing was recorded."""
    return np.maximum(_GAP_PERIODS * np.asarray(period), _LEAST_GAP_S)


@dataclass(frozen=True)
class Batch:
    """`rows` has one more than the other arrays: the sample that follows the last."""

    rows: np.ndarray
    columns: Mapping[str, int]
    period: np.ndarray
    joined: np.ndarray  # whether the next sample follows without a gap or a step of the clock
    seconds: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        """NaN where the reading was bad or the series not recorded."""
        return self._series(name)[:-1]

    def following(self, name: str) -> np.ndarray:
        return self._series(name)[1:]

    def _series(self, name: str) -> np.ndarray:
        return self.rows[:, self.columns[name]] if name in self.columns else np.full(len(self.rows), np.nan)


def _array(rows: Sequence[Sequence[float | None]], width: int) -> np.ndarray:
    try:
        table = np.array(rows, dtype=float).reshape(-1, width)
    except ValueError:
        raise sqlite3.DataError("a sample is not a number") from None
    table[np.abs(table) > _LARGEST] = np.nan
    return table


def batches(reader: Reader, names: Sequence[str], span: tuple[float, float], sample_time: float) -> Iterator[Batch]:
    """In the order of recording. The series `time` is the clock's."""
    names = [name for name in names if name in reader.series]
    if not names:
        return
    columns = {name: column for column, name in enumerate(["time", *names])}
    samples, waiting, steps = reader.samples_as_recorded(names, *span), np.empty((0, len(columns))), np.empty(0)
    while True:
        fresh = _array(list(islice(samples, BATCH_ROWS)), len(columns))
        is_last = len(fresh) < BATCH_ROWS
        rows = np.asfortranarray(np.vstack([waiting, fresh, *[np.full(len(columns), np.nan)] * is_last]))
        if len(rows) < 2:
            return
        step = np.diff(rows[:, 0])
        steps = np.concatenate([steps[-_NEIGHBOURS:], step[:-1] if is_last else step])
        if len(steps) < 3:
            period = np.full(len(step), sample_time)
        else:
            usual = median_filter(np.abs(steps), min(_NEIGHBOURS, (len(steps) - 1) | 1), mode="mirror")
            period = np.append(usual, usual[-1:] if is_last else [])[-len(step) :]
        joined = (step >= 0) & (step <= longest_step(period))
        yield Batch(rows, columns, period, joined, np.where(joined, step, period))
        if is_last:
            return
        waiting = rows[-1:]
