"""A plain asyncua server on a thread of its own, with one valve and one measurement, for tests to make odd."""

import asyncio
import contextlib
import struct
import threading

from asyncua import Server, ua
from asyncua.common.connection import MessageChunk
from cryptography import x509

from controller.opcua.pki import Pki, der
from tests.hil.harness import free_endpoint

Types, Policies = ua.VariantType, ua.SecurityPolicyType
PV, COMMAND, UNIT = (ua.NodeId(number, 2) for number in (10, 11, 1))
MODEL = """
inputs.V = { nominal = 50, range = [0, 100] }
outputs.T = { nominal = 50, range = [0, 100] }
paths = [{ input = "V", output = "T", gain = 1, time_constants = ["3 s"] }]
"""
CONTROLLER = """
name = "U"
model = "model.toml"
sample_time = "100 ms"
law = "pi"
start_mode = "auto"
auto_resume = true
plc = {{ endpoint = "{}", security = "none", handshake = "none", timeout = "10 s" }}
measurements.T.node = "ns=2;i=10"
valves.V.node = "ns=2;i=11"
laws.pi = {{ type = "loops", loops.T = {{ valve = "V", type = "pid", gain = 1, integral_time = "3 s" }} }}
"""


def broken_off(channel, request_id, code, after_chunks=0):
    """The chunks of a message that ends in an abort, as in Part 6, 6.7.3."""
    parts = [(b"C", b"part")] * after_chunks + [(b"A", struct.pack("<Ii", code, 2) + b"no")]
    data = b""
    for kind, body in parts:
        chunk = MessageChunk(channel.security_policy.symmetric_cryptography, body, chunk_type=kind)
        channel._sequence_number += 1
        chunk.SequenceHeader = ua.SequenceHeader(channel._sequence_number, request_id)
        chunk.MessageHeader.ChannelId = channel.security_token.ChannelId
        chunk.SecurityHeader.TokenId = channel.security_token.TokenId
        data += chunk.to_binary()
    return data


class OddServer:
    def __init__(self, folder):
        self.endpoint, self.file, self.pki = free_endpoint(), folder / "controller.toml", Pki(folder / "plc")
        (folder / "model.toml").write_text(MODEL)
        self.file.write_text(CONTROLLER.format(self.endpoint))
        Pki(folder / "pki").create("U", ["localhost"], 30)
        self.pki.create("plc", ["localhost"], 30)
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        asyncio.run_coroutine_threadsafe(self._prepare(), self._loop).result()

    async def _prepare(self):
        self.server = Server()
        await self.server.init()
        self.server.set_endpoint(self.endpoint)
        await self.server.register_namespace("urn:odd")
        await self.server.nodes.objects.add_folder(UNIT, "2:Unit")

    async def do(self, job):
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(job, self._loop))

    async def _declare(self, node, name, value, data_type, rank):
        with contextlib.suppress(ua.UaError):
            await self.server.delete_nodes([self.server.get_node(node)])
        tag = await self.server.get_node(UNIT).add_variable(node, f"2:{name}", value, datatype=data_type)
        await tag.set_writable()
        await tag.write_value_rank(rank)

    async def declare(self, node, name, value=None, data_type=None, rank=-1):
        await self.do(self._declare(node, name, value or ua.Variant(50.0, Types.Float), data_type, rank))

    @contextlib.asynccontextmanager
    async def serving(self, policy=Policies.NoSecurity, certificate=None):
        own = self.pki.identity()
        self.server.iserver.certificate, self.server.iserver.private_key = certificate or own.certificate, own.key
        self.server.iserver.endpoints.clear()
        self.server._policies.clear()
        self.server.set_security_policy([policy])
        await self.declare(PV, "PV")
        await self.declare(COMMAND, "Command")
        await self.do(self.server.start())
        try:
            yield self
        finally:
            await self.do(self.server.bserver.stop())

    def close(self):
        asyncio.run_coroutine_threadsafe(self.server.iserver.stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)


class Misencoded:
    """Spells out that an extension is not critical, which DER forbids."""

    def __init__(self, identity):
        usual, flag = identity.certificate, bytes.fromhex("0603551d130101")
        dates = usual.not_valid_before_utc, usual.not_valid_after_utc
        draft = x509.CertificateBuilder(usual.issuer, usual.subject, usual.public_key(), 7, *dates)
        draft = draft.add_extension(x509.BasicConstraints(False, None), critical=True)
        self._certificate = certificate = draft.sign(identity.key, usual.signature_hash_algorithm)
        self.bytes = der(certificate).replace(flag + b"\xff", flag + b"\x00")

    def public_bytes(self, _):
        return self.bytes

    def __getattr__(self, name):
        return getattr(self._certificate, name)
