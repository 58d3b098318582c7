"""One measurement as the filter sees it: the recent past of its output, and how late its readings are."""

import math
from collections.abc import Sequence

import numpy as np

_MAX_KNOTS = 16
_MAX_CANDIDATES = 40
_TAILS = 6.0  # degrees of freedom: heavy tails keep a load that nobody foresaw from passing for another delay
_WANDER_CROSSINGS = 300.0  # the delay is taken to cross its whole range in this many of its longest values
_LEAP_SHARE = 0.002  # and to leap, once in its longest value, with this chance

# In noises. Smaller swings come as much from a sticking valve or the filter's own corrections as from the delay.
_TELLING_SWING, _SWING_FADING = 20.0, 0.97


class DelayedSensor:
    """The output's past is the model's own `path`, plus corrections that the filter keeps at a few knots.

    `slots` are the filter's places for the correction now and at each knot, newest first. With a range of delays,
    each candidate is weighed by how well it has foretold the readings, and their disagreement counts as noise.
    """

    def __init__(self, noise: float, lag: float, lag_range: Sequence[float] | None, now: int, first_knot: int) -> None:
        self.noise, self.told_noise, self.lag = noise, noise, lag
        self.settling: int | None = None  # if the filter is to follow it more quickly than the others
        self._lags = np.array([lag])
        if lag_range:
            count = min(math.ceil(lag_range[1] - lag_range[0]) + 1, _MAX_CANDIDATES)
            self._lags = np.linspace(lag_range[0], lag_range[1], max(count, 3))
            self._lags[np.abs(self._lags - lag).argmin()] = lag
        self.longest = math.ceil(self._lags[-1])
        self._stride = max(math.ceil(self.longest / _MAX_KNOTS), 1)
        knots = math.ceil(self.longest / self._stride) + 1 if self.longest else 0
        self.slots = [now, *range(first_knot, first_knot + knots)]
        self.path = np.zeros(self.longest + 1)
        self._on_path = np.maximum(1 - np.abs(self._lags[:, None] - np.arange(self.longest + 1)), 0)
        self._moments = np.ones((3, len(self._lags)))  # 1, surprise and its square, so that one product sums all three
        _, self._innovations, self._squares = self._moments
        self._phase, self._swing = 0, 0.0
        self.waited, self._last_wait = 0, math.inf  # for a reading
        self.adaptive = len(self._lags) > 1
        self._first_weights = (self._lags == lag).astype(float)
        if self.adaptive:
            self._mixing = self._delay_changes()
            self._first_weights = 0.7 * self._first_weights + 0.3 / len(self._lags)
        self._weights = self._first_weights

    def _delay_changes(self) -> np.ndarray:
        count = len(self._lags)
        step = min(count**2 / (2 * _WANDER_CROSSINGS * self.longest), 0.3)
        mixing = step * (np.eye(count, k=1) + np.eye(count, k=-1)) + _LEAP_SHARE / (count * self.longest)
        return mixing + np.diag(1 - mixing.sum(axis=0))

    def place_in(self, size: int) -> None:
        """For each phase of the knots, how each candidate's reading depends on the filter's vector."""
        self._rows = np.zeros((self._stride, len(self._lags), size))
        for phase in range(self._stride):
            for slot, knot in zip(self.slots, np.eye(len(self.slots))):
                self._rows[phase, :, slot] = np.interp(self._lags, self.knot_ages(phase), knot)
        self.shift = np.arange(size)
        self.shift[self.slots[1:]] = self.slots[:-1]

    def knot_ages(self, phase: int | None = None) -> list[int]:
        first = 1 + (self._phase if phase is None else phase)
        return [0, *range(first, first + self._stride * (len(self.slots) - 1), self._stride)]

    def reset(self, value: float) -> None:
        self.path[:], self._weights = value, self._first_weights

    def note_report(self) -> int:
        """Returns the interval between reports. One long wait alone is an outage."""
        interval, self._last_wait, self.waited = int(min(self.waited, self._last_wait)), self.waited, 0
        return interval

    def knot_is_due(self) -> bool:
        """Call once before each sample's prediction."""
        self._phase = (self._phase + 1) % self._stride
        return self._phase == 0 and self.longest > 0

    def extend(self, value: float) -> None:
        self.path[1:] = self.path[:-1]
        self.path[0] = value

    def compare(self, reading: float, vector: np.ndarray, variance: float) -> tuple[float, np.ndarray, float]:
        """The reading's surprise, its slopes by the filter's vector, and its noise variance."""
        rows = self._rows[self._phase]
        if not self.adaptive:
            whole = int(self.lag)
            expected = self.path.item(whole)
            if whole != self.lag:
                expected += (self.lag - whole) * (self.path.item(whole + 1) - expected)
            return reading - expected - float(rows[0].dot(vector)), rows[0], self.noise**2
        innovations, squares = self._innovations, self._squares
        np.subtract(reading, self._on_path.dot(self.path), innovations)
        innovations -= rows.dot(vector)
        np.multiply(innovations, innovations, squares)
        self._swing = max((innovations.item(0) - innovations.item(-1)) ** 2, _SWING_FADING * self._swing)
        trust = self._swing / (self._swing + (_TELLING_SWING * self.noise) ** 2)
        weights = (squares + _TAILS * variance) ** (-trust * (_TAILS + 1) / 2)
        weights *= self._mixing.dot(self._weights)
        total, first, second = self._moments.dot(weights).tolist()
        weights /= total
        self._weights, innovation = weights, first / total
        return innovation, weights.dot(rows), self.noise**2 + max(second / total - innovation**2, 0.0)

    def likely_lag(self) -> float:
        return float(self._weights.dot(self._lags))

    def lag_deviation(self) -> float:
        return math.sqrt(self._weights.dot((self._lags - self.likely_lag()) ** 2))

    def take_over(self, other: "DelayedSensor") -> None:
        self.path[:], self._phase, self.waited, self._last_wait = (
            other.path,
            other._phase,
            other.waited,
            other._last_wait,
        )
        if np.array_equal(self._lags, other._lags):
            self._weights = other._weights
