"""The station's end of the wire. Expected values are from Part 6, 6.7.3 and 7.1.2, and Part 4 on channels."""

import asyncio
import contextlib
import struct
from datetime import timedelta

import pytest
from asyncua import Client, ua

from controller.support.addresses import split_address
from tests.hil.odd_server import broken_off
from tests.opcua.raw import BOTH, Attributes, Ids, node

pytestmark = pytest.mark.asyncio(loop_scope="session")


def hello(receive=65535, send=65535, size=0, chunks=0):
    return b"HELF" + struct.pack("<6Ii", 32, 0, receive, send, size, chunks, -1)


@contextlib.asynccontextmanager
async def greeted(station, greeting):
    """The four limits of the Acknowledge, and the socket."""
    reader, writer = await asyncio.open_connection(*split_address(station.server.options.endpoint))
    with contextlib.closing(writer):
        writer.write(greeting)
        yield struct.unpack("<4I", (await reader.readexactly(28))[12:]), reader, writer


def limited(station, size=0, chunks=0):
    client = station.connect()
    client.client.max_messagesize, client.client.max_chunkcount = size, chunks
    return client


def server_end(station, client):
    token = client.client.uaclient.protocol.authentication_token
    return next(it for it in station.server.connections if getattr(it.processor.session, "auth_token", 0) == token)


async def read_many(client, count):
    """About 20 bytes of request and 100 of response for each."""
    return await client.ask(
        "Read", 0, BOTH, [ua.ReadValueId(node(Ids.Server_NamespaceArray), Attributes.Value)] * count
    )


@pytest.mark.parametrize(("receive", "send"), [(8192, 65535), (65535, 8192), (1024, 1024), (2**31, 2**32 - 1)])
async def test_the_acknowledge_fits_the_clients_buffers_and_gives_the_limits_for_requests(station, receive, send):
    async with greeted(station, hello(receive, send, 9000, 1)) as ((receives, sends, size, chunks), *_):
        assert (receives, sends) == (min(send, 65535), min(receive, 65535))
        assert size == station.server.options.max_message_bytes <= chunks * (receives - 24)


async def test_a_second_hello_ends_the_connection(station):
    async with greeted(station, hello()) as (_, reader, writer):
        writer.write(hello())
        assert await reader.read() == b""


@pytest.mark.parametrize("limit", [{"size": 20_000}, {"chunks": 1}])
async def test_a_hello_limits_responses_and_not_requests(station, limit):
    async with limited(station, **limit) as client:
        assert await read_many(client, 1500) == "BadResponseTooLarge"
        assert len(await read_many(client, 100)) == 100
        assert (await client.get("x" * 100_000)).StatusCode.name == "BadNodeIdUnknown"


async def test_the_limit_holds_before_there_is_a_session_too(station):
    client = Client(station.server.options.endpoint)
    client.max_messagesize = 200
    await client.connect_sessionless()
    before = station.server.sessions()
    for request in (client.get_endpoints, client.create_session):
        with pytest.raises(ua.uaerrors.BadResponseTooLarge):
            await request()
    await client.find_servers(["urn:nobody"])
    assert all(session in before for session in station.server.sessions())
    client.disconnect_socket()


@pytest.mark.parametrize("share_of_the_limit", [0, 0.1, 1])
async def test_a_request_that_is_broken_off_is_dropped_and_the_channel_stays(client, share_of_the_limit):
    protocol = client.client.uaclient.protocol
    chunks = int(share_of_the_limit * protocol._connection._limits.max_chunk_count)
    protocol.transport.write(broken_off(protocol._connection, 999, ua.StatusCodes.BadRequestTooLarge, chunks))
    assert (await client.get("Level")).StatusCode.is_good()


async def test_each_renewal_of_an_idle_channel_gets_a_new_token(client):
    channel, issued = client.client.uaclient.protocol._connection, set()
    for _ in range(3):
        await client.client.open_secure_channel(renew=True)
        issued.add(channel.next_security_token.TokenId)
    assert len(issued) == 3 and (await client.get("Level")).StatusCode.is_good()


@pytest.mark.parametrize("expired", [False, True])
async def test_a_waiting_publish_is_answered_under_the_old_token_only_until_it_expires(station, client, expired):
    await client.subscribe()
    publish, ours = client.publish(), client.client.uaclient.protocol._connection
    await client.client.open_secure_channel(renew=True)
    old, new = ours.security_token.TokenId, ours.next_security_token.TokenId
    theirs = server_end(station, client).processor.channel
    for token in (theirs.security_token, theirs.next_security_token):
        token.CreatedAt -= timedelta(milliseconds=token.RevisedLifetime * (1.01 if expired else 0.9))
    await station.wait(1010)
    await publish
    assert ours.security_token.TokenId == (new if expired else old)
