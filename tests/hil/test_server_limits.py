"""Our client against a server's limits (Part 5, 6.3.11; Part 6, 7.1.2.4). The server hangs up if one is passed."""

import asyncio
import contextlib

import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.pki import Pki
from controller.plc.ancestry import references_up
from controller.plc.link.subscription import Subscription
from controller.plc.link.wire import Waits, Wire
from controller.plc.security import Credentials
from controller.plc.session import Session
from controller.plc.tags import Tag
from controller.settings.plc import PlcSettings
from tests.hil.gateway import BreakOff, Codes, ErrorMessage, Gateway, HangUp, Ids
from tests.hil.harness import PATIENCE_S

LONG = "x" * 500


@pytest.fixture
def connect(tmp_path):
    @contextlib.asynccontextmanager
    async def connect(gateway):
        with contextlib.ExitStack() as stack:
            # The gateway runs a loop of its own, which it cannot start or stop inside ours.
            endpoint = await asyncio.to_thread(stack.enter_context, gateway.serving())
            settings = PlcSettings(endpoint=endpoint, security="none", handshake="none")
            session = Session(settings, Credentials(settings, Pki(tmp_path)))
            try:
                await session.open()
                yield session
            finally:
                await session.close()
                await asyncio.to_thread(stack.close)

    return connect


def ids(paths):
    return [ua.NodeId(path, 1) for path in paths]


def wire_to(session, paths):
    tags = [
        Tag(node.Identifier, "", node_id=node, kind=ua.VariantType.Double, raw_limits=(0, 99)) for node in ids(paths)
    ]
    return Wire(session, tags, tags, [], Waits(PATIENCE_S, PATIENCE_S)), tags


def refusing(gateway, most, error):
    """Returns the list of the services that were refused."""
    refused = []

    async def before(service, items):
        if len(items) > most.get(service, len(items)):
            refused.append(service)
            raise error

    gateway.before = before
    return refused


async def use_every_service(session, gateway, values):
    nodes, (wire, tags) = ids(values), wire_to(session, values)
    assert [raw[0] for raw in await wire.read()] == list(values.values())
    assert await wire.write(list(zip(tags, values.values()))) == []
    assert gateway.written == list(values.items())  # each once, and in order, since the heartbeat is the last
    assert [it.Value.Value for it in await session.read(nodes)] == list(values.values())
    above = await references_up(session, nodes, Ids.HierarchicalReferences)
    assert [len(above[node]) for node in nodes] == [1] * len(nodes)
    await (subscription := Subscription(session, nodes, 1.0)).subscribe()
    assert (subscription.refusal, gateway.monitored) == ("", list(values))


@pytest.mark.parametrize(
    ("acknowledge", "for_the_session"),
    [
        ((8192, 65535, 0, 0), 0),
        ((65535, 8192, 0, 0), 0),
        ((8192, 8192, 0, 1), 0),
        ((8192, 65535, 0, 2), 0),
        ((65535, 65535, 8192, 0), 0),
        ((65535, 65535, 0, 0), 9000),
    ],
)
async def test_requests_keep_to_the_servers_sizes_and_answers_need_not(connect, acknowledge, for_the_session):
    gateway = Gateway()
    gateway.acknowledge, gateway.max_request_bytes = ua.Acknowledge(0, *acknowledge), for_the_session
    values = gateway.fill(LONG, 45)
    gateway.tag("Recipe", "y" * 100_000)
    async with connect(gateway) as session:
        await use_every_service(session, gateway, values)
        assert (await session.read(ids(["Recipe"])))[0].Value.Value == "y" * 100_000


@pytest.mark.parametrize("most", [(1, 2, 3, 4), (9, 7, 1, 2)])
async def test_each_service_is_split_at_its_own_stated_limit(connect, most):
    gateway, sizes = Gateway(), {}
    names = "MaxNodesPerRead", "MaxNodesPerWrite", "MaxNodesPerBrowse", "MaxMonitoredItemsPerCall"
    gateway.state(**dict(zip(names, most)))

    async def before(service, items):
        sizes[service] = max(sizes.get(service, 0), len(items))

    gateway.before, values = before, gateway.fill("A", 10)
    async with connect(gateway) as session:
        await use_every_service(session, gateway, values)
    assert tuple(sizes[service] for service in ("Read", "Write", "Browse", "CreateMonitoredItems")) == most


@pytest.mark.parametrize("error", [ServiceError(Codes.BadTooManyOperations), BreakOff])
async def test_a_limit_that_is_not_stated_is_found_once(connect, error):
    gateway = Gateway()
    refused = refusing(gateway, {"Read": 7, "Write": 2, "Browse": 3, "CreateMonitoredItems": 1}, error)
    values = gateway.fill("A", 10)
    async with connect(gateway) as session:
        await use_every_service(session, gateway, values)
        wire, tags = wire_to(session, values)
        await wire.write([(tag, 1.0) for tag in tags])
        refused.clear()
        await wire.read()
        await wire.write([(tag, 2.0) for tag in tags])
        assert not refused


async def test_nothing_is_written_after_a_part_that_is_refused_for_another_reason(connect):
    gateway = Gateway()
    gateway.state(MaxNodesPerWrite=2)
    refusing(gateway, {"Write": 1}, ServiceError(Codes.BadOutOfMemory))
    async with connect(gateway) as session:
        wire, tags = wire_to(session, gateway.fill("A", 3))
        with pytest.raises(ua.uaerrors.BadOutOfMemory):
            await wire.write([(tag, 1.0) for tag in tags])
    assert not gateway.written


async def test_a_request_that_cannot_be_split_is_not_sent(connect):
    gateway = Gateway()
    gateway.acknowledge = ua.Acknowledge(0, 8192, 8192, 0, 1)
    async with connect(gateway) as session:
        with pytest.raises(ua.uaerrors.BadRequestTooLarge) as caught:
            await session.read(ids(["x" * 9000]))
        assert "too large for the server (BadRequestTooLarge)" in str(session.explain(caught.value))
        await session.learn_namespaces()


@pytest.mark.parametrize(
    ("error", "told"), [(ErrorMessage(Codes.BadTcpMessageTooLarge), "(BadTcpMessageTooLarge)"), (HangUp, "is lost")]
)
async def test_a_server_that_hangs_up_is_quoted(connect, error, told):
    gateway = Gateway()
    refusing(gateway, {"Read": 2}, error)
    async with connect(gateway) as session:
        with pytest.raises((ConnectionError, ua.UaStatusCodeError)) as caught:
            await wire_to(session, gateway.fill("A", 4))[0].read()
        assert told in str(session.explain(caught.value))


@pytest.mark.parametrize(("points", "told"), [(10, 3), (1, 3), (0, 0)])
async def test_parents_are_followed_through_their_pages(connect, points, told):
    gateway = Gateway(page=1, points=points)
    nodes = ids(gateway.fill("A", 4))
    for node in nodes:
        gateway.link(gateway.folder("B"), node, "alias")
        gateway.link(gateway.folder("C"), node, "alias")
    async with connect(gateway) as session:
        above = await references_up(session, nodes, Ids.HierarchicalReferences)
    assert [[it.NodeId.Identifier for it in above[node]] for node in nodes] == [["A", "B", "C"][:told]] * 4


async def test_a_busy_server_is_not_taken_to_have_no_parents_to_tell(connect):
    gateway = Gateway()
    nodes = ids(gateway.fill("A", 5))
    async with connect(gateway) as session:
        refusing(gateway, {"Browse": 2}, ServiceError(Codes.BadOutOfMemory))
        assert all((await references_up(session, nodes, Ids.HierarchicalReferences)).values())
        refusing(gateway, {"Browse": 0}, ServiceError(Codes.BadOutOfMemory))
        with pytest.raises(ua.uaerrors.BadOutOfMemory):
            await references_up(session, nodes, Ids.HierarchicalReferences)
        refusing(gateway, {"Browse": 0}, ServiceError(Codes.BadServiceUnsupported))
        assert not any((await references_up(session, nodes, Ids.HierarchicalReferences)).values())
