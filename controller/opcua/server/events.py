"""Events, and the fields of them that a client names."""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.attributes import index_range, part_of
from controller.opcua.server.space import lineage

Codes, Ids, Attributes = ua.StatusCodes, ua.ObjectIds, ua.AttributeIds
SERVER, _BASE = ua.NodeId(Ids.Server), ua.NodeId(Ids.BaseEventType)
_NULL = ua.Variant()


@dataclass(frozen=True)
class Notification:
    fields: dict[str, Any]  # Variants, by paths such as `ActiveState/Id`
    types: frozenset[Any]  # its own and those above
    is_marker: bool = False  # about the stream of events itself, which no filter keeps from a client


def marker(space: Any, kind: Any, source_name: str, message: str) -> Notification:
    now = datetime.now(UTC)
    fields = {
        "EventId": secrets.token_bytes(16),
        "EventType": kind,
        "SourceNode": SERVER,
        "SourceName": source_name,
        "Time": now,
        "ReceiveTime": now,
        "Message": ua.LocalizedText(message),
    }
    variants = {path: ua.Variant(value) for path, value in fields.items()}
    variants["Severity"] = ua.Variant(1, ua.VariantType.UInt16)
    return Notification(variants, frozenset(lineage(space, kind)), is_marker=True)


def event_type(space: Any, node_id: Any) -> Any:
    if node_id not in space:
        raise ServiceError(Codes.BadNodeIdUnknown)
    if _BASE not in lineage(space, node_id):
        raise ServiceError(Codes.BadTypeDefinitionInvalid)
    return node_id


class Field:
    """A SimpleAttributeOperand. It is null in an event that lacks it."""

    def __init__(self, space: Any, operand: Any) -> None:
        self._type = _BASE if operand.TypeDefinitionId.is_null() else event_type(space, operand.TypeDefinitionId)
        self._slices, steps = index_range(operand.IndexRange), operand.BrowsePath or ()
        if not min(Attributes) <= operand.AttributeId <= max(Attributes):
            raise ServiceError(Codes.BadAttributeIdInvalid)
        if not all(step.Name for step in steps):
            raise ServiceError(Codes.BadBrowseNameInvalid)
        # The condition's own id is no field of it, and is asked for by an empty path.
        self._path = "/".join(step.Name for step in steps) or "ConditionId"
        if steps and self._path != "ConditionId" and operand.AttributeId != Attributes.Value:
            self._path = ""

    def of(self, event: Notification) -> Any:
        # A client that names every field by an alarm's type must still be able to tell a marker.
        if not (event.is_marker or self._type in event.types):
            return _NULL
        variant = event.fields.get(self._path, _NULL)
        return part_of(ua.DataValue(variant), self._slices).Value if self._slices else variant
