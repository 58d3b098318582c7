"""Takes the samples of every session's monitored items, on one timer."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from controller.opcua.server.failures import attempt

TICK_MS = 50
SLOWEST_MS = 3_600_000
_TICK_S = TICK_MS / 1000


def supported_interval(requested_ms: float) -> float:
    """The next whole number of ticks. Zero stands for each change."""
    return float(math.ceil(min(requested_ms, SLOWEST_MS) / TICK_MS) * TICK_MS)


@dataclass(eq=False)
class _Source:
    key: Any
    read: Callable[[Any], Any]
    watches: int = 0


@dataclass(eq=False)
class Watch:
    source: _Source
    take: Callable[[Any], None]
    ticks: int
    due: int | None = None  # None for each change
    seen: Any = None


class Sampler:
    def __init__(self) -> None:
        self._sources: dict[Any, _Source] = {}
        self._calendar: defaultdict[int | None, dict[Watch, None]] = defaultdict(dict)
        self._timer: asyncio.TimerHandle | None = None
        self._tick = 0

    def is_watched(self, key: Any) -> bool:
        return key in self._sources

    def watch(self, key: Any, read: Callable[[Any], Any], take: Callable[[Any], None], interval_ms: float) -> Watch:
        """Watches of one key share each `read(key)`. A DataValue that is the same object as before is not passed on."""
        source = self._sources.setdefault(key, _Source(key, read))
        source.watches += 1
        watch, loop = Watch(source, take, round(interval_ms / TICK_MS)), asyncio.get_running_loop()
        if watch.ticks:
            now = round(loop.time() / _TICK_S)
            if self._timer is None:
                self._wait_after(now)
            watch.due = max(now, self._tick) + watch.ticks
        self._calendar[watch.due][watch] = None
        self._sample([watch])
        return watch

    def unwatch(self, watch: Watch) -> None:
        del self._calendar[watch.due][watch]
        if not self._calendar[watch.due]:
            del self._calendar[watch.due]
        watch.source.watches -= 1
        if not watch.source.watches:
            del self._sources[watch.source.key]
        if not self._sources and self._timer:
            self._timer.cancel()
            self._timer = None

    def sample_changes(self) -> None:
        self._sample(self._calendar.get(None, ()))

    def sample_all(self) -> None:
        self._sample(watch for watches in self._calendar.values() for watch in watches)

    def _wait_after(self, tick: int) -> None:
        self._tick = tick
        self._timer = asyncio.get_running_loop().call_at((tick + 1) * _TICK_S, self._on_tick)

    def _on_tick(self) -> None:
        now = max(int(asyncio.get_running_loop().time() / _TICK_S), self._tick + 1)
        due = [watch for tick in range(self._tick + 1, now + 1) for watch in self._calendar.pop(tick, ())]
        for watch in due:
            watch.due = now + watch.ticks
            self._calendar[watch.due][watch] = None
        self._wait_after(now)
        self._sample(due)

    def _sample(self, watches: Iterable[Watch]) -> None:
        values: dict[_Source, Any] = {}
        for watch in watches:
            if (value := values.get(source := watch.source)) is None:
                value = values[source] = attempt(source.read, source.key, ua.DataValue)
            if value is not watch.seen:
                watch.seen = value
                attempt(watch.take, value)
