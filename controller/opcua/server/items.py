"""Monitored items: what each one queues for its subscription."""

import dataclasses
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.attributes import bulk_bytes, check_encoding, index_range, part_of, stamped
from controller.opcua.server.data_filter import DataFilter, data_filter, is_absent
from controller.opcua.server.event_filter import EventFilter
from controller.opcua.server.events import Notification, marker
from controller.opcua.server.nodes import LiveNodes
from controller.opcua.server.sampler import Watch, supported_interval

Codes, Modes = ua.StatusCodes, ua.MonitoringMode
LONGEST_QUEUE = 1000
_SHORTEST_EVENT_QUEUE = 100
_OVERFLOW_BITS = 0x0480  # InfoType DataValue, and Overflow
_OVERFLOW_EVENT = ua.NodeId(ua.ObjectIds.EventQueueOverflowEventType)
_FASTEST_FOR_OTHER_NODES_MS = 250.0
_BYTES_PER_FIELD = 100


@dataclass(frozen=True)
class View:
    """The server as one session sees it."""

    space: Any
    live: LiveNodes
    read: Callable[[Any], Any]  # takes a ReadValueId


@dataclass(frozen=True)
class Terms:
    """What the request, the subscription and the session add to an item's own parameters."""

    stamps: Any
    publishing_ms: float
    longest_queue: int


class Item(ABC):
    def __init__(self, view: View, target: Any, ready: dict["Item", None]) -> None:
        self._view, self._target = view, target
        self._ready = ready  # the subscription's items that have something to report, in turn
        self._queue: deque[Any] = deque()
        self._discards_oldest = True
        self.mode, self.handle, self.queue_size, self.interval_ms = Modes.Disabled, 0, 0, 0.0
        self.fields = 1  # the size of one notification
        self.filter_result: Any = None
        self.triggers: set[Item] = set()

    @abstractmethod
    def configure(self, asked: Any, terms: Terms) -> None:
        """A refusal leaves the item as it was."""

    @abstractmethod
    def _notification(self) -> Any:
        """Takes the next one from the queue."""

    def set_mode(self, mode: Any) -> None:
        self.mode = mode
        if mode == Modes.Disabled:
            self._queue.clear()
        if mode == Modes.Reporting and self._queue:
            self._ready[self] = None
        else:
            self._ready.pop(self, None)

    def take(self, most: int) -> list[Any]:
        taken: list[Any] = []
        while self._queue and len(taken) < most:
            taken.append(self._notification())
        del self._ready[self]
        if self._queue:
            self._ready[self] = None
        return taken

    def _push(self, entry: Any) -> None:
        self._queue.append(entry)
        if self.mode == Modes.Reporting:
            self._ready[self] = None
        for item in self.triggers:
            if item._queue:
                self._ready[item] = None


class DataItem(Item):
    def __init__(self, view: View, target: Any, ready: dict[Item, None]) -> None:
        super().__init__(view, target, ready)
        self._is_live = target.AttributeId == ua.AttributeIds.Value and target.NodeId in view.live.nodes
        self._slices, value = index_range(target.IndexRange), view.read(target)
        if value.StatusCode.value in (Codes.BadNodeIdUnknown, Codes.BadAttributeIdInvalid):
            raise ServiceError(value.StatusCode.value)
        check_encoding(target, value)
        self.fields += bulk_bytes(value) // _BYTES_PER_FIELD
        self._filter, self._stamps = DataFilter(), ua.TimestampsToReturn.Both
        self._watch: Watch | None = None
        self._last_queued: Any = None

    def configure(self, asked: Any, terms: Terms) -> None:
        self._filter = data_filter(self._view.space, self._target, asked.Filter)
        self.handle, self._discards_oldest, self._stamps = asked.ClientHandle, asked.DiscardOldest, terms.stamps
        self.queue_size = max(min(asked.QueueSize, terms.longest_queue), 1)
        self._trim()
        wanted_ms = asked.SamplingInterval if asked.SamplingInterval >= 0 else terms.publishing_ms
        interval_ms = supported_interval(wanted_ms if self._is_live else max(wanted_ms, _FASTEST_FOR_OTHER_NODES_MS))
        if interval_ms != self.interval_ms:
            self.interval_ms = interval_ms
            self._restart_sampling()

    def set_mode(self, mode: Any) -> None:
        was_disabled = self.mode == Modes.Disabled
        super().set_mode(mode)
        if was_disabled != (mode == Modes.Disabled):
            self._last_queued = None
            self._restart_sampling()

    def resend(self) -> None:
        if self.mode == Modes.Reporting and not self._queue and self._last_queued is not None:
            self._push(self._last_queued)

    def _restart_sampling(self) -> None:
        live = self._view.live
        if self._watch:
            live.sampler.unwatch(self._watch)
            self._watch = None
        if self.mode != Modes.Disabled:
            # Other attributes can depend on the user, so their samples are not shared.
            key, read = (self._target.NodeId, live.sample) if self._is_live else (self, DataItem._read)
            self._watch = live.sampler.watch(key, read, self._judge, self.interval_ms)

    def _read(self) -> Any:
        return self._view.read(self._target)

    def _judge(self, sample: Any) -> None:
        sample = part_of(sample, self._slices)
        if self._filter.passes(self._last_queued, sample):
            self._last_queued = sample
            self._push(sample)
            self._trim()

    def _trim(self) -> None:
        """The newest value always stays, and the one after the gap is marked."""
        queue = self._queue
        while len(queue) > self.queue_size:
            lost, after_gap = (0, 0) if self._discards_oldest else (-2, -1)
            del queue[lost]
            if self.queue_size > 1:
                status = ua.StatusCode(queue[after_gap].StatusCode.value | _OVERFLOW_BITS)
                queue[after_gap] = dataclasses.replace(queue[after_gap], StatusCode=status)

    def _notification(self) -> Any:
        value = stamped(self._queue.popleft(), self._stamps, self._target.AttributeId)
        return ua.MonitoredItemNotification(self.handle, value)


class EventItem(Item):
    _filter: EventFilter

    def __init__(self, view: View, target: Any, ready: dict[Item, None]) -> None:
        super().__init__(view, target, ready)
        notifier = view.read(target)
        notifier.StatusCode.check()
        if not notifier.Value.Value & 1:  # SubscribeToEvents
            raise ServiceError(Codes.BadNotReadable)
        self.notifier = target.NodeId
        self._refresh_size = 0

    def configure(self, asked: Any, terms: Terms) -> None:
        # An event item cannot do without a filter, so a change that brings none keeps the old one.
        if not (self.queue_size and is_absent(asked.Filter)):
            self._filter = EventFilter(self._view.space, asked.Filter)
        self.filter_result, self.fields = self._filter.result, len(self._filter.fields)
        self.handle, self._discards_oldest = asked.ClientHandle, asked.DiscardOldest
        self.queue_size = min(max(asked.QueueSize or LONGEST_QUEUE, _SHORTEST_EVENT_QUEUE), LONGEST_QUEUE)
        self._trim()

    def offer(self, event: Notification) -> None:
        if self.mode != Modes.Disabled and self._filter.passes(event):
            self._push(event)
            self._trim()

    def refresh(self, events: list[Notification]) -> None:
        """The queue stretches to hold a whole refresh."""
        self._refresh_size = len(events)
        for event in events:
            self.offer(event)

    def _trim(self) -> None:
        """One overflow event, beyond the queue's size, stands where events are missing."""
        room = self.queue_size + self._refresh_size
        if len(self._queue) <= room:
            return
        kept = [event for event in self._queue if not (event.is_marker and _OVERFLOW_EVENT in event.types)]
        if (excess := len(kept) - room) > 0:
            gap = marker(self._view.space, _OVERFLOW_EVENT, "Internal/EventQueueOverflow", "Events were lost")
            self._queue = deque([gap, *kept[excess:]] if self._discards_oldest else [*kept[:-excess], gap])

    def _notification(self) -> Any:
        event = self._queue.popleft()
        if not self._queue:
            self._refresh_size = 0
        return ua.EventFieldList(self.handle, self._filter.select(event))
