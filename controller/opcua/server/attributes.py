"""The part of a value, and the timestamps, that a client has asked for."""

import dataclasses
import re
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

Codes, Stamps = ua.StatusCodes, ua.TimestampsToReturn
_DIMENSION = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")


def index_range(text: str | None) -> list[slice]:
    """A NumericRange of Part 4, such as `2:5`: one slice for each dimension."""
    slices = []
    for dimension in text.split(",") if text else ():
        match = _DIMENSION.fullmatch(dimension)
        if not match or (match[2] and int(match[2]) <= int(match[1])):
            raise ServiceError(Codes.BadIndexRangeInvalid)
        slices.append(slice(int(match[1]), int(match[2] or match[1]) + 1))
    return slices


def _cut(whole: Any, slices: list[slice]) -> Any:
    if not isinstance(whole, list | str | bytes) or not (part := whole[slices[0]]):
        raise ServiceError(Codes.BadIndexRangeNoData)
    if len(slices) > 1 and not isinstance(part, list):
        raise ServiceError(Codes.BadIndexRangeNoData)
    return [_cut(element, slices[1:]) for element in part] if len(slices) > 1 else part


def part_of(value: Any, slices: list[slice]) -> Any:
    if not slices or value.StatusCode.is_bad():
        return value
    try:
        return dataclasses.replace(value, Value=ua.Variant(_cut(value.Value.Value, slices), value.Value.VariantType))
    except ServiceError as error:
        return ua.DataValue(StatusCode=ua.StatusCode(error.code))


def check_encoding(target: Any, value: Any) -> None:
    """Only a structure has encodings to choose from."""
    if not target.DataEncoding.Name or value.StatusCode.is_bad():
        return
    if target.AttributeId != ua.AttributeIds.Value or value.Value.VariantType != ua.VariantType.ExtensionObject:
        raise ServiceError(Codes.BadDataEncodingInvalid)
    if target.DataEncoding != ua.QualifiedName("Default Binary"):
        raise ServiceError(Codes.BadDataEncodingUnsupported)


def bulk_bytes(value: Any) -> int:
    """The standard type dictionaries are byte strings of a third of a megabyte. Every other value is small."""
    return len(value.Value.Value) if isinstance(value.Value.Value, bytes) else 0


def check_stamps(stamps: Any) -> None:
    if stamps == Stamps.Invalid:
        raise ServiceError(Codes.BadTimestampsToReturnInvalid)


def stamped(value: Any, stamps: Any, attribute: int = ua.AttributeIds.Value) -> Any:
    source = server = None
    if stamps in (Stamps.Source, Stamps.Both) and attribute == ua.AttributeIds.Value:
        source = value.SourceTimestamp
    if stamps in (Stamps.Server, Stamps.Both):
        server = value.ServerTimestamp or datetime.now(UTC)
    return ua.DataValue(value.Value, value.StatusCode, source, server)
