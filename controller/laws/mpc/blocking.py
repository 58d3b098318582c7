"""The times of a plan, in samples: when the valves may move, and when the outputs are judged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_STRETCH = 1.6
_AFTER_A_WAIT = 0, 1, 3, 6  # an interval that spans the wait would spread the move over its length


class Blocking(NamedTuple):
    moves: np.ndarray  # when each begins; the first is now, and the last is held to the end
    ends: np.ndarray  # of the intervals of the prediction

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.ends, prepend=0)

    @property
    def spacings(self) -> np.ndarray:
        """The time that each move stands for."""
        gaps = np.diff(self.moves, append=self.moves[-1] + max(np.diff(self.moves), default=1))
        return (gaps + np.concatenate([[1], gaps[:-1]])) / 2


def _stretching(end: float, longest: float, stretch: float) -> list[int]:
    times, step = [0], 1.0
    while times[-1] < end:
        times.append(times[-1] + max(round(min(step, longest)), 1))
        step *= stretch
    return times


def make_blocking(
    last_move: float, horizon: float, most_moves: int, intervals: int, waits: Sequence[int] = ()
) -> Blocking:
    """Fine at first and coarser later, so that a long horizon costs little.

    It is fine again after each of `waits`, where a move first shows in an output that has a limit to keep.
    """
    stretch = _STRETCH
    while len(moves := _stretching(last_move, math.inf, stretch)) > most_moves:
        stretch *= 1.03
    horizon = max(horizon, 1.3 * moves[-1], 4)
    ends = _stretching(horizon, horizon / intervals, stretch)[1:]
    finer = [wait + after for after in _AFTER_A_WAIT for wait in waits if 1 < wait < ends[-1] - after]
    return Blocking(np.array(moves), np.unique(ends + finer[:intervals]))
