"""Exact responses of simple paths to an input that is held between its changes, at any times."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs


class Shape(NamedTuple):
    """A path without its gain and lead, which enter linearly."""

    lags: tuple[float, ...]
    dead_time: float
    integrating: bool = False
    has_lead: bool = False

    @property
    def complexity(self) -> float:
        """An integrator counts for three, since it brings a drift with it and can pass for any slow error."""
        return 0.5 + len(self.lags) + self.has_lead + 3 * self.integrating


class HeldInput:
    """In deviation from its first value, at which the plant is taken to have rested."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        changes = np.concatenate([[0], 1 + np.flatnonzero(np.diff(values))])
        self.times, self._levels = times[changes], values[changes] - values[0]
        self._spans = np.diff(self.times)
        self._areas = np.concatenate([[0.0], np.cumsum(self._levels[:-1] * self._spans)])

    def _lagged(self, lag: float, change: np.ndarray, since: np.ndarray) -> np.ndarray:
        decays = np.exp(-self._spans / lag)
        band = np.array([np.ones(len(self.times)), np.append(-decays, 0.0)])
        at_changes = dtbtrs(band, np.append(0.0, (1 - decays) * self._levels[:-1]), uplo="L")[0]
        return self._levels[change] + (at_changes - self._levels)[change] * np.exp(-since / lag)

    def columns(self, shape: Shape, times: np.ndarray) -> list[np.ndarray]:
        """The response with a gain of 1 and, for a lead, its slope."""
        earlier = np.maximum(times - shape.dead_time, self.times[0])
        change = np.searchsorted(self.times, earlier, side="right") - 1
        since = earlier - self.times[change]
        if shape.integrating:
            ramp = self._areas[change] + self._levels[change] * since
            return [ramp - sum(lag * self._lagged(lag, change, since) for lag in shape.lags)]
        if len(shape.lags) == 1:
            return [self._lagged(shape.lags[0], change, since)]
        first, second = shape.lags
        if math.isclose(first, second, rel_tol=1e-5):
            second = first * (1 - 1e-5)
        one, two = self._lagged(first, change, since), self._lagged(second, change, since)
        return [(first * one - second * two) / (first - second), (two - one) / (first - second)][: 1 + shape.has_lead]
