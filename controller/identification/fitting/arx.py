"""The plainest fit, A(q)·y = B(q)·u + e by least squares. It needs no search, and holds for an unstable plant too."""

import math
from collections.abc import Collection, Mapping

import numpy as np
from scipy.signal import lfilter

from controller.identification.fitting.algebra import inverse
from controller.identification.fitting.responses import Rows, Shape, Source, in_each_stretch

ORDER = 4
_SURE = 5.0  # standard errors


class Arx:
    """Each input acts by its means over the last `reach` intervals, and those `at_once` by their value at the row."""

    def __init__(
        self,
        inputs: Mapping[str, Source],
        rows: Rows,
        values: np.ndarray,
        at_once: Collection[str] = (),
        order: int = ORDER,
        reach: int = ORDER,
    ) -> None:
        self._order, self._values = order, values - values.mean()
        self._stretches = np.split(np.arange(len(rows)), np.flatnonzero(rows.is_first)[1:])
        self._interval = float(np.median(np.diff(rows.times)))
        self._slots: dict[str, list[int]] = {}
        columns = [np.roll(self._values, back) for back in range(1, order + 1)]
        for name, source in inputs.items():
            areas = source.columns(Shape(0.0, 0.0, integrating=True), rows)[0]
            means = np.diff(areas, prepend=0.0) / np.diff(rows.times, prepend=-np.inf) * ~rows.is_first
            own = [self._filtered(np.eye(reach)[back], [1.0], means) for back in range(reach)]
            if name in at_once:
                own.insert(0, source.columns(Shape(1e-9 * self._interval, -1e-6 * self._interval), rows)[0])
            self._slots[name] = list(range(len(columns), len(columns) + len(own)))
            columns += own
        self._columns = np.array([*columns, *in_each_stretch([np.ones(len(rows))], rows)])
        self._usable = np.concatenate([np.arange(len(it)) >= order for it in self._stretches])
        self.fit(self._usable)

    def _filtered(
        self, above: np.ndarray | list[float], below: np.ndarray | list[float], series: np.ndarray
    ) -> np.ndarray:
        return np.concatenate([lfilter(above, below, series[rows]) for rows in self._stretches])

    def fit(self, rows: np.ndarray) -> "Arx":
        """To the rows that are true."""
        columns, target = self._columns[:, rows & self._usable], self._values[rows & self._usable]
        solver = inverse(columns @ columns.T, 1e-12)
        self._factors = solver @ (columns @ target)
        left = target - self._factors @ columns
        self._covariance = solver * (left @ left) / max(len(left) - len(columns), 1)
        self._below = np.append(1.0, -self._factors[: self._order])
        return self

    def simulation_errors(self) -> np.ndarray:
        """From each stretch's first rows on. They may overflow."""
        with np.errstate(all="ignore"):
            return self._filtered([1.0], self._below, (self._values - self._factors @ self._columns) * self._usable)

    def step_response(self, name: str, rows: int) -> np.ndarray:
        """From the row of the step on, for an input that acts at once."""
        return np.asarray(lfilter(self._factors[self._slots[name]], self._below, np.ones(rows)))

    def sureness_at_once(self, name: str) -> float:
        """Of its effect within the row, in standard errors."""
        slot = self._slots[name][0]
        return float(abs(self._factors[slot]) / math.sqrt(abs(self._covariance[slot, slot]) + 1e-300))

    def runaway_time(self) -> float | None:
        """The seconds in which it grows e-fold, if A(1) is clearly under 0: a pole is then over 1."""
        if self._below.sum() >= -_SURE * math.sqrt(abs(self._covariance[: self._order, : self._order].sum())):
            return None
        return self._interval / math.log(np.roots(self._below).real.max())
