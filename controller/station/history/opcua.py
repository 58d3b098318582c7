"""OPC UA's HistoryRead, for raw values."""

from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from controller.opcua.server.attributes import index_range, stamped
from controller.opcua.server.data_filter import is_absent
from controller.station.history.recorder import Recorder
from controller.unit.messages import Refused

Codes = ua.StatusCodes
VALUES_PER_REQUEST = 5000
_TICK, _FAR_FUTURE = 1e-6, 2.0**33


def _seconds(moment: datetime | None) -> float | None:
    return moment.replace(tzinfo=UTC).timestamp() if moment and moment.year > 1601 else None


async def read_raw(recorder: Recorder, name: str, params: Any, node: Any) -> Any:
    """A continuation point is the time to go on from, so the server keeps nothing for it."""
    details = params.HistoryReadDetails
    if is_absent(details):
        return ua.HistoryReadResult(ua.StatusCode(Codes.BadHistoryOperationInvalid))
    if name not in recorder.names or not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
        return ua.HistoryReadResult(ua.StatusCode(Codes.BadHistoryOperationUnsupported))
    if params.ReleaseContinuationPoints:
        return ua.HistoryReadResult()
    if index_range(node.IndexRange):  # every series is a scalar
        return ua.HistoryReadResult(ua.StatusCode(Codes.BadIndexRangeNoData))
    if node.DataEncoding.Name:
        return ua.HistoryReadResult(ua.StatusCode(Codes.BadDataEncodingInvalid))
    start, end, asked = _seconds(details.StartTime), _seconds(details.EndTime), details.NumValuesPerNode
    # With one end open, the count is all that is wanted; with both given, it is the size of a page.
    paged = (start is not None and end is not None) or not asked
    if start is None:
        start, end = end or _FAR_FUTURE, 0.0
    end = _FAR_FUTURE if end is None else end
    step = _TICK if end >= start else -_TICK
    end -= step * (end != start)
    if node.ContinuationPoint:
        is_time = node.ContinuationPoint.isdigit() and len(node.ContinuationPoint) <= 16
        first, last = sorted((round(start / _TICK), round(end / _TICK)))
        if not (is_time and first - 1 <= int(node.ContinuationPoint) <= last + 1):  # give or take the rounding
            return ua.HistoryReadResult(ua.StatusCode(Codes.BadContinuationPointInvalid))
        start = int(node.ContinuationPoint) * _TICK
    most = max(VALUES_PER_REQUEST // len(params.NodesToRead), 1)
    count = min(asked or most, most)
    try:
        rows = await recorder.read(lambda reader: list(reader.samples([name], start, end, count + 1)))
    except Refused:
        return ua.HistoryReadResult(ua.StatusCode(Codes.BadDataUnavailable))
    values = [stamped(_data_value(name, *row), params.TimestampsToReturn) for row in rows[:count]]
    more = str(round(rows[-1][0] / _TICK)).encode() if len(rows) > count and (paged or asked > count) else None
    return ua.HistoryReadResult(ua.StatusCode(Codes.Good if values else Codes.GoodNoData), more, ua.HistoryData(values))


def _data_value(name: str, seconds: float, value: float | None) -> Any:
    moment = datetime.fromtimestamp(seconds, UTC)
    if value is None:
        return ua.DataValue(ua.Variant(), ua.StatusCode(Codes.BadNoData), moment, moment)
    variant = ua.Variant(int(value), ua.VariantType.UInt32) if name == "Mode.Actual" else ua.Variant(value)
    return ua.DataValue(variant, ua.StatusCode(), moment, moment)
