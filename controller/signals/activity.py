"""How a tag's value changes when it is alive: how often, by how little, and whether with noise."""

import math
from collections import deque
from itertools import pairwise

from controller.signals.refresh import RefreshInterval

_CHANGES = 32
_LEAST_PAUSE_SAMPLES, _PAUSE_GAPS = 20, 5


class Activity:
    """Times are in samples."""

    def __init__(self) -> None:
        self.value = math.nan
        self.still_for = self.change_count = 0
        self.refresh = RefreshInterval()
        self._before: deque[tuple[float, int]] = deque(maxlen=_CHANGES)  # earlier values, and how long each stood
        self._odd_pause: float | None = None

    def take(self, value: float, ticks: int) -> None:
        if value == self.value:
            self.still_for += ticks
            self.refresh.repeat()
            return
        self.refresh.take(abs(value - self.value), self.still_for + ticks, ticks)
        if self.change_count:
            self._before.append((self.value, self.still_for + ticks))
        self.value, self.still_for, self._odd_pause = value, 0, None
        self.change_count += 1

    @property
    def steps(self) -> list[float]:
        return [later - earlier for earlier, later in pairwise([*(value for value, _ in self._before), self.value])]

    @property
    def resolution(self) -> float | None:
        """The size of a count; 0 if it does not move in counts, and None if it has not moved enough to tell."""
        if len(steps := self.steps) < 2:
            return None
        least = min(map(abs, steps))
        return least if all(abs(math.remainder(step / least, 1)) < 0.01 for step in steps) else 0.0

    def oddness(self) -> float:
        """How long it has stood still, against a pause that its noise makes unlikely; 0 if it has no such noise."""
        if self.still_for < _LEAST_PAUSE_SAMPLES:
            return 0.0
        if self._odd_pause is None:
            self._odd_pause = math.inf
            if self._noisy() and not self._cut_off():
                self._odd_pause = max(_LEAST_PAUSE_SAMPLES, *(_PAUSE_GAPS * gap for _, gap in self._before))
        return self.still_for / self._odd_pause

    def _noisy(self) -> bool:
        """An integer that flickers between two counts, or runs up a ramp, can come to rest. Wider noise cannot."""
        steps = self.steps
        least = 1.5 * min(map(abs, steps), default=0.0)
        return sum(before * step < 0 and abs(step) > least for before, step in pairwise(steps)) >= _CHANGES / 3

    def _cut_off(self) -> bool:
        """A transmitter's clamp is the farthest that the reading gets, and is reached by a drift or more than once."""
        values, usual_step = [value for value, _ in self._before], sorted(map(abs, self.steps))[len(self._before) // 2]
        farthest = not min(values) < self.value < max(values)
        return farthest and (values.count(self.value) > 1 or abs(self.value - sum(values[:4]) / 4) > 5 * usual_step)
