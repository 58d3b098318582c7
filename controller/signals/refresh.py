"""How often a server refreshes a tag, from the gaps between the changes of its value. Times are in samples."""

import math
from collections import deque

GAPS = 9
_SURE_GAPS, _LONGEST_UNSURE = 6, 50


class RefreshInterval:
    """A server's refresh is regular, which the changes of a coarse or a resting signal are not."""

    def __init__(self) -> None:
        self.samples = 1  # until the gaps are seen to be regular
        self.gaps: deque[int] = deque(maxlen=GAPS)  # empty while every sample brings a change
        self._single_counts: deque[bool] = deque(maxlen=GAPS)
        self._least_change, self._any_gap = math.inf, False
        self.interrupt()

    def interrupt(self) -> None:
        self._untimed = 2  # the first value, and the gap after it, which may have been cut short

    @property
    def likely(self) -> int | None:
        """The best guess, regular or not, for how long to wait for a report. A count may skip many."""
        if self.samples > 1 or not self.gaps:
            return self.samples if self._any_gap else None
        return sorted(self.gaps)[0 if any(self._single_counts) else len(self.gaps) // 2]

    def repeat(self) -> None:
        """For a value that has not changed. After an interruption it is the first all the same."""
        self._untimed = min(self._untimed, 1)

    def take(self, change: float, gap: int, ticks: int) -> None:
        """For each change of the value."""
        if self._untimed:
            self._untimed -= 1
        else:
            self._any_gap = True
            if gap > ticks or (self.gaps and ticks == 1):
                self._note(gap, abs(change - self._least_change) < 0.01 * change)
        if change < self._least_change:
            self._least_change = change

    def _note(self, gap: int, single_count: bool) -> None:
        self.gaps.append(gap)
        self._single_counts.append(single_count)
        gaps = sorted(self.gaps)
        usual, singles = gaps[(len(gaps) - 1) // 2], sum(self._single_counts)
        # A count that runs up a ramp changes regularly too, and one that flickers does so by chance.
        if usual == 1 or 2 * singles > len(gaps) or (singles and gaps[0] == 1):
            self.samples = 1
            if gaps[-1] == 1 and len(gaps) == GAPS:
                self.gaps.clear()
                self._single_counts.clear()
            return
        # A coarse signal skips the reports that bring the same count.
        near = [gap for gap in gaps if abs(gap - usual) <= max(1, usual / 5)]
        needed = 2 if usual <= _LONGEST_UNSURE and not singles else _SURE_GAPS
        if len(near) >= max(needed, 0.7 * len(gaps)):
            self.samples = near[int(0.7 * len(near))]
        elif 2 * sum(abs(gap - self.samples) <= 1 for gap in gaps) < len(gaps):
            self.samples = 1
