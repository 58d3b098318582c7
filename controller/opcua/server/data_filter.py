"""Which samples count as a change: the DataChangeFilter of Parts 4 and 8."""

import math
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.space import attribute, lineage, property_value

Codes, Triggers = ua.StatusCodes, ua.DataChangeTrigger
DecodedDataFilter = ua.uaprotocol_auto.DataChangeFilter  # `ua.DataChangeFilter` is a subclass that never arrives


def is_absent(extension: Any) -> bool:
    return extension is None or (isinstance(extension, ua.ExtensionObject) and extension.TypeId.is_null())


@dataclass(frozen=True)
class DataFilter:
    trigger: Any = Triggers.StatusValue
    deadband: float | None = None  # in the value's own units

    def passes(self, queued: Any, sample: Any) -> bool:
        """`queued` is the last value that passed, so that a slow drift is reported too."""
        if queued is None or queued.StatusCode != sample.StatusCode:
            return True
        if self.trigger == Triggers.Status:
            return False
        if self.trigger == Triggers.StatusValueTimestamp and self.deadband is None:
            if queued.SourceTimestamp != sample.SourceTimestamp:
                return True
        return self._differ(queued.Value.Value, sample.Value.Value)

    def _differ(self, old: Any, new: Any) -> bool:
        if isinstance(old, list) and isinstance(new, list):
            return len(old) != len(new) or any(map(self._differ, old, new))
        if not (isinstance(old, int | float) and isinstance(new, int | float)):
            return bool(old != new)
        if math.isnan(old) or math.isnan(new):
            return math.isnan(old) != math.isnan(new)
        return old != new and (self.deadband is None or abs(new - old) > self.deadband)


def data_filter(space: Any, target: Any, asked: Any) -> DataFilter:
    if is_absent(asked):
        return DataFilter()
    if target.AttributeId != ua.AttributeIds.Value or isinstance(asked, ua.EventFilter):
        raise ServiceError(Codes.BadFilterNotAllowed)
    if not isinstance(asked, DecodedDataFilter):
        raise ServiceError(Codes.BadMonitoredItemFilterUnsupported)
    if asked.DeadbandType == ua.DeadbandType.None_:
        return DataFilter(asked.Trigger)
    if ua.NodeId(ua.ObjectIds.Number) not in lineage(space, attribute(space, target.NodeId, ua.AttributeIds.DataType)):
        raise ServiceError(Codes.BadFilterNotAllowed)
    if asked.DeadbandType == ua.DeadbandType.Absolute and asked.DeadbandValue >= 0:
        return DataFilter(asked.Trigger, asked.DeadbandValue)
    if asked.DeadbandType == ua.DeadbandType.Percent and 0 <= asked.DeadbandValue <= 100:
        if (scale := property_value(space, target.NodeId, "EURange")) and math.isfinite(span := scale.High - scale.Low):
            return DataFilter(asked.Trigger, asked.DeadbandValue / 100 * span)
    raise ServiceError(Codes.BadDeadbandFilterInvalid)
