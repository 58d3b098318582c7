"""`steptest`'s session with a station that takes few nodes in a request."""

import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.capabilities import describe_limits
from controller.opcua.server.options import ServerOptions
from controller.steptest.station import Station, connect
from tests.support import cfstr

pytestmark = pytest.mark.asyncio(loop_scope="session")


@pytest_asyncio.fixture(loop_scope="session")
async def session(station):
    """The station says that it takes two."""
    server = station.server
    describe_limits(server.iserver.aspace, ServerOptions("", "", max_nodes_per_request=2))
    design = cfstr([f"station.endpoint={server.options.endpoint}"])[0]
    session = Station(design, lambda: connect(design, None, None), ["T"])
    await session.open()
    yield session
    await session.close()
    describe_limits(server.iserver.aspace, server.options)


async def test_a_read_is_split_and_keeps_its_order(station, session, monkeypatch):
    monkeypatch.setattr(station.server.options, "max_nodes_per_request", 2)
    assert await session.read("Law", "None", "None", "Law", "None") == ["pid", None, None, "pid", None]


async def test_a_refused_part_of_a_write_does_not_hide_that_the_earlier_one_was_made(station, session, monkeypatch):
    async def refuse_the_last(items):
        if len(items) == 1:
            raise ServiceError(ua.StatusCodes.BadOutOfMemory)

    async def take(*_):
        return ua.StatusCodes.Good

    monkeypatch.setattr(station.server, "before_access", refuse_the_last)
    monkeypatch.setattr(station.server, "write_one", take)
    assert await session.write({"a.Manual": 1, "b.Manual": 2, "c.Manual": 3}) == [0, 0, ua.StatusCodes.BadOutOfMemory]
