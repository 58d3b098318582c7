"""What can stand between a PLC's tags and a client: a cache, a queue of writes, a dead line, ids that are numbers."""

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import ua

from controller.opcua.server.nodes import LiveNodes, Value, Writer
from controller.unit.messages import Refused
from plant_sim.plant import Plant


def _is_the_rigs(name: str) -> bool:
    return name.partition(".")[0] == "Sim"


class Gateway(LiveNodes):
    def __init__(self, server: Any, plant: Plant) -> None:
        super().__init__(server)
        self._plant, self._plc = plant, plant.plc
        self._sources: dict[str, Callable[[], Any]] = {}
        self._cache: dict[str, Value] = {}
        self._queue: dict[str, Callable[[], Any]] = {}
        self._numbers: dict[str, int] = {}
        self._first_id, self._polled_at = 0, 0.0
        self._tag_ids: set[Any] = set()

    def clear(self) -> None:
        super().clear()
        for memory in (self._sources, self._cache, self._queue, self._numbers, self._tag_ids):
            memory.clear()
        self._first_id = self._plc.settings.first_id

    def node_id(self, name: str) -> Any:
        if not self._first_id or _is_the_rigs(name):
            return super().node_id(name)
        return ua.NodeId(self._numbers.setdefault(name, self._first_id + len(self._numbers)), self.namespace)

    async def add(self, name: str, kind: Any, get: Callable[[], Any], put: Writer | None = None, **more: Any) -> None:
        if not _is_the_rigs(name):
            self._sources[name] = get
            self._tag_ids.add(self.node_id(name))
            get, put = partial(self._get, name), put and partial(self._put, name, put)
        await super().add(name, kind, get, put, **more)

    def _get(self, name: str) -> Any:
        settings = self._plc.settings
        if settings.device_off:
            return Value(None, ua.StatusCodes.BadNoCommunication)
        if not (settings.poll_time or settings.subscribed_only):
            return self._sources[name]()
        return self._cache.get(name) or self._fetch(name)

    def _fetch(self, name: str) -> Value:
        got = self._sources[name]()
        self._cache[name] = got if isinstance(got, Value) else Value(got, 0, datetime.now(UTC))
        return self._cache[name]

    async def _put(self, name: str, put: Writer, value: Any, user: Any) -> None:
        if self._plc.settings.device_off:
            raise Refused("unavailable", "the device is off")
        if self._plc.settings.poll_time:
            self._queue[name] = partial(put, value, user)
        else:
            await put(value, user)

    def delay_for(self, items: list[Any]) -> float:
        """A gateway waits out its device's timeout for each tag."""
        if not self._plc.settings.device_off:
            return 0.0
        values = [it for it in items if it.NodeId in self._tag_ids and it.AttributeId == ua.AttributeIds.Value]
        return self._plc.settings.device_timeout * len(values)

    async def poll(self) -> None:
        settings = self._plc.settings
        if self._plant.time - self._polled_at < settings.poll_time:
            return
        self._polled_at = self._plant.time
        for name in list(self._cache):
            if not (settings.poll_time or settings.subscribed_only):
                del self._cache[name]
            elif not settings.subscribed_only or self.is_watched(name):
                self._fetch(name)
        queue, self._queue = self._queue, {}
        for write in queue.values():
            with contextlib.suppress(Refused):  # its sender was answered Good long ago
                await write()
