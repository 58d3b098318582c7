"""One session's subscriptions, and the Publish requests that they share."""

import asyncio
import itertools
import math
import secrets
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.failures import each, status_of
from controller.opcua.server.subscription import Subscription

Codes = ua.StatusCodes
Reply = Callable[[Any], None]  # takes a response, or the status of a fault
_SPARE_REQUESTS = 20
# From a random start, so that an id from before a restart is not taken for a new subscription's.
_numbers = itertools.count(1 + secrets.randbelow(2**30))


class _Request(NamedTuple):
    reply: Reply
    handle: int
    expires_at: float
    acknowledgements: list[Any]


class Publisher:
    def __init__(self, max_subscriptions: int) -> None:
        self._max_subscriptions = max_subscriptions
        self.subscriptions: dict[int, Subscription] = {}
        self.is_held_up = False  # by a slow request, behind which the client's Publish may be waiting
        self._requests: deque[_Request] = deque()
        self._due: dict[Subscription, None] = {}  # longest waiting first
        self._last_words: deque[Any] = deque(maxlen=max_subscriptions)

    def create(self, asked: Any, session_timeout_ms: float) -> Subscription:
        if len(self.subscriptions) >= self._max_subscriptions:
            raise ServiceError(Codes.BadTooManySubscriptions)
        subscription = Subscription(next(_numbers), asked.PublishingEnabled, self._on_cycle)
        subscription.configure(asked, session_timeout_ms)
        self.subscriptions[subscription.number] = subscription
        return subscription

    def use(self, number: int) -> Subscription:
        """Any request that names a subscription renews its life."""
        if number not in self.subscriptions:
            raise ServiceError(Codes.BadSubscriptionIdInvalid)
        self.subscriptions[number].unattended_cycles = 0
        return self.subscriptions[number]

    def delete(self, number: int) -> None:
        self._remove(self.use(number))
        self._serve()

    def close(self) -> None:
        for subscription in list(self.subscriptions.values()):
            self._remove(subscription)
        self._refuse(Codes.BadSessionClosed)

    def publish(self, header: Any, acknowledgements: list[Any], reply: Reply) -> None:
        results = each(lambda it: self.use(it.SubscriptionId).acknowledge(it.SequenceNumber), acknowledgements)
        expires_at = asyncio.get_running_loop().time() + (header.TimeoutHint / 1000 or math.inf)
        self._requests.append(_Request(reply, header.RequestHandle, expires_at, results))
        for subscription in self.subscriptions.values():
            subscription.unattended_cycles = 0
        self._serve()
        if len(self._requests) > len(self.subscriptions) + _SPARE_REQUESTS:
            self._requests.popleft().reply(ua.StatusCode(Codes.BadTooManyPublishRequests))

    def cancel(self, handle: int) -> int:
        return self._refuse(Codes.BadRequestCancelledByClient, lambda request: request.handle == handle)

    def flush(self) -> None:
        """Without waiting for the next cycle."""
        self._due |= dict.fromkeys(it for it in self.subscriptions.values() if it.has_news)
        self._serve()

    def _on_cycle(self, subscription: Subscription) -> None:
        if not (self._requests or self.is_held_up):
            subscription.unattended_cycles += 1
        if subscription.unattended_cycles >= subscription.lifetime_count:
            self._end(subscription, ua.StatusCode(Codes.BadTimeout))
        elif subscription.is_due:
            self._due[subscription] = None
        self._serve()

    def _serve(self) -> None:
        now = asyncio.get_running_loop().time()
        self._refuse(Codes.BadTimeout, lambda request: request.expires_at < now)
        while self._requests and (self._last_words or self._due):
            if result := self._last_words.popleft() if self._last_words else self._next_result():
                request = self._requests.popleft()
                result.Results = request.acknowledgements
                request.reply(ua.PublishResponse(Parameters=result))
        if not self.subscriptions:
            self._refuse(Codes.BadNoSubscription)

    def _next_result(self) -> Any:
        subscription = max(self._due, key=lambda it: it.priority)
        del self._due[subscription]
        try:
            message = subscription.next_message()
        except Exception as error:
            self._end(subscription, status_of(error))
            return None
        if subscription.has_news:
            self._due[subscription] = None
        return ua.PublishResult(subscription.number, subscription.available, subscription.has_news, message)

    def _end(self, subscription: Subscription, status: Any) -> None:
        self._remove(subscription)
        self._last_words.append(ua.PublishResult(subscription.number, [], False, subscription.last_message(status)))

    def _remove(self, subscription: Subscription) -> None:
        del self.subscriptions[subscription.number]
        self._due.pop(subscription, None)
        subscription.close()

    def _refuse(self, code: int, applies: Callable[[_Request], bool] = lambda _: True) -> int:
        refused = [request for request in self._requests if applies(request)]
        for request in refused:
            self._requests.remove(request)
            request.reply(ua.StatusCode(code))
        return len(refused)
