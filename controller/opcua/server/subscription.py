"""One subscription: when it has something to say, and the messages that it keeps until they are acknowledged."""

import asyncio
import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.items import EventItem, Item
from controller.opcua.server.sampler import SLOWEST_MS, TICK_MS

Codes = ua.StatusCodes
_SHORTEST_LIFE_MS = 1000
_FIELDS_PER_MESSAGE = 2500  # a value is one field, and an event has several
_KEPT_MESSAGES, _KEPT_FIELDS = 100, 20_000
_LAST_SEQUENCE_NUMBER = 2**32 - 1


class Subscription:
    def __init__(self, number: int, enabled: bool, on_cycle: Callable[["Subscription"], None]) -> None:
        self.number, self.enabled, self._on_cycle = number, enabled, on_cycle
        self.items: dict[int, Item] = {}
        self.event_items: dict[int, EventItem] = {}
        self.ready: dict[Item, None] = {}
        self.unattended_cycles = 0
        self._cycles_to_keep_alive = 1  # the first cycle tells the client that the subscription works
        self._sequence_number = 1
        self._kept: dict[int, tuple[Any, int]] = {}  # each message, and its count of fields
        self._timer: asyncio.TimerHandle | None = None

    def configure(self, asked: Any, session_timeout_ms: float) -> None:
        interval_ms = asked.RequestedPublishingInterval
        self.interval_ms = float(min(interval_ms, SLOWEST_MS) if interval_ms >= TICK_MS else TICK_MS)
        # A client that only waits for its Publish must have cause to speak before its session ends.
        longest_silence = int(0.75 * session_timeout_ms / self.interval_ms)
        self.keep_alive_count = max(min(asked.RequestedMaxKeepAliveCount, longest_silence), 1)
        shortest_life = max(3 * self.keep_alive_count, math.ceil(_SHORTEST_LIFE_MS / self.interval_ms))
        self.lifetime_count = max(asked.RequestedLifetimeCount, shortest_life)
        self.priority, self._most_notifications = asked.Priority, asked.MaxNotificationsPerPublish
        self._cycles_to_keep_alive = min(self._cycles_to_keep_alive, self.keep_alive_count)
        self._wait_from(asyncio.get_running_loop().time())

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for item in self.items.values():
            item.set_mode(ua.MonitoringMode.Disabled)

    def item(self, number: int) -> Item:
        if number not in self.items:
            raise ServiceError(Codes.BadMonitoredItemIdInvalid)
        return self.items[number]

    def remove(self, number: int) -> None:
        self.item(number).set_mode(ua.MonitoringMode.Disabled)
        del self.items[number]
        self.event_items.pop(number, None)

    @property
    def has_news(self) -> bool:
        return self.enabled and bool(self.ready)

    @property
    def is_due(self) -> bool:
        return self.has_news or self._cycles_to_keep_alive <= 0

    @property
    def available(self) -> list[int]:
        return list(self._kept)

    def next_message(self) -> Any:
        """Without news it is a keep-alive, which bears the number of the message to come."""
        self._cycles_to_keep_alive = self.keep_alive_count
        if not self.has_news:
            return self._message([])
        values: list[Any] = []
        events: list[Any] = []
        fields, room = 0, self._most_notifications or _FIELDS_PER_MESSAGE
        while self.ready and room and fields < _FIELDS_PER_MESSAGE:
            item = next(iter(self.ready))
            taken = item.take(min(room, math.ceil((_FIELDS_PER_MESSAGE - fields) / item.fields)))
            (events if isinstance(item, EventItem) else values).extend(taken)
            fields, room = fields + len(taken) * item.fields, room - len(taken)
        data = [ua.DataChangeNotification(values)] if values else []
        message = self._message([*data, ua.EventNotificationList(events)] if events else data)
        self._kept[self._sequence_number] = message, fields
        while len(self._kept) > _KEPT_MESSAGES or sum(size for _, size in self._kept.values()) > _KEPT_FIELDS:
            del self._kept[next(iter(self._kept))]
        self._sequence_number = self._sequence_number % _LAST_SEQUENCE_NUMBER + 1
        return message

    def last_message(self, status: Any) -> Any:
        return self._message([ua.StatusChangeNotification(status)])

    def acknowledge(self, sequence_number: int) -> None:
        if self._kept.pop(sequence_number, None) is None:
            raise ServiceError(Codes.BadSequenceNumberUnknown)

    def republish(self, sequence_number: int) -> Any:
        if sequence_number not in self._kept:
            raise ServiceError(Codes.BadMessageNotAvailable)
        return self._kept[sequence_number][0]

    def _message(self, data: list[Any]) -> Any:
        return ua.NotificationMessage(self._sequence_number, datetime.now(UTC), data)

    def _wait_from(self, start: float) -> None:
        if self._timer:
            self._timer.cancel()
        loop, interval_s = asyncio.get_running_loop(), self.interval_ms / 1000
        due = start + interval_s if start + interval_s > loop.time() else loop.time() + interval_s
        self._timer = loop.call_at(due, self._cycle, due)

    def _cycle(self, due: float) -> None:
        self._wait_from(due)
        self._cycles_to_keep_alive -= 1
        self._on_cycle(self)
