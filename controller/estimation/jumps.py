"""Tells a sudden load from noise, so that the filter can be quiet and yet quick."""

import math

_THRESHOLD = 3.8  # standard deviations
_LARGEST = 3.0  # times the threshold; bounds how fast the filter can become


class JumpDetector:
    """Running means of one measurement's surprises, each over a window three times the one before."""

    def __init__(self, shortest: int, longest: int) -> None:
        self.windows = [shortest]
        while 3 * self.windows[-1] <= longest:
            self.windows.append(3 * self.windows[-1])
        self._tests = [(n, window, _THRESHOLD / math.sqrt(2 * window - 1)) for n, window in enumerate(self.windows)]
        self._means = [0.0] * len(self.windows)
        self._resting = 0

    def take(self, surprise: float) -> tuple[int, float] | None:
        """For a surprise in standard deviations: how long ago a jump began, and how large it looks."""
        means, found = self._means, None
        for index, window, limit in self._tests:
            mean = means[index] = means[index] + (surprise - means[index]) / window
            if abs(mean) > limit and found is None:
                found = window, min(abs(mean), _LARGEST * limit)
        self._resting -= 1
        if found is None or self._resting > 0:
            return None
        self._means, self._resting = [0.0] * len(means), self.windows[0]
        return found
