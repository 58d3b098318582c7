"""One session's requests about monitored items."""

import itertools
from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.attributes import check_stamps
from controller.opcua.server.event_filter import FilterRefused
from controller.opcua.server.failures import each
from controller.opcua.server.items import LONGEST_QUEUE, DataItem, EventItem, Item, Terms, View
from controller.opcua.server.options import ServerOptions
from controller.opcua.server.publisher import Publisher
from controller.opcua.server.subscription import Subscription

Codes = ua.StatusCodes
_MAX_EVENT_ITEMS = 50
_QUEUED_PER_SESSION = 200_000
_LINKS_PER_ITEM = 200


class Monitoring:
    def __init__(self, view: View, publisher: Publisher, options: ServerOptions) -> None:
        self._view, self._publisher, self._options = view, publisher, options
        self._numbers = itertools.count(1)
        self._queue_room = 0

    def create(self, params: Any) -> list[Any]:
        subscription, requests = self._publisher.use(params.SubscriptionId), self._options.counted(params.ItemsToCreate)
        everyone = self._publisher.subscriptions.values()
        if sum(len(it.items) for it in everyone) + len(requests) > self._options.max_monitored_items:
            raise ServiceError(Codes.BadTooManyMonitoredItems)

        def create(request: Any) -> Any:
            is_for_events = request.ItemToMonitor.AttributeId == ua.AttributeIds.EventNotifier
            if is_for_events and sum(len(it.event_items) for it in everyone) >= _MAX_EVENT_ITEMS:
                raise ServiceError(Codes.BadTooManyMonitoredItems)
            item = (EventItem if is_for_events else DataItem)(self._view, request.ItemToMonitor, subscription.ready)
            granted = self._configure(item, request, subscription, params)
            subscription.items[number := next(self._numbers)] = item
            if isinstance(item, EventItem):
                subscription.event_items[number] = item
            item.set_mode(request.MonitoringMode)
            return ua.MonitoredItemCreateResult(MonitoredItemId=number, **granted)

        return self._each_configured(create, requests, params, ua.MonitoredItemCreateResult)

    def modify(self, params: Any) -> list[Any]:
        subscription, requests = self._publisher.use(params.SubscriptionId), self._options.counted(params.ItemsToModify)

        def modify(request: Any) -> Any:
            item = subscription.item(request.MonitoredItemId)
            return ua.MonitoredItemModifyResult(**self._configure(item, request, subscription, params))

        return self._each_configured(modify, requests, params, ua.MonitoredItemModifyResult)

    def set_mode(self, params: Any) -> list[Any]:
        subscription = self._publisher.use(params.SubscriptionId)
        numbers = self._options.counted(params.MonitoredItemIds)
        return each(lambda number: subscription.item(number).set_mode(params.MonitoringMode), numbers)

    def delete(self, params: Any) -> list[Any]:
        subscription = self._publisher.use(params.SubscriptionId)
        results = each(subscription.remove, self._options.counted(params.MonitoredItemIds))
        remaining = set(subscription.items.values())
        for item in remaining:
            item.triggers &= remaining
        return results

    def set_triggering(self, params: Any) -> Any:
        subscription = self._publisher.use(params.SubscriptionId)
        self._options.counted([*(params.LinksToAdd or ()), *(params.LinksToRemove or ())])
        links = subscription.item(params.TriggeringItemId).triggers

        def unlink(number: int) -> None:
            if subscription.item(number) not in links:
                raise ServiceError(Codes.BadMonitoredItemIdInvalid)
            links.remove(subscription.item(number))

        def link(number: int) -> None:
            if len(links) >= _LINKS_PER_ITEM:
                raise ServiceError(Codes.BadTooManyOperations)
            links.add(subscription.item(number))

        removed = each(unlink, params.LinksToRemove)  # first, as Part 4 has it
        return ua.SetTriggeringResult(AddResults=each(link, params.LinksToAdd), RemoveResults=removed)

    def _each_configured(
        self, serve: Callable[[Any], Any], requests: list[Any], params: Any, result: type
    ) -> list[Any]:
        check_stamps(params.TimestampsToReturn)
        items = (item for it in self._publisher.subscriptions.values() for item in it.items.values())
        self._queue_room = _QUEUED_PER_SESSION - sum(item.queue_size for item in items)

        def explained(request: Any) -> Any:
            try:
                return serve(request)
            except FilterRefused as refusal:
                return result(StatusCode=ua.StatusCode(refusal.code), FilterResult=refusal.result)

        return each(explained, requests, result)

    def _configure(self, item: Item, request: Any, subscription: Subscription, params: Any) -> dict[str, Any]:
        room = self._queue_room + item.queue_size
        terms = Terms(params.TimestampsToReturn, subscription.interval_ms, min(room, LONGEST_QUEUE))
        item.configure(request.RequestedParameters, terms)
        self._queue_room = room - item.queue_size
        return {
            "RevisedSamplingInterval": item.interval_ms,
            "RevisedQueueSize": item.queue_size,
            "FilterResult": item.filter_result,
        }
