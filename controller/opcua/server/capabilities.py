"""What the Server object of Part 5 tells a client about this server."""

from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from controller.opcua.server.browsing import MAX_CONTINUATION_POINTS
from controller.opcua.server.event_filter import MAX_SELECT_CLAUSES, MAX_WHERE_OPERANDS
from controller.opcua.server.items import LONGEST_QUEUE
from controller.opcua.server.options import ServerOptions
from controller.opcua.server.space import targets

Ids, Types, _VALUE = ua.ObjectIds, ua.VariantType, ua.AttributeIds.Value
_CAPABILITIES, _HISTORY = "Server_ServerCapabilities_", "HistoryServerCapabilities_"
_PROFILES = ["http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"]


def _put(space: Any, node_id: Any, value: Any) -> None:
    space[node_id].attributes[_VALUE].value = value


def _fill(space: Any, prefix: str, kind: Any, **values: Any) -> None:
    for name, value in values.items():
        data = ua.DataValue(ua.Variant(value, kind), SourceTimestamp=datetime.now(UTC))
        _put(space, ua.NodeId(getattr(Ids, prefix + name)), data)


def describe_server(space: Any, history_values_per_request: int) -> None:
    _fill(space, "Server_", Types.Boolean, Auditing=False, ServerDiagnostics_EnabledFlag=False)
    _fill(space, "Server_", Types.Int32, ServerRedundancy_RedundancySupport=ua.RedundancySupport.None_)
    _fill(space, "Server_ServerStatus_", Types.DateTime, CurrentTime=datetime.now(UTC))
    _fill(space, "Server_ServerStatus_", Types.UInt32, SecondsTillShutdown=0)
    _fill(space, "Server_ServerStatus_", Types.LocalizedText, ShutdownReason=ua.LocalizedText(""))
    _fill(space, _CAPABILITIES, Types.String, ServerProfileArray=_PROFILES, LocaleIdArray=["en"])
    _fill(space, _CAPABILITIES, Types.Double, MinSupportedSampleRate=0.0)
    _fill(space, _CAPABILITIES, Types.ExtensionObject, SoftwareCertificates=[])
    _fill(space, _CAPABILITIES, Types.QualifiedName, ConformanceUnits=[])
    _fill(space, _CAPABILITIES, Types.UInt16, MaxBrowseContinuationPoints=MAX_CONTINUATION_POINTS)
    _fill(space, _CAPABILITIES, Types.UInt16, MaxQueryContinuationPoints=0, MaxHistoryContinuationPoints=0)  # no limit
    for link in targets(space, ua.NodeId(Ids.HistoryServerCapabilities), Ids.HasProperty):
        if link.BrowseName.Name.endswith("Capability"):
            _fill(space, _HISTORY, Types.Boolean, **{link.BrowseName.Name: False})
    has_history = history_values_per_request > 0
    _fill(space, _HISTORY, Types.Boolean, AccessHistoryDataCapability=has_history, ServerTimestampSupported=has_history)
    _fill(space, _HISTORY, Types.UInt32, MaxReturnDataValues=history_values_per_request, MaxReturnEventValues=0)
    _mark_unreadable(space, ua.NodeId(Ids.Server))


def describe_limits(space: Any, options: ServerOptions) -> None:
    for link in targets(space, ua.NodeId(Ids.Server_ServerCapabilities_OperationLimits), Ids.HasProperty):
        limit = {link.BrowseName.Name: options.max_nodes_per_request}
        _fill(space, f"{_CAPABILITIES}OperationLimits_", Types.UInt32, **limit)
    limits = {
        "MaxArrayLength": options.max_message_bytes,
        "MaxStringLength": options.max_message_bytes,
        "MaxByteStringLength": options.max_message_bytes,
        "MaxSessions": options.max_sessions,
        "MaxSubscriptions": options.max_sessions * options.max_subscriptions,
        "MaxSubscriptionsPerSession": options.max_subscriptions,
        "MaxMonitoredItems": options.max_sessions * options.max_monitored_items,
        "MaxMonitoredItemsPerSubscription": options.max_monitored_items,
        "MaxMonitoredItemsQueueSize": LONGEST_QUEUE,
        "MaxSelectClauseParameters": MAX_SELECT_CLAUSES,
        "MaxWhereClauseParameters": MAX_WHERE_OPERANDS,
    }
    _fill(space, _CAPABILITIES, Types.UInt32, **{name: min(limit, 2**32 - 1) for name, limit in limits.items()})


def _mark_unreadable(space: Any, node_id: Any) -> None:
    """asyncua brings the nodes of every optional feature, each Good and null, which a strict client cannot cast."""
    for link in targets(space, node_id, Ids.HasComponent, Ids.HasProperty, Ids.Organizes):
        if link.NodeId not in space:
            continue
        value = space.read_attribute_value(link.NodeId, _VALUE)
        if value.StatusCode.is_good() and value.Value.VariantType == Types.Null:
            _put(space, link.NodeId, ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNotReadable)))
        _mark_unreadable(space, link.NodeId)
