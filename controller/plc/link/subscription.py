"""A subscription to the polled tags, since some servers refresh a tag only while a client subscribes to it.

Its notifications are thrown away: a subscription can die silently, and a Read cannot.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from typing import Any

from asyncua import ua

from controller.plc.session import Session

_PUBLISH_S, _KEEP_ALIVE_COUNT = 2.0, 2
_FASTEST_S, _SLOWEST_S = 0.05, 1.0
_RETRY_S, _LONGEST_WAKING_S = 5.0, 10.0
_PATIENCE_S = 5.0


class Subscription:
    def __init__(self, session: Session, nodes: Sequence[Any], period: float) -> None:
        self._session, self._nodes = session, list(dict.fromkeys(nodes))
        self._asked = self._sampling = min(max(period, _FASTEST_S), _SLOWEST_S)
        self._number: int | None = None
        self._longest_silence = 0.0
        self._refused: list[Any] = []  # items
        self.refusal = ""

    async def subscribe(self) -> None:
        """Sets `refusal`."""
        try:
            async with asyncio.timeout(_PATIENCE_S):
                refusals = await self._create()
        except ua.UaStatusCodeError as error:
            refusals = [ua.StatusCode(error.code).name]
        except TimeoutError:
            refusals = ["no answer"]
        self.refusal = "".join(f"the server refused a subscription to the tags ({name})" for name in refusals[:1])

    async def _create(self) -> list[str]:
        self._number = None
        wanted = 1000 * _PUBLISH_S, 15 * _KEEP_ALIVE_COUNT, _KEEP_ALIVE_COUNT, 0, True
        given = (await self._session.ask("CreateSubscription", *wanted)).Parameters
        self._number = given.SubscriptionId
        self._longest_silence = given.RevisedPublishingInterval / 1000 * (given.RevisedMaxKeepAliveCount + 2)
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node, ua.AttributeIds.Value),
                ua.MonitoringMode.Reporting,
                ua.MonitoringParameters(handle, 1000 * self._asked, QueueSize=1, DiscardOldest=True),
            )
            for handle, node in enumerate(self._nodes, 1)
        ]
        return await self._monitor(items)

    async def _monitor(self, items: list[Any]) -> list[str]:
        async def create(part: list[Any]) -> list[Any]:
            answer = await self._session.ask("CreateMonitoredItems", self._number, ua.TimestampsToReturn.Neither, part)
            return answer.Results or []

        results = await self._session.limits.in_parts("CreateMonitoredItems", items, create)
        self._refused = [item for item, result in zip(items, results) if not result.StatusCode.is_good()]
        self._sampling = max([self._asked, *(it.RevisedSamplingInterval / 1000 for it in results)])
        return [it.StatusCode.name for it in results if not it.StatusCode.is_good()]

    async def wake(self, nodes: Sequence[Any]) -> None:
        """Until each value has been refreshed. One that is merely steady looks the same, and is waited out."""
        give_up_at = time.monotonic() + min(2 * self._sampling + 1.0, _LONGEST_WAKING_S)
        old, pause = await self._stamps(nodes), 0.01
        while old and self._number is not None and time.monotonic() < give_up_at:
            await asyncio.sleep(pause := min(2 * pause, self._asked))
            old = dict(old.items() & (await self._stamps(list(old))).items())

    async def _stamps(self, nodes: Sequence[Any]) -> dict[Any, Any]:
        good = [(node, it) for node, it in zip(nodes, await self._session.read(nodes)) if it.StatusCode.is_good()]
        return {node: stamp for node, it in good if (stamp := it.SourceTimestamp or it.ServerTimestamp)}

    async def keep(self) -> None:
        """Runs until cancelled, or until the connection is lost."""
        while True:
            began = time.monotonic()
            with contextlib.suppress(ua.UaStatusCodeError, TimeoutError):
                await self._listen()
            await asyncio.sleep(began + _RETRY_S - time.monotonic())
            if self._number is not None:
                with contextlib.suppress(ua.UaStatusCodeError):
                    await self._session.ask("DeleteSubscriptions", [self._number])
            await self.subscribe()

    async def _listen(self) -> None:
        """Until the subscription is gone."""
        taken: list[Any] = []
        while self._number is not None:
            asked_at = time.monotonic()
            if self._refused and not await self._monitor(self._refused):
                self.refusal = ""
            answer = (await self._session.ask("Publish", taken, timeout=self._longest_silence + 5.0)).Parameters
            message = answer.NotificationMessage
            if any(isinstance(it, ua.StatusChangeNotification) for it in message.NotificationData or ()):
                return
            receipt = ua.SubscriptionAcknowledgement(answer.SubscriptionId, message.SequenceNumber)
            taken = [receipt] if message.NotificationData else []
            await asyncio.sleep(asked_at + _PUBLISH_S / 2 - time.monotonic())  # some servers answer at once
