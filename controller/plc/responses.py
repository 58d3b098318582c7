"""Decodes responses. asyncua expects a value's picoseconds after both timestamps, and so misreads the server's."""

from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_from_binary, unpack_uatype

Types = ua.VariantType
# A DataValue's fields in their order on the wire, each with its bit in the mask (Part 6, 5.2.2.17).
_DATA_VALUE = (
    (0x01, "Value", Types.Variant),
    (0x02, "StatusCode", Types.StatusCode),
    (0x04, "SourceTimestamp", Types.DateTime),
    (0x10, "SourcePicoseconds", Types.UInt16),
    (0x08, "ServerTimestamp", Types.DateTime),
    (0x20, "ServerPicoseconds", Types.UInt16),
)


def good_header(data: Buffer) -> Any:
    """Takes the type and the header off a response. Raises if the request was refused."""
    nodeid_from_binary(data)
    header = struct_from_binary(ua.ResponseHeader, data)
    header.ServiceResult.check()
    return header


def _data_value(data: Buffer) -> Any:
    (mask,) = data.read(1)
    return ua.DataValue(**{name: unpack_uatype(kind, data) for bit, name, kind in _DATA_VALUE if mask & bit})


def decode_response(service: str, data: Buffer) -> Any:
    header = good_header(body := data.copy())
    if service != "Read":
        return struct_from_binary(getattr(ua, f"{service}Response"), data)
    values = [_data_value(body) for _ in range(Primitives.Int32.unpack(body))]
    return ua.ReadResponse(ResponseHeader=header, Results=values)
