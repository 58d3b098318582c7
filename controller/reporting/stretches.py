"""The stretches of a record in which a loop was left to itself, found a window at a time so that memory is bounded."""

from collections.abc import Iterator, Mapping

import numpy as np

WINDOW_ROWS = 2**16  # 18 hours of seconds, in half a megabyte for each series
Window = dict[str, np.ndarray]


class Windows:
    """Joins batches of series into windows of about `WINDOW_ROWS` samples."""

    def __init__(self) -> None:
        self._parts: list[Mapping[str, np.ndarray]] = []
        self._rows = 0

    def add(self, series: Mapping[str, np.ndarray]) -> Window | None:
        """The window that these samples complete, if any."""
        self._parts.append(series)
        self._rows += len(next(iter(series.values())))
        return self.rest() if self._rows >= WINDOW_ROWS else None

    def rest(self) -> Window | None:
        parts, self._parts, self._rows = self._parts, [], 0
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else None


def stretches(usable: np.ndarray, goes_on: np.ndarray, settling: int, least: int) -> Iterator[slice]:
    """Runs of usable samples, less their first `settling`, of which `least` or more remain.

    `goes_on` says of each sample but the last whether the next may be in the same run.
    """
    cuts = np.flatnonzero(~(usable[:-1] & usable[1:] & goes_on)) + 1
    starts, ends = np.append(0, cuts) + settling, np.append(cuts, len(usable))
    long = ends - starts >= max(least, 2)
    return map(slice, starts[long].tolist(), ends[long].tolist())
