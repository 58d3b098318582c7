"""Tells a sudden load from noise, so that the filter can be quiet and yet quick."""

import math
from typing import NamedTuple

# In standard deviations. The lower one holds just after a jump, when the rest of it is likely to follow.
_THRESHOLD, _THRESHOLD_IF_ALERT = 4.5, 3.5
_LARGEST = 11.4  # bounds how fast the filter can become
_LARGE, _MOST_GLITCHES = 2.5, 2  # so many large surprises in a row may be false readings, and count for less
_BORNE_REVERSALS, _WARINESS = 3, 1.5


class Jump(NamedTuple):
    age: int  # samples
    size: float  # as the mean surprise, in standard deviations
    sure: bool


class JumpDetector:
    """Running means of one measurement's surprises, each over a window three times the one before."""

    def __init__(self, shortest: int, longest: int) -> None:
        self.windows = [shortest]
        while 3 * self.windows[-1] <= longest:
            self.windows.append(3 * self.windows[-1])
        self._tests = [(n, window, 1 / math.sqrt(2 * window - 1)) for n, window in enumerate(self.windows)]
        self._means = [0.0] * len(self.windows)
        self._since, self._memory = shortest, 2 * longest
        self._rising, self._reversals, self._large_run = False, 0.0, 0

    def take(self, innovation: float, alert: bool) -> Jump | None:
        """For a surprise in standard deviations."""
        self._large_run = self._large_run + 1 if abs(innovation) > _LARGE else 0
        if 0 < self._large_run <= _MOST_GLITCHES:
            innovation = math.copysign(_LARGE, innovation)
        means, found, threshold = self._means, None, _THRESHOLD_IF_ALERT if alert else _THRESHOLD
        for index, window, spread in self._tests:
            mean = means[index] = means[index] + (innovation - means[index]) / window
            if abs(mean) > threshold * spread and found is None:
                found = window, mean, spread
        self._since += 1
        if found is None or self._since < self.windows[0]:
            return None
        window, mean, spread = found
        # Jumps that keep changing sign are the loop's own swings, which a quicker filter would only feed.
        self._reversals = self._reversals * math.exp(-self._since / self._memory) + ((mean > 0) != self._rising)
        self._means, self._since, self._rising = [0.0] * len(means), 0, mean > 0
        wariness = (1 + max(self._reversals - _BORNE_REVERSALS, 0)) ** _WARINESS
        return Jump(window, min(abs(mean), _LARGEST * spread) / wariness, abs(mean) > _THRESHOLD * spread)
