"""Alarms as OPC UA conditions, and as plain nodes for clients that have no events."""

import math
import time
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import ua

from controller.opcua.server.events import SERVER, Notification, marker
from controller.opcua.server.nodes import REFUSALS
from controller.opcua.server.server import GuardedServer
from controller.opcua.server.session import GuardedSession, arguments_of
from controller.opcua.server.space import lineage
from controller.station.alarms import LONGEST_SHELF_S, Alarm
from controller.station.commands import OPC_UA, Commands
from controller.unit.messages import Refused

Codes, Ids, Types = ua.StatusCodes, ua.ObjectIds, ua.VariantType
_TYPE = ua.NodeId(Ids.AlarmConditionType)
_DECLARING_TYPES = "AlarmConditionType", "AcknowledgeableConditionType", "ConditionType", "BaseEventType"
_ACKNOWLEDGE = ua.NodeId(Ids.AcknowledgeableConditionType_Acknowledge)
_REFRESH, _REFRESH_ITEM = ua.NodeId(Ids.ConditionType_ConditionRefresh), ua.NodeId(Ids.ConditionType_ConditionRefresh2)
_DECLINED = {
    ua.NodeId(Ids.ConditionType_Enable): Codes.BadConditionAlreadyEnabled,
    ua.NodeId(Ids.ConditionType_Disable): Codes.BadNotSupported,
    ua.NodeId(Ids.ConditionType_AddComment): Codes.BadNotSupported,
}
_IN_EVENTS_ONLY = "ConditionId", "TransitionTime"
_STATES = {
    "EnabledState": ("Disabled", "Enabled"),
    "ActiveState": ("Inactive", "Active"),
    "AckedState": ("Unacknowledged", "Acknowledged"),
}


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _declaration(path: str) -> Any:
    names = (f"{kind}_{path.replace('/', '_')}" for kind in _DECLARING_TYPES)
    return ua.NodeId(next(getattr(Ids, name) for name in names if hasattr(Ids, name)))


class Condition:
    """An alarm's last event, which a refresh repeats and the condition's variables show."""

    def __init__(self, alarm: Alarm, node_id: Any, source: Any, types: frozenset[Any]) -> None:
        self.alarm, self._node_id, self._source, self._types = alarm, node_id, source, types
        self._states: dict[str, tuple[bool, datetime]] = {}  # each with the time of its last transition
        self.renew()

    def field(self, path: str) -> Any:
        return self.event.fields[path].Value

    def renew(self) -> None:
        alarm, now = self.alarm, time.time()
        # An alarm comes and goes at the time of a sample; it is acknowledged or shelved now.
        is_acknowledgement = bool(self._states) and self._states["ActiveState"][0] == alarm.active
        at = _moment(now if is_acknowledgement else alarm.since or now)
        fields = {
            "ConditionId": self._node_id,
            "EventId": alarm.event_id,
            "EventType": _TYPE,
            "SourceNode": self._source,
            "SourceName": self._source.Identifier,
            "Time": at,
            "ReceiveTime": _moment(now),
            "Message": ua.LocalizedText(alarm.message),
            "Severity": ua.Variant(alarm.severity, Types.UInt16),
            "LastSeverity": ua.Variant(0, Types.UInt16),  # of a severity that never changes
            "ConditionName": alarm.name,
            "ConditionClassId": ua.NodeId(Ids.ProcessConditionClassType),
            "ConditionClassName": ua.LocalizedText("Process"),
            "BranchId": ua.NodeId(),
            "InputNode": ua.NodeId(),
            "Retain": alarm.shown,
            "Quality": ua.StatusCode(),
            "Comment": ua.LocalizedText(alarm.comment),
            "ClientUserId": alarm.user,
            "SuppressedOrShelved": alarm.shelved,
        }
        for (state, words), holds in zip(_STATES.items(), (True, alarm.active, alarm.acknowledged)):
            if state not in self._states or self._states[state][0] != holds:
                self._states[state] = holds, at
            fields[state], fields[f"{state}/Id"] = ua.LocalizedText(words[holds]), holds
            fields[f"{state}/TransitionTime"] = self._states[state][1]
        began = self._states["EnabledState"][1]
        fields |= {"Quality/SourceTimestamp": began, "LastSeverity/SourceTimestamp": began}
        fields["Comment/SourceTimestamp"] = at
        variants = {path: it if isinstance(it, ua.Variant) else ua.Variant(it) for path, it in fields.items()}
        self.event = Notification(variants, self._types)


class Conditions:
    def __init__(self, server: GuardedServer, commands: Commands) -> None:
        self._server, self._commands, self._live = server, commands, server.live
        self._unit = commands.control.greeting.description.name
        self._by_node: dict[Any, Condition] = {}

    async def build(self) -> None:
        unit = await self._live.folder(self._unit)
        await unit.set_event_notifier([ua.EventNotifier.SubscribeToEvents])
        await self._server.nodes.server.add_reference(unit.nodeid, Ids.HasNotifier)
        self._notifiers, types = (SERVER, unit.nodeid), frozenset(lineage(self._server.iserver.aspace, _TYPE))
        for alarm in self._commands.alarms.all.values():
            node_id = self._live.node_id(self._name(alarm))
            self._by_node[node_id] = Condition(alarm, node_id, unit.nodeid, types)
        self._commands.alarms.listeners.append(self._on_change)
        for node_id, condition in self._by_node.items():
            await self._add_nodes(condition)
            await unit.add_reference(node_id, Ids.HasCondition)
        name, about = f"{self._unit}.Alarms.AcknowledgeAll", "Write true to acknowledge every alarm that waits for it."
        await self._live.add(name, Types.Boolean, lambda: False, self._acknowledge_all, description=about)

    def _name(self, alarm: Alarm) -> str:
        return f"{self._unit}.Alarms.{alarm.name}"

    async def _add_nodes(self, condition: Condition) -> None:
        alarm, name = condition.alarm, self._name(condition.alarm)
        node = await self._live.folder(name, Ids.AlarmConditionType)
        for method in (_ACKNOWLEDGE, *_DECLINED):
            await node.add_reference(method, Ids.HasComponent, bidirectional=False)
        await self._live.add(f"{name}.Active", Types.Boolean, partial(getattr, alarm, "active"))
        await self._live.add(f"{name}.Message", Types.String, partial(getattr, alarm, "message"))
        acknowledged = partial(getattr, alarm, "acknowledged")
        await self._live.add(f"{name}.Acknowledged", Types.Boolean, acknowledged, partial(self._write, alarm))
        await self._live.add(
            f"{name}.ShelvedFor",
            Types.Double,
            lambda: float(math.ceil(alarm.shelved_for())),
            partial(self._shelve, alarm),
            description=f"Seconds until it is back from the shelf. Write up to {LONGEST_SHELF_S}; 0 brings it back.",
        )
        for path, variant in condition.event.fields.items():
            if not path.endswith(_IN_EVENTS_ONLY):
                parent, get = f"{name}/{path}".rpartition("/")[0], partial(condition.field, path)
                await self._live.add_member(parent, _declaration(path), variant.VariantType, get)

    async def _write(self, alarm: Alarm, value: Any, user: Any) -> None:
        if value is not True:
            raise Refused("out_of_range", "write true to acknowledge")
        self._commands.acknowledge(user.login, OPC_UA, alarm.name)

    async def _acknowledge_all(self, value: Any, user: Any) -> None:
        if value is not True:
            raise Refused("out_of_range", "write true to acknowledge")
        self._commands.acknowledge_together(user.login, OPC_UA, list(self._commands.alarms.all))

    async def _shelve(self, alarm: Alarm, seconds: Any, user: Any) -> None:
        self._commands.shelve(user.login, OPC_UA, alarm.name, seconds)

    def _on_change(self, alarm: Alarm) -> None:
        condition = self._by_node[self._live.node_id(self._name(alarm))]
        condition.renew()
        self._server.report(condition.event, self._notifiers)

    def call(self, request: Any, session: GuardedSession) -> int:
        if request.MethodId == _REFRESH:
            return self._refresh(session, *arguments_of(request, int))
        if request.MethodId == _REFRESH_ITEM:
            return self._refresh(session, *arguments_of(request, int, int))
        if request.MethodId not in (_ACKNOWLEDGE, *_DECLINED):
            return Codes.BadMethodInvalid
        if (condition := self._by_node.get(request.ObjectId)) is None:
            return Codes.BadNodeIdInvalid
        if request.MethodId in _DECLINED:
            return _DECLINED[request.MethodId]
        event_id, comment = arguments_of(request, bytes | None, ua.LocalizedText | str | None)
        if event_id != condition.alarm.event_id:
            return Codes.BadEventIdUnknown
        if condition.alarm.acknowledged:
            return Codes.BadConditionBranchAlreadyAcked
        text = comment.Text if isinstance(comment, ua.LocalizedText) else comment
        try:
            self._commands.acknowledge(session.user.login, OPC_UA, condition.alarm.name, text or "")
        except Refused as refusal:
            return REFUSALS[refusal.kind]
        return Codes.Good

    def _refresh(self, session: GuardedSession, subscription: int, only: int | None = None) -> int:
        items = session.subscription_argument(subscription).event_items
        if only is not None and only not in items:
            return Codes.BadMonitoredItemIdInvalid
        if not items:
            return Codes.BadNothingToDo
        space = self._server.iserver.aspace
        start = marker(space, ua.NodeId(Ids.RefreshStartEventType), "Server", "The standing alarms follow")
        end = marker(space, ua.NodeId(Ids.RefreshEndEventType), "Server", "Those were the standing alarms")
        retained = [condition.event for condition in self._by_node.values() if condition.alarm.shown]
        for item in items.values() if only is None else [items[only]]:
            item.refresh([start, *(retained if item.notifier in self._notifiers else ()), end])
        return Codes.Good
