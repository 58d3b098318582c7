"""Long sessions, and who gives way when the station is full."""

import contextlib
import socket

import pytest
from asyncua import ua

from tests.opcua.test_channel import greeted, hello, server_end

pytestmark = pytest.mark.asyncio(loop_scope="session")


@pytest.fixture
def full(station, client, other, monkeypatch):
    monkeypatch.setattr(station.server.options, "max_sessions", 2)

    def fall_silent(who, minutes):
        server_end(station, who).processor.session_last_activity -= 60 * minutes

    return fall_silent


async def is_served(client):
    with contextlib.suppress(ConnectionError):
        return (await client.get("Level")).StatusCode.is_good()
    return False


@pytest.mark.parametrize(("asked_s", "granted_s"), [(720, 720), (7200, 7200), (1e9, 86_400), (0, 5)])
async def test_a_session_gets_the_timeout_that_it_asks_for_up_to_a_day(station, asked_s, granted_s):
    peer = station.connect()
    peer.client.session_timeout = 1000 * asked_s
    await peer.client.connect_sessionless()
    assert (await peer.client.create_session()).RevisedSessionTimeout == 1000 * granted_s
    await peer.__aexit__()


async def test_the_longest_silent_session_makes_way_and_no_other(station, client, other, full):
    full(client, 11), full(other, 30)
    async with station.connect() as new:
        assert [await is_served(it) for it in (client, other, new)] == [True, False, True]


async def test_a_session_keeps_its_place_through_ten_minutes_of_silence(station, client, other, full):
    full(client, 8)
    with pytest.raises(ua.uaerrors.BadTooManySessions):
        await station.connect().__aenter__()
    assert await is_served(client)


async def test_a_silent_session_stays_while_there_is_room(station, client, full):
    full(client, 30)
    station.server.options.max_sessions = 3
    async with station.connect():
        assert await is_served(client)


async def test_a_client_that_has_not_logged_in_displaces_nobody(station, client, full):
    full(client, 30)
    new = station.connect()
    await new.client.connect_sessionless()
    await new.client.create_session()
    assert await is_served(client)
    with pytest.raises(ua.uaerrors.BadTooManySessions):
        await new.client.activate_session()
    await new.__aexit__()


async def test_the_oldest_connection_without_a_session_makes_way(station, client, monkeypatch):
    async with greeted(station, hello()) as (_, oldest, _writer), greeted(station, hello()) as (_, newer, _other):
        monkeypatch.setattr(station.server.iserver, "max_connections", len(station.server.connections))
        async with station.connect() as new:
            assert await is_served(client) and await is_served(new)
        assert await oldest.read() == b"" and not newer.at_eof()


async def test_an_idle_connection_is_probed(station, client):
    link = server_end(station, client).transport.get_extra_info("socket")
    assert link.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    if hasattr(socket, "TCP_KEEPIDLE"):
        assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 60


async def test_a_station_whose_control_process_has_ended_takes_no_new_session(station, client, monkeypatch):
    monkeypatch.setattr(station.commands.control.pipe.closed, "is_set", lambda: True)
    with pytest.raises(ua.uaerrors.BadServerHalted):
        await station.connect().__aenter__()
    assert await is_served(client)
