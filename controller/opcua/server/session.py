"""A client's session, and the services that it is given."""

import asyncio
import inspect
import math
import secrets
from collections.abc import Awaitable, Callable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession

from controller.opcua.server.attributes import bulk_bytes, check_encoding, check_stamps, index_range, part_of, stamped
from controller.opcua.server.browsing import Browser
from controller.opcua.server.failures import each, status_of
from controller.opcua.server.items import DataItem, View
from controller.opcua.server.monitoring import Monitoring
from controller.opcua.server.options import Host
from controller.opcua.server.publisher import Publisher, Reply
from controller.opcua.server.subscription import Subscription

Codes, Ids, Stamps = ua.StatusCodes, ua.ObjectIds, ua.TimestampsToReturn
_MAX_READ_BYTES = 4_000_000
_GET_MONITORED_ITEMS, _RESEND_DATA = ua.NodeId(Ids.Server_GetMonitoredItems), ua.NodeId(Ids.Server_ResendData)


def arguments_of(request: Any, *kinds: Any) -> list[Any]:
    """A method's arguments, which must be of these Python types."""
    values = [argument.Value for argument in request.InputArguments or ()]
    if len(values) != len(kinds):
        raise ServiceError(Codes.BadArgumentsMissing if len(values) < len(kinds) else Codes.BadTooManyArguments)
    if not all(map(isinstance, values, kinds)):
        raise ServiceError(Codes.BadInvalidArgument)
    return values


async def _each_awaited(serve: Callable[[Any], Awaitable[Any]], items: list[Any], failed: Any) -> list[Any]:
    answers = []
    for item in items:
        try:
            answers.append(await serve(item))
        except Exception as error:
            answers.append(failed(status_of(error)))
    return answers


def _granted(subscription: Subscription) -> tuple[float, int, int]:
    return subscription.interval_ms, subscription.lifetime_count, subscription.keep_alive_count


class GuardedSession(InternalSession):
    def __init__(self, server: Host, name: Any) -> None:
        inner = server.iserver
        super().__init__(inner, inner.aspace, inner.subscription_service, name)
        # Never registered under its token, so no other connection can adopt it.
        self.external, self.auth_token = True, ua.ByteStringNodeId(secrets.token_bytes(32))
        self._server, self._counted = server, server.options.counted
        self.max_response_bytes = 0
        self.browser, self.publisher = Browser(inner.aspace), Publisher(server.options.max_subscriptions)
        view = View(inner.aspace, server.live, lambda item: server.read_one(item, self.user))
        self.monitoring = Monitoring(view, self.publisher, server.options)

    async def create_session(self, params: Any, sockname: Any = None) -> Any:
        if math.isnan(params.RequestedSessionTimeout):
            params.RequestedSessionTimeout = 0.0
        result = await super().create_session(params, sockname)
        result.MaxRequestMessageSize = self._server.options.max_message_bytes
        self.max_response_bytes = params.MaxResponseMessageSize
        return result

    async def close_session(self, delete_subs: bool = True) -> None:
        self.publisher.close()  # whatever the client asks, since no other session can take them over
        await super().close_session(delete_subs=False)

    async def serve(self, service: str, header: Any, params: Any, reply: Reply) -> None:
        if service == "Publish":
            acknowledgements = params.SubscriptionAcknowledgements
            self.publisher.publish(header, acknowledgements and self._counted(acknowledgements), reply)
            return
        field, serve = SERVICES[service]
        self.publisher.is_held_up = True
        try:
            answer = serve(self, params)
            answer = await answer if inspect.isawaitable(answer) else answer
        finally:
            self.publisher.is_held_up = False
        reply(getattr(ua, f"{service}Response")(**{field: answer}))

    async def read(self, params: Any) -> list[Any]:
        check_stamps(params.TimestampsToReturn)
        if params.MaxAge < 0:
            raise ServiceError(Codes.BadMaxAgeInvalid)
        # Clients rely on the server's timestamp with asyncua's default, which asks for the source's alone.
        stamps = Stamps.Both if params.TimestampsToReturn == Stamps.Source else params.TimestampsToReturn

        def read(item: Any) -> Any:
            value = self._server.read_one(item, self.user)
            check_encoding(item, value)
            return stamped(part_of(value, index_range(item.IndexRange)), stamps, item.AttributeId)

        await self._server.before_access(params.NodesToRead or [])
        values = each(read, self._counted(params.NodesToRead), ua.DataValue)
        if sum(map(bulk_bytes, values)) > _MAX_READ_BYTES:
            raise ServiceError(Codes.BadResponseTooLarge)
        return values

    async def write(self, params: Any) -> list[Any]:
        async def write(item: Any) -> Any:
            return ua.StatusCode(await self._server.write_one(item, self.user))

        await self._server.before_access(params.NodesToWrite or [])
        return await _each_awaited(write, self._counted(params.NodesToWrite), lambda status: status)

    async def call(self, params: Any) -> list[Any]:
        return await _each_awaited(self._call_one, self._counted(params.MethodsToCall), ua.CallMethodResult)

    async def history_read(self, params: Any) -> list[Any]:
        if params.TimestampsToReturn in (Stamps.Neither, Stamps.Invalid):
            raise ServiceError(Codes.BadTimestampsToReturnInvalid)
        nodes = self._counted(params.NodesToRead)
        return await _each_awaited(lambda node: self._server.read_history(params, node), nodes, ua.HistoryReadResult)

    async def browse(self, params: Any) -> list[Any]:
        if not params.View.ViewId.is_null():
            raise ServiceError(Codes.BadViewIdUnknown)
        return await self.browser.browse(self._counted(params.NodesToBrowse), params.RequestedMaxReferencesPerNode)

    def subscription_argument(self, number: int) -> Subscription:
        """Methods, unlike services, tell another session's subscription from none."""
        if any(number in other.publisher.subscriptions for other in self._server.sessions() if other is not self):
            raise ServiceError(Codes.BadUserAccessDenied)
        return self.publisher.use(number)

    async def _call_one(self, request: Any) -> Any:
        await asyncio.sleep(0)  # a long list of calls must not keep other clients waiting
        if request.ObjectId not in self.aspace:
            raise ServiceError(Codes.BadNodeIdUnknown)
        if request.MethodId not in (_GET_MONITORED_ITEMS, _RESEND_DATA):
            return ua.CallMethodResult(ua.StatusCode(await self._server.call_one(request, self)))
        items = self.subscription_argument(*arguments_of(request, int)).items
        if request.MethodId == _GET_MONITORED_ITEMS:
            handles = list(items), [item.handle for item in items.values()]
            return ua.CallMethodResult(OutputArguments=[ua.Variant(it, ua.VariantType.UInt32) for it in handles])
        for item in items.values():
            if isinstance(item, DataItem):
                item.resend()
        return ua.CallMethodResult()

    async def _browse_next(self, params: Any) -> Any:
        points = self._counted(params.ContinuationPoints)
        return ua.BrowseNextResult(await self.browser.browse_next(points, params.ReleaseContinuationPoints))

    def _subscribe(self, params: Any) -> Any:
        subscription = self.publisher.create(params, 1000 * self.session_timeout)
        return ua.CreateSubscriptionResult(subscription.number, *_granted(subscription))

    def _modify_subscription(self, params: Any) -> Any:
        subscription = self.publisher.use(params.SubscriptionId)
        subscription.configure(params, 1000 * self.session_timeout)
        return ua.ModifySubscriptionResult(*_granted(subscription))

    def _set_publishing(self, params: Any) -> Any:
        def switch(number: int) -> None:
            self.publisher.use(number).enabled = params.PublishingEnabled

        return ua.SetPublishingModeResult(each(switch, self._counted(params.SubscriptionIds)))

    def _republish(self, params: Any) -> Any:
        return self.publisher.use(params.SubscriptionId).republish(params.RetransmitSequenceNumber)


# Each service but Publish: the field of its response, and what fills it.
SERVICES: dict[str, tuple[str, Callable[[GuardedSession, Any], Any]]] = {
    "Read": ("Results", GuardedSession.read),
    "Write": ("Results", GuardedSession.write),
    "Call": ("Results", GuardedSession.call),
    "HistoryRead": ("Results", GuardedSession.history_read),
    "Browse": ("Results", GuardedSession.browse),
    "BrowseNext": ("Parameters", GuardedSession._browse_next),
    "TranslateBrowsePathsToNodeIds": ("Results", lambda it, p: it.browser.translate(it._counted(p.BrowsePaths))),
    "RegisterNodes": ("Parameters", lambda it, p: ua.RegisterNodesResult(it._counted(p.NodesToRegister))),
    "CreateSubscription": ("Parameters", GuardedSession._subscribe),
    "ModifySubscription": ("Parameters", GuardedSession._modify_subscription),
    "SetPublishingMode": ("Parameters", GuardedSession._set_publishing),
    "DeleteSubscriptions": ("Results", lambda it, p: each(it.publisher.delete, it._counted(p.SubscriptionIds))),
    "Republish": ("NotificationMessage", GuardedSession._republish),
    "Cancel": ("Parameters", lambda it, p: ua.CancelResult(it.publisher.cancel(p.RequestHandle))),
    "CreateMonitoredItems": ("Results", lambda it, p: it.monitoring.create(p)),
    "ModifyMonitoredItems": ("Results", lambda it, p: it.monitoring.modify(p)),
    "DeleteMonitoredItems": ("Results", lambda it, p: it.monitoring.delete(p)),
    "SetMonitoringMode": ("Parameters", lambda it, p: ua.SetMonitoringModeResult(it.monitoring.set_mode(p))),
    "SetTriggering": ("Parameters", lambda it, p: it.monitoring.set_triggering(p)),
}
