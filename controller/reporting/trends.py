"""The series of a span, thinned for a plot: each slot of time keeps its lowest and its highest sample."""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.reporting.batches import Batch
from controller.reporting.tallies import MODE
from controller.station.history.database import Reader
from controller.unit.messages import Mode

SLOTS = 1000  # about one for each pixel


class Trends:
    """`limits` stand in for the series of those names where they were not recorded."""

    def __init__(
        self, reader: Reader, span: tuple[float, float], names: Sequence[str], limits: Mapping[str, float]
    ) -> None:
        any_series = list(reader.series)[:1]
        ends = [row[0] for way in (span, span[::-1]) if any_series for row in reader.samples(any_series, *way, limit=1)]
        first, last = ends or span
        self._edges, self._limits = np.linspace(first, last, SLOTS + 1)[1:-1], limits
        self._values = {name: np.full((2, SLOTS), np.nan) for name in (*names, *limits)}
        self._times = {name: np.full((2, SLOTS), np.nan) for name in self._values}
        self._off = np.full((2, SLOTS), np.nan)  # when time out of Auto began and ended
        self._recorded, self._breaks = np.zeros(SLOTS, dtype=bool), np.zeros(SLOTS, dtype=bool)

    def add(self, batch: Batch) -> None:
        times = batch["time"]
        slots, off = np.searchsorted(self._edges, times), batch[MODE] < Mode.Auto
        self._recorded[slots] = True
        self._breaks[slots[~batch.joined]] = True
        np.fmin.at(self._off[0], slots[off], times[off])
        np.fmax.at(self._off[1], slots[off], (times + batch.seconds)[off])
        runs = np.flatnonzero(np.diff(slots, prepend=-1))
        for name, kept in self._values.items():
            values = np.where(np.isnan(batch[name]), self._limits.get(name, np.nan), batch[name])
            for extreme, extremes, when in zip((np.fmin, np.fmax), kept, self._times[name]):
                extreme.at(extremes, slots[runs], extreme.reduceat(values, runs))
                found = values == extremes[slots]
                when[slots[found]] = times[found]

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def _gaps(self) -> np.ndarray:
        """The slots after which nothing was recorded for a slot or more."""
        return self._breaks & ~np.append(self._recorded[1:], True)

    def line(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Times and values. NaN breaks the line at a gap, and where a slot has no good reading."""
        order = np.argsort(self._times[name], axis=0)
        times, values = (np.take_along_axis(it[name], order, axis=0) for it in (self._times, self._values))
        kept = np.column_stack([self._recorded, times[1] > times[0], self._gaps()])
        times, values = (np.vstack([it, np.full(SLOTS, np.nan)]).T[kept] for it in (times, values))
        level = np.zeros(len(values), dtype=bool)
        level[1:-1] = (values[1:-1] == values[:-2]) & (values[1:-1] == values[2:])
        return times[~level], values[~level]

    def out_of_auto(self) -> list[tuple[float, float]]:
        """From when to when. A spell in Auto that is shorter than a slot may be covered."""
        spells: list[tuple[float, float]] = []
        goes_on = False
        for (start, end), gap in zip(self._off.T[self._recorded].tolist(), self._gaps()[self._recorded]):
            if is_off := not np.isnan(start):
                spells.append((spells.pop()[0] if goes_on else start, end))
            goes_on = is_off and not gap
        return spells
