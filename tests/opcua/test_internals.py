"""Each use of asyncua's private names, tried on its own classes. Expected values are from OPC UA Parts 4 and 6."""

import ast
import asyncio
import inspect
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import asyncua
import pytest
from asyncua import ua
from asyncua.client.ua_client import UASocketProtocol
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto import security_policies as policies
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.ua.ua_binary import (
    header_from_binary,
    nodeid_from_binary,
    struct_from_binary,
    struct_to_binary,
    uatcp_to_binary,
)
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from controller.opcua import internals
from controller.opcua.pki import Pki
from tests.hil.odd_server import Misencoded, broken_off

ROOT = Path(__file__).parents[2]
NONCES, BUFFER = (b"c" * 32, b"s" * 32), 8192
Ids, Codes = ua.ObjectIds, ua.StatusCodes


class Socket(list):
    write = list.append

    def get_extra_info(self, _):
        return "127.0.0.1", 4840


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    pki = Pki(tmp_path_factory.mktemp("pki"))
    pki.create("U", [], 1)
    return pki.identity()


def opened(channel, own, other):
    result = ua.OpenSecureChannelResult(0, ua.ChannelSecurityToken(7, 13, RevisedLifetime=60_000), other)
    channel.set_channel(result, ua.SecurityTokenRequestType.Issue, own)
    return channel


def received(channel, socket):
    """The messages that have been written to the socket."""
    data, messages = Buffer(b"".join(socket)), []
    socket.clear()
    while data:
        messages.append(channel.receive_from_header_and_body(header_from_binary(data), data))
    return list(filter(None, messages))


@pytest.fixture(params=["plain", "encrypted"])
def ends(request, identity):
    """A client's protocol, and the server's end of its channel."""

    def policy():
        if request.param == "plain":
            return policies.SecurityPolicyNone()
        return policies.SecurityPolicyBasic256Sha256(
            identity.certificate, *identity, ua.MessageSecurityMode.SignAndEncrypt
        )

    client = UASocketProtocol(1, policy(), limits := TransportLimits(BUFFER, BUFFER))
    client.connection_made(Socket())
    opened(client._connection, *NONCES)
    return client, opened(SecureConnection(policy(), limits), *NONCES[::-1])


async def test_encoded_requests_share_the_channel_and_its_numbers_with_asyncuas_own(ends):
    client, server = ends
    long = b"x" * 3 * BUFFER
    first = internals.send_encoded(client, lambda handle: bytes([handle]) + long)
    client._send_request(ua.ReadRequest())
    third = internals.send_encoded(client, lambda handle: bytes([handle]))
    requests = received(server, client.transport)
    assert [it.request_id() for it in requests] == [1, 2, 3]
    assert [bytes(it.body()) for it in requests[::2]] == [b"\x01" + long, b"\x03"]
    for number, answer in ((3, b"third"), (1, b"first")):
        client.data_received(server.message_to_binary(answer, request_id=number))
    assert (bytes(first.result()), bytes(third.result())) == (b"first", b"third")


async def test_request_numbers_wrap_within_32_bits(ends):
    client, server = ends
    client._request_id = 4_000_000_000
    internals.send_encoded(client, lambda _: b"x")
    assert received(server, client.transport)[0].request_id() == 1


async def test_an_encoded_request_fails_with_its_connection(ends):
    client, _ = ends
    answer = internals.send_encoded(client, lambda _: b"x")
    client.connection_lost(None)
    assert isinstance(answer.exception(), ConnectionError)
    with pytest.raises(ConnectionError):
        internals.send_encoded(client, lambda _: b"x")


@pytest.mark.parametrize("has_session", [True, False])
async def test_a_goodbye_closes_what_is_open(ends, has_session):
    client, server = ends
    internals.say_goodbye(client, has_session)
    kinds = [nodeid_from_binary(it.body()).Identifier for it in received(server, client.transport)]
    session, channel = (getattr(Ids, f"Close{it}Request_Encoding_DefaultBinary") for it in ("Session", "SecureChannel"))
    assert kinds == ([session, channel] if has_session else [channel])


async def test_the_end_of_a_connection_is_told_with_the_status_of_its_error_message(ends):
    client, _ = ends
    end, client.transport.close = internals.watch_the_end(client), lambda: None
    client.data_received(uatcp_to_binary(ua.MessageType.Error, ua.ErrorMessage(ua.StatusCode(Codes.BadShutdown), "")))
    client.connection_lost(None)
    assert end.exception().code == Codes.BadShutdown


async def test_a_channel_of_ours_takes_the_place_of_asyncuas_and_is_told_of_an_abort(ends):
    client, server = ends
    aborts = []
    channel = internals.AbortableChannel(client._connection.security_policy, TransportLimits(BUFFER, BUFFER, 2))
    channel.in_place_of = aborts.append
    internals.use_channel(client, opened(channel, *NONCES))
    answer = internals.send_encoded(client, lambda _: b"x")
    client.data_received(broken_off(server, 1, Codes.BadOutOfMemory, after_chunks=2))
    assert [it.SequenceHeader.RequestId for it in aborts] == [1]
    client.data_received(server.message_to_binary(b"whole", request_id=1))
    assert bytes(answer.result()) == b"whole"


async def test_tokens_are_aged_from_their_arrival(ends, monkeypatch):
    protocol, began = ends[0], datetime.now(UTC)
    tokens = protocol._connection.security_token, protocol._connection.next_security_token

    async def a_day_behind(*_):
        for token in tokens:
            token.CreatedAt = began - timedelta(days=1)

    monkeypatch.setattr(asyncua.Client, "open_secure_channel", a_day_behind)
    client = internals.TolerantClient("opc.tcp://127.0.0.1:1")
    client.uaclient.protocol = protocol
    await client.open_secure_channel()
    assert all(token.CreatedAt >= began for token in tokens)


async def test_a_password_is_encrypted_for_a_certificate_that_is_not_strict_der(identity):
    client, loose = internals.TolerantClient("opc.tcp://127.0.0.1:1"), Misencoded(identity).bytes
    client.security_policy = policies.SecurityPolicyNone()
    client.security_policy.peer_certificate = loose
    uri = policies.SecurityPolicyBasic256Sha256.URI
    client._policy_ids = [ua.UserTokenPolicy("name", ua.UserTokenType.UserName, SecurityPolicyUri=uri)]
    client._add_user_auth(login := ua.ActivateSessionParameters(), "anna", "secret")
    oaep = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)
    assert identity.key.decrypt(login.UserIdentityToken.Password, oaep) == b"\x06\0\0\0secret"
    assert client.security_policy.peer_certificate == loose


async def test_endpoints_are_set_up_with_their_policies():
    server = asyncua.Server()
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    (policy,) = await internals.set_up_endpoints(server)
    assert policy.matches(policies.SecurityPolicyNone.URI)
    assert [it.SecurityPolicyUri for it in server.iserver.endpoints] == [policies.SecurityPolicyNone.URI]


async def test_each_request_is_dispatched_and_may_be_refused_or_left_to_asyncua():
    class Refusing(internals.ServerProcessor):
        async def dispatch(self, type_id, *rest):
            if type_id.Identifier == Ids.ReadRequest_Encoding_DefaultBinary:
                raise ServiceError(Codes.BadServiceUnsupported)
            return await super().dispatch(type_id, *rest)

    limits, socket, results = TransportLimits(), Socket(), []
    processor = Refusing(InternalServer(), socket, limits)
    client = opened(SecureConnection(policies.SecurityPolicyNone(), limits), *NONCES)
    internals.use_channel(processor, opened(SecureConnection(policies.SecurityPolicyNone(), limits), *NONCES[::-1]))
    for request in (ua.ReadRequest(), ua.GetEndpointsRequest()):
        data = Buffer(client.message_to_binary(struct_to_binary(request)))
        await processor.process(header_from_binary(data), data)
        nodeid_from_binary(body := received(client, socket)[0].body())
        results.append(struct_from_binary(ua.ResponseHeader, body).ServiceResult.name)
    assert results == ["BadServiceUnsupported", "Good"]


async def test_a_protocol_tells_of_unparsed_bytes_and_of_each_chunk_dealt_with():
    answered = asyncio.Queue()

    class Telling(internals.ServerProtocol):
        async def after_chunk(self):
            answered.put_nowait([it[:3] for it in self.transport])

    protocol = Telling(InternalServer(), [], [], [], TransportLimits())
    protocol.connection_made(socket := Socket())
    hello = uatcp_to_binary(ua.MessageType.Hello, ua.Hello())
    protocol.data_received(hello[:-1])
    assert protocol.has_unparsed_bytes
    protocol.data_received(hello[-1:])
    assert not protocol.has_unparsed_bytes
    assert await asyncio.wait_for(answered.get(), 10) == [b"ACK"]
    socket.close = socket.clear
    protocol.connection_lost(None)


def private_names(source):
    return set(re.findall(r"(?:self\.|def )(_[a-z]\w*)", source))


@pytest.fixture(scope="module")
def asyncuas():
    """The private names of the whole library, and those that a subclass of ours would inherit."""
    files = [it for it in Path(asyncua.__file__).parent.glob("*/*.py") if it.parent.name != "ua"]
    bases = {it.__name__: it for it in (asyncua.Client, asyncua.Server, InternalSession)}
    bases |= {name: it for name, it in vars(internals).items() if inspect.isclass(it)}
    bases |= {"GuardedServer": asyncua.Server, "GuardedSession": InternalSession}
    bases |= {"ChannelClient": asyncua.Client, "_Channel": SecureConnection}
    inherited = {
        name: private_names("".join(inspect.getsource(it) for it in base.__mro__ if "asyncua" in it.__module__))
        for name, base in bases.items()
    }
    return SimpleNamespace(all=private_names("".join(it.read_text("utf-8") for it in files)), inherited=inherited)


def trespasses(source, asyncuas):
    """Names that are asyncua's and not the file's own, and those that a subclass shares with its base."""
    found = set(re.findall(r"""[."'](_[a-z]\w*)""", source)) & asyncuas.all - private_names(source)
    for node in ast.walk(ast.parse(source)):
        for base in node.bases if isinstance(node, ast.ClassDef) else ():
            inherited = asyncuas.inherited.get(ast.unparse(base).rpartition(".")[2], set())
            found |= private_names(ast.unparse(node)) & inherited
    return found


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("client.uaclient.protocol._callbackmap.clear()", {"_callbackmap"}),
        ("class A(ServerProtocol):\n def _process_one_msg(self): self._buffer", {"_process_one_msg", "_buffer"}),
        ("class A:\n def same(self, other): return self._buffer == other._buffer", set()),
    ],
)
def test_the_search_finds_uses_and_overrides(asyncuas, source, names):
    assert trespasses(source, asyncuas) == names


def test_no_other_file_uses_asyncuas_private_names(asyncuas):
    sources = {it: it.read_text("utf-8") for top in ("controller", "plant_sim") for it in (ROOT / top).rglob("*.py")}
    users = {it: text for it, text in sources.items() if re.search(r"asyncua|controller\.(opcua|plc)", text)}
    found = {it.name: names for it, text in users.items() if (names := trespasses(text, asyncuas))}
    assert list(found) == ["internals.py"], found
