"""Expected values are from OPC UA Part 4, on the EventFilter and the ContentFilter, and from Part 9."""

import time
from datetime import UTC, datetime

import pytest
from asyncua import ua

from controller.station.alarms import Moment
from tests.hil.harness import Peer
from tests.opcua.raw import Attributes, Ids, Modes, element, field, names, node, notifications

pytestmark = pytest.mark.asyncio(loop_scope="session")
SELECT = [field(path) for path in ("ConditionName", "EventType", "EventId", "Time")]
RAISED = ["HandedBack", "Fallback", "NotStored"]  # of severity 900, 700 and 400
SEVERITY, NAME, MISSING = field("Severity"), field("ConditionName"), field("Missing")
REFRESH, ACKNOWLEDGE = Ids.ConditionType_ConditionRefresh, Ids.AcknowledgeableConditionType_Acknowledge
Next = ua.ElementOperand


async def listen(client, subscription, *where, select=SELECT, source=Ids.Server, queue=0, **more):
    screen = ua.EventFilter(select, ua.ContentFilter(list(where)))
    return await client.monitor(subscription, source, 0, queue, screen, attribute=Attributes.EventNotifier, **more)


async def events(station, client):
    return [[it.Value for it in event.EventFields] for event in notifications(await station.next_message(client))]


async def heard(station, client):
    return [name or ua.ObjectIdNames[kind.Identifier] for name, kind, *_ in await events(station, client)]


def raise_alarms(station):
    for name in RAISED:
        station.commands.alarms.set(name, f"{name} is 100% true")


@pytest.mark.parametrize(
    ("where", "passing"),
    [
        ([], RAISED),
        ([element("Equals", field("ActiveState/Id", Ids.AlarmConditionType), True)], RAISED),
        ([element("Equals", field("AckedState/Id"), True)], []),
        ([element("GreaterThanOrEqual", SEVERITY, 700)], RAISED[:2]),
        ([element("GreaterThan", SEVERITY, "700")], RAISED[:1]),
        ([element("LessThan", SEVERITY, "high")], []),
        ([element("Between", SEVERITY, 400.0, 700.0)], RAISED[1:]),
        ([element("InList", NAME, "Fallback", "Other", "NotStored")], RAISED[1:]),
        ([element("Equals", field("Message"), "Fallback is 100% true")], ["Fallback"]),
        ([element("Equals", field("", Ids.ConditionType), node("R1.Alarms.Fallback"))], ["Fallback"]),
        ([element("Like", field("Message"), r"%[bB]ack is 1_0\% %")], RAISED[:2]),
        ([element("Like", NAME, "[^F-H]%")], ["NotStored"]),
        ([element("Like", NAME, "Fall*")], []),
        ([element("OfType", node(Ids.ConditionType))], RAISED),
        ([element("OfType", node(Ids.LimitAlarmType))], []),
        ([element("IsNull", field("Severity", Ids.AuditEventType))], RAISED),
        ([element("Not", Next(1)), element("Equals", MISSING, 1)], []),
        (
            [element("Or", Next(1), Next(2)), element("Equals", MISSING, 1), element("Equals", SEVERITY, 900)],
            RAISED[:1],
        ),
        ([element("And", Next(1), field("Retain")), element("LessThanOrEqual", SEVERITY, 400)], ["NotStored"]),
        ([element("Equals", Next(1), 512), element("BitwiseAnd", SEVERITY, 512)], RAISED[:2]),
        ([element("Like", Next(1), "9%"), element("Cast", SEVERITY, node(Ids.String))], RAISED[:1]),
    ],
)
async def test_a_filter_picks_alarms_and_never_the_ends_of_a_refresh(station, client, where, passing):
    subscription = await client.subscribe()
    assert (await listen(client, subscription, *where, queue=1)).StatusCode.name == "Good"
    raise_alarms(station)
    assert (await client.call(Ids.ConditionType, REFRESH, subscription)).StatusCode.name == "Good"
    assert await heard(station, client) == [*passing, "RefreshStartEventType", *passing, "RefreshEndEventType"]


@pytest.mark.parametrize(
    ("where", "status", "why"),
    [
        (element("Equals", SEVERITY), "BadMonitoredItemFilterInvalid", "BadFilterOperandCountMismatch"),
        (element("Not", Next(0)), "BadMonitoredItemFilterInvalid", "BadFilterOperandInvalid"),
        (element("Not", Next(1)), "BadMonitoredItemFilterInvalid", "BadFilterOperandInvalid"),
        (element("OfType", node(Ids.FolderType)), "BadMonitoredItemFilterInvalid", "BadFilterOperandInvalid"),
        (element("InView", node(Ids.Server)), "BadMonitoredItemFilterUnsupported", "BadFilterOperatorUnsupported"),
    ],
)
async def test_a_faulty_filter_is_refused_with_its_reason(client, where, status, why):
    result = await listen(client, await client.subscribe(), where)
    assert names([result, *result.FilterResult.WhereClauseResult.ElementResults]) == [status, why]


async def test_a_faulty_field_is_null_and_the_others_come(station, client):
    subscription, select = await client.subscribe(), [field("Severity", Ids.FolderType), MISSING, SEVERITY]
    result = await listen(client, subscription, select=select, source="R1")
    assert names([result, *result.FilterResult.SelectClauseResults]) == [
        "Good",
        "BadTypeDefinitionInvalid",
        *["Good"] * 2,
    ]
    refused = [await listen(client, subscription, select=[]), await listen(client, subscription, source="R1.T")]
    assert names(refused) == ["BadMonitoredItemFilterInvalid", "BadNotReadable"]
    station.commands.alarms.set("Fallback", "so")
    assert await events(station, client) == [[None, None, 700]]


async def test_a_change_without_a_filter_keeps_the_old_one(station, client):
    subscription = await client.subscribe()
    number = (await listen(client, subscription, element("Equals", SEVERITY, 700))).MonitoredItemId
    assert (await client.modify(subscription, number, queue=200)).RevisedQueueSize == 200
    raise_alarms(station)
    assert await heard(station, client) == ["Fallback"]


async def test_a_disabled_item_hears_nothing(station, client):
    await listen(client, await client.subscribe(), mode=Modes.Disabled)
    raise_alarms(station)
    assert await heard(station, client) == []


@pytest.mark.parametrize("oldest", [True, False])
async def test_one_event_stands_for_those_that_were_lost(station, client, oldest):
    size = (await listen(client, await client.subscribe(), queue=1, oldest=oldest)).RevisedQueueSize
    for _ in range(size):
        station.commands.alarms.set("Fallback", "so")
        station.commands.alarms.set("Fallback", "")
    kept, gap = ["Fallback"] * size, ["EventQueueOverflowEventType"]
    assert await heard(station, client) == (gap + kept if oldest else kept + gap)


async def test_a_refresh_goes_where_it_was_asked_for(station, client, other):
    raise_alarms(station)
    subscription, empty = await client.subscribe(), await other.subscribe()
    _, second = [await listen(client, subscription, handle=handle) for handle in (1, 2)]
    calls = [
        await other.call(Ids.ConditionType, REFRESH, subscription),
        await other.call(Ids.ConditionType, REFRESH, empty),
        await other.call(Ids.ConditionType, REFRESH, 0),
        await other.call(Ids.ConditionType, REFRESH),
        await client.call(Ids.ConditionType, Ids.ConditionType_ConditionRefresh2, subscription, 99),
        await client.call(Ids.ConditionType, Ids.ConditionType_ConditionRefresh2, subscription, second.MonitoredItemId),
    ]
    assert names(calls) == [
        "BadUserAccessDenied",
        "BadNothingToDo",
        "BadSubscriptionIdInvalid",
        "BadArgumentsMissing",
        "BadMonitoredItemIdInvalid",
        "Good",
    ]
    assert [event.ClientHandle for event in notifications(await station.next_message(client))] == [2] * 5


async def test_an_acknowledgement_has_its_own_time_which_a_refresh_repeats(station, client):
    subscription = await client.subscribe()
    await listen(client, subscription)
    station.commands.alarms.set("Fallback", "so", Moment(time.time() - 600, 0.0))
    ((*_, event_id, raised_at),) = await events(station, client)
    asked_at = datetime.now(UTC)
    calls = [await client.call("R1.Alarms.Fallback", ACKNOWLEDGE, event_id, ua.LocalizedText("seen")) for _ in range(2)]
    assert names(calls) == ["Good", "BadEventIdUnknown"]
    await client.call(Ids.ConditionType, REFRESH, subscription)
    acknowledged, _, repeated, _ = await events(station, client)
    assert raised_at < asked_at <= acknowledged[3] and repeated == acknowledged


async def test_a_condition_has_every_variable_that_its_types_make_mandatory(station, client):
    async def mandatory(owner):
        for child in await owner.get_children(nodeclassmask=ua.NodeClass.Variable):
            if await child.get_referenced_nodes(Ids.HasModellingRule) == [client.client.get_node(78)]:
                name = await child.read_browse_name()
                yield [name]
                async for path in mandatory(child):
                    yield [name, *path]

    station.commands.alarms.set("Fallback", "so")
    kinds = Ids.BaseEventType, Ids.ConditionType, Ids.AcknowledgeableConditionType, Ids.AlarmConditionType
    found = {
        "/".join(step.Name for step in path): await (
            await client.node("R1.Alarms.Fallback").get_child(path)
        ).read_value()
        for kind in kinds
        async for path in mandatory(client.client.get_node(kind))
    }
    assert [found[path] for path in ("ActiveState/Id", "AckedState/Id", "Retain", "Severity")] == [
        True,
        False,
        True,
        700,
    ]


async def test_one_write_acknowledges_every_alarm(station):
    raise_alarms(station)
    async with Peer(station.server.options.endpoint) as peer:
        answers = [await peer.write("R1.Alarms.AcknowledgeAll", value) for value in (False, True, True)]
        assert answers == ["BadOutOfRange", "Good", "BadInvalidState"]
        assert await peer.read_all(*(f"R1.Alarms.{name}/AckedState/Id" for name in RAISED)) == [True] * 3
