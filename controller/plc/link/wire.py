"""The cycle's Read and Write, encoded once. An unusual header or value in an answer is left to asyncua."""

import asyncio
import struct
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_to_binary, struct_to_binary, variant_from_binary

from controller.opcua.internals import send_encoded
from controller.plc.responses import decode_response, good_header
from controller.plc.session import Session
from controller.plc.tags import FORMATS, Tag
from controller.support.errors import Late, LinkDown

# The value, the status code, the source's and the server's timestamp in 100 ns (0 if absent), and the form: the
# value's type (0 if it has none), or the text of a browse name.
Raw = tuple[float | None, int, int, int, int | str]

_INT, _UINT, _STAMP = struct.Struct("<i"), struct.Struct("<I"), struct.Struct("<q")
_HEADER = struct.Struct("<qIIiI3x")  # time, handle, no diagnostics, no audit entry, timeout hint, no extension
_NUMBERS = {kind.value: struct.Struct(f"<{code}") for kind, code in (FORMATS | {ua.VariantType.Boolean: "?"}).items()}
_UNIX_EPOCH = 116_444_736_000_000_000
_PLAIN_ENDINGS = (bytes(12), bytes(5) + b"\xff" * 4 + bytes(3))  # Good, with an empty or a null string table
_RESULTS_AT = 28
_GRACE_S = 0.005
_NAME, _TIME = ua.VariantType.QualifiedName.value, ua.VariantType.DateTime.value


def _type_id(name: str) -> bytes:
    return bytes(nodeid_to_binary(ua.FourByteNodeId(getattr(ua.ObjectIds, f"{name}_Encoding_DefaultBinary"))))


_READ, _READ_ANSWER, _WRITE, _WRITE_ANSWER = map(
    _type_id, ("ReadRequest", "ReadResponse", "WriteRequest", "WriteResponse")
)


def decode_read(data: bytes) -> list[Raw]:
    at = _RESULTS_AT
    if data[:4] != _READ_ANSWER or data[16:at] not in _PLAIN_ENDINGS:
        good_header(rest := Buffer(data))
        at = rest.cur_pos
    values: list[Raw] = []
    form: Any
    count, at = _INT.unpack_from(data, at)[0], at + 4
    for _ in range(count):
        present, value, status, source, server, form = data[at], None, 0, 0, 0, 0
        at += 1
        if present & 1:
            form = data[at]
            if number := _NUMBERS.get(form):
                value = number.unpack_from(data, at + 1)[0]
                at += 1 + number.size
            elif form == _TIME:
                value = (_STAMP.unpack_from(data, at + 1)[0] - _UNIX_EPOCH) / 1e7
                at += 1 + _STAMP.size
            elif form == _NAME:
                length = max(_INT.unpack_from(data, at + 3)[0], 0)
                form, at = data[at + 7 : at + 7 + length].decode(errors="replace"), at + 7 + length
            else:
                form = variant_from_binary(rest := Buffer(data, at)).VariantType.value
                at = rest.cur_pos
        if present & 2:
            status = _UINT.unpack_from(data, at)[0]
            at += 4
        if present & 4:
            source = _STAMP.unpack_from(data, at)[0]
            at += 8
        at += (present & 16) // 8  # picoseconds
        if present & 8:
            server = _STAMP.unpack_from(data, at)[0]
            at += 8
        at += (present & 32) // 16
        values.append((value, status, source, server, form))
    return values


class Waits(NamedTuple):
    """In seconds."""

    timeout: float  # for an answer that is still of use
    patience: float  # for any; a server is asked to drop a request that is older


class Wire:
    """One request is in flight at a time, so that a late Write cannot overtake a newer one."""

    def __init__(
        self, session: Session, polled: Sequence[Tag], written: Sequence[Tag], named: Sequence[Any], waits: Waits
    ) -> None:
        """A Read gives the values of the `polled` tags, after the browse names of the `named` nodes."""
        self._protocol = session.client.uaclient.protocol
        self._limits = session.limits.copy()  # a refusal of some other request must not split the cycle's
        self._timeout, self._hint = waits.timeout, int(waits.patience * 1000)
        self._token = nodeid_to_binary(self._protocol.authentication_token)
        self._late: asyncio.Future[Buffer] | None = None
        self._items = [ua.ReadValueId(node, ua.AttributeIds.BrowseName) for node in named]
        self._items += [ua.ReadValueId(tag.node_id, ua.AttributeIds.Value) for tag in polled]
        self._count = len(self._items)
        self.ask_for_stamps(False)
        # The value alone, with no status and no timestamp, which many PLCs refuse.
        self._write_heads = {
            tag.key: nodeid_to_binary(tag.node_id) + struct.pack("<IiBB", ua.AttributeIds.Value, -1, 1, tag.kind.value)
            for tag in written
        }
        self._packers = {tag.key: _NUMBERS[tag.kind.value].pack for tag in written}
        self.answered_at = 0  # by the PLC's clock

    def ask_for_stamps(self, wanted: bool) -> None:
        self._stamps = ua.TimestampsToReturn.Both if wanted else ua.TimestampsToReturn.Neither
        self._encode_reads()

    def _encode_reads(self) -> None:
        most = self._limits.most["Read"]
        parts = [self._items[start : start + most] for start in range(0, self._count, most)]
        self._reads = [(len(part), struct_to_binary(ua.ReadParameters(0.0, self._stamps, part))) for part in parts]

    async def _ask(self, type_id: bytes, body: bytes) -> bytes:
        if self._late:  # its answer is old by now, and is thrown away
            await self._wait_for(self._late)
            self._late = None
        head, now = type_id + self._token, time.time_ns() // 100 + _UNIX_EPOCH
        answer = send_encoded(self._protocol, lambda handle: head + _HEADER.pack(now, handle, 0, -1, self._hint) + body)
        try:
            await self._wait_for(answer)
        except BaseException:
            self._late = answer
            answer.add_done_callback(lambda late: late.cancelled() or late.exception())  # or asyncio would log it
            raise
        return bytes(answer.result())

    async def _wait_for(self, answer: asyncio.Future[Buffer]) -> None:
        for seconds in (self._timeout, _GRACE_S):  # if it was we who stood still, the answer is waiting in the socket
            if answer.done() or (await asyncio.wait([answer], timeout=seconds))[0]:
                return
        raise Late(f"the PLC did not answer within {self._timeout * 1000:.0f} ms")

    async def read(self) -> list[Raw]:
        values = []
        for count, body in self._reads:
            try:
                data = await self._ask(_READ, body)
                values += decode_read(data)
            except ua.UaStatusCodeError as error:
                if not self._limits.lower_after(error, "Read", count):
                    raise
                self._encode_reads()
                return await self.read()
            self.answered_at = _STAMP.unpack_from(data, 4)[0] if data[:4] == _READ_ANSWER else 0
        if len(values) != self._count:
            raise LinkDown("the PLC answered a Read with the wrong number of values")
        return values

    async def write(self, items: Sequence[tuple[Tag, float]]) -> list[tuple[Tag, str]]:
        """The tags that were refused. Nothing more is sent after a request with a refusal in it."""
        most = self._limits.most["Write"]
        for start in range(0, len(items), most):
            part = items[start : start + most]
            body = [self._write_heads[tag.key] + self._packers[tag.key](tag.to_raw(value)) for tag, value in part]
            count = _INT.pack(len(part))
            try:
                data = await self._ask(_WRITE, count + b"".join(body))
                plain = data[:4] == _WRITE_ANSWER and data[16:_RESULTS_AT] in _PLAIN_ENDINGS
                if plain and data.startswith(count + bytes(4 * len(part)), _RESULTS_AT):
                    continue
                results = decode_response("Write", Buffer(data)).Results or ()
            except ua.UaStatusCodeError as error:
                if not self._limits.lower_after(error, "Write", len(part)):
                    raise
                return await self.write(items[start:])
            if len(results) != len(part):
                raise LinkDown("the PLC answered a Write with the wrong number of results")
            if refused := [(tag, code.name) for (tag, _), code in zip(part, results) if not code.is_good()]:
                return refused
        return []
