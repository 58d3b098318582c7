"""The cycle's Read and Write, encoded once. Anything unusual in an answer is left to asyncua's decoder."""

import asyncio
import struct
import time
from collections.abc import Sequence
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_from_binary, nodeid_to_binary, struct_from_binary, struct_to_binary

from controller.plc.session import LinkDown, Session
from controller.plc.tags import FORMATS, Tag

Raw = tuple[float | None, int, int]  # value, status code, source timestamp in 100 ns (0 if absent)

_INT, _UINT, _STAMP = struct.Struct("<i"), struct.Struct("<I"), struct.Struct("<q")
_HEADER = struct.Struct("<qIIiI3x")  # time, handle, no diagnostics, no audit entry, timeout hint, no extension
_NUMBERS = {kind.value: struct.Struct(f"<{code}") for kind, code in FORMATS.items()}
_UNIX_EPOCH = 116_444_736_000_000_000
_PLAIN_ENDINGS = (bytes(12), bytes(5) + b"\xff" * 4 + bytes(3))  # Good, with an empty or a null string table
_RESULTS_AT = 28
_GRACE_S = 0.005


def _type_id(name: str) -> bytes:
    return bytes(nodeid_to_binary(ua.FourByteNodeId(getattr(ua.ObjectIds, f"{name}_Encoding_DefaultBinary"))))


_READ, _READ_ANSWER, _WRITE, _WRITE_ANSWER = map(
    _type_id, ("ReadRequest", "ReadResponse", "WriteRequest", "WriteResponse")
)


def _decoded(kind: Any, data: bytes) -> Any:
    buffer = Buffer(data)
    nodeid_from_binary(buffer)
    struct_from_binary(ua.ResponseHeader, buffer).ServiceResult.check()
    return struct_from_binary(kind, Buffer(data))


def _plain_values(data: bytes) -> list[Raw] | None:
    if data[:4] != _READ_ANSWER or data[16:_RESULTS_AT] not in _PLAIN_ENDINGS:
        return None
    values, at = [], _RESULTS_AT + 4
    for _ in range(_INT.unpack_from(data, _RESULTS_AT)[0]):
        present, value, status, stamp = data[at], None, 0, 0
        at += 1
        if present & 1:
            number = _NUMBERS.get(data[at])
            if number is None:
                return None
            value = number.unpack_from(data, at + 1)[0]
            at += 1 + number.size
        if present & 2:
            status = _UINT.unpack_from(data, at)[0]
            at += 4
        if present & 4:
            stamp = _STAMP.unpack_from(data, at)[0]
            at += 8
        at += (present & 8) + (present & 16) // 8 + (present & 32) // 16  # the server's timestamp, and picoseconds
        values.append((value, status, stamp))
    return values


def decode_read(data: bytes) -> list[Raw]:
    values = _plain_values(data)
    if values is not None:
        return values
    return [
        (
            item.Value.Value if item.Value and type(item.Value.Value) in (int, float) else None,
            item.StatusCode.value if item.StatusCode else 0,
            ua.datetime_to_win_epoch(item.SourceTimestamp) if item.SourceTimestamp else 0,
        )
        for item in _decoded(ua.ReadResponse, data).Results or ()
    ]


class Wire:
    def __init__(self, session: Session, polled: Sequence[Tag], written: Sequence[Tag], timeout: float) -> None:
        self._protocol, self._timeout, self._write_limit = (
            session.client.uaclient.protocol,
            timeout,
            session.write_limit,
        )
        self._loop = asyncio.get_running_loop()
        self._token = nodeid_to_binary(self._protocol.authentication_token)
        stamps = ua.TimestampsToReturn.Source if any(tag.max_age for tag in polled) else ua.TimestampsToReturn.Neither
        items = [ua.ReadValueId(tag.node_id, ua.AttributeIds.Value) for tag in polled]
        self._count = len(items)
        self._reads = [
            struct_to_binary(ua.ReadParameters(0.0, stamps, items[start : start + session.read_limit]))
            for start in range(0, len(items), session.read_limit)
        ]
        # The value alone, with no status and no timestamp, which many PLCs refuse.
        self._write_heads = {
            tag.key: nodeid_to_binary(tag.node_id) + struct.pack("<IiBB", ua.AttributeIds.Value, -1, 1, tag.kind.value)
            for tag in written
        }
        self.answered_at = 0  # by the PLC's clock

    async def _ask(self, type_id: bytes, body: bytes) -> bytes:
        protocol = self._protocol
        if protocol.transport is None:
            raise ConnectionError
        protocol._request_id = number = protocol._request_id % 4_000_000_000 + 1
        header = _HEADER.pack(time.time_ns() // 100 + _UNIX_EPOCH, number, 0, -1, int(self._timeout * 1000))
        protocol.revolve_security_token()
        answer = protocol._callbackmap[number] = self._loop.create_future()
        protocol.transport.write(
            protocol._connection.message_to_binary(type_id + self._token + header + body, request_id=number)
        )
        timer = self._loop.call_later(self._timeout, self._expire, answer, True)
        try:
            return bytes(await answer)
        finally:
            timer.cancel()

    def _expire(self, answer: asyncio.Future[Any], first_call: bool) -> None:
        if first_call:  # if it was we who stood still, the answer is waiting in the socket
            self._loop.call_later(_GRACE_S, self._expire, answer, False)
        elif not answer.done():
            answer.set_exception(LinkDown(f"the PLC did not answer within {self._timeout * 1000:.0f} ms"))

    async def read(self) -> list[Raw]:
        values = []
        for body in self._reads:
            data = await self._ask(_READ, body)
            values += decode_read(data)
            self.answered_at = _STAMP.unpack_from(data, 4)[0] if data[:4] == _READ_ANSWER else 0
        if len(values) != self._count:
            raise LinkDown("the PLC answered a Read with the wrong number of values")
        return values

    async def write(self, items: Sequence[tuple[Tag, float]]) -> list[tuple[Tag, str]]:
        """The tags that were refused. Nothing more is sent after a request with a refusal in it."""
        for start in range(0, len(items), self._write_limit):
            part = items[start : start + self._write_limit]
            body = [
                self._write_heads[tag.key] + _NUMBERS[tag.kind.value].pack(tag.to_raw(value)) for tag, value in part
            ]
            count = _INT.pack(len(part))
            data = await self._ask(_WRITE, count + b"".join(body))
            plain = data[:4] == _WRITE_ANSWER and data[16:_RESULTS_AT] in _PLAIN_ENDINGS
            if plain and data.startswith(count + bytes(4 * len(part)), _RESULTS_AT):
                continue
            results = _decoded(ua.WriteResponse, data).Results or ()
            if len(results) != len(part):
                raise LinkDown("the PLC answered a Write with the wrong number of results")
            if refused := [(tag, code.name) for (tag, _), code in zip(part, results) if not code.is_good()]:
                return refused
        return []
