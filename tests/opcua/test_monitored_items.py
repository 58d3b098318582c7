"""Expected values are from OPC UA Part 4, on the MonitoredItem model and the DataChangeFilter, and from Part 8."""

import asyncio
import math
from datetime import UTC, datetime

import pytest
from asyncua import ua

from controller.opcua.server.nodes import Value
from tests.opcua.raw import BOTH, Attributes, Ids, Modes, names, node, notifications, values

pytestmark = pytest.mark.asyncio(loop_scope="session")
Triggers = ua.DataChangeTrigger
ABSOLUTE, PERCENT, OVERFLOW = 1, 2, 0x480


def deadband(kind, width, trigger=Triggers.StatusValue):
    return ua.DataChangeFilter(trigger, kind, width)


def at(second, level):
    return Value(level, 0, datetime(2020, 1, 1, second=second, tzinfo=UTC))


@pytest.mark.parametrize(
    ("screen", "shown", "told"),
    [
        (None, [0.0, 1.0, 1.0, 2.0], [0, 1, 2]),
        (None, [at(1, 0.0), at(2, 0.0)], [0]),
        (deadband(ABSOLUTE, 1), [0.5, 1.0, 1.5, 2.0, 2.5, 3.0], [0, 1.5, 3]),
        (deadband(PERCENT, 2), [3.0, 4.0, 5.0, 2.0, 0.5], [0, 5, 0.5]),
        (deadband(ABSOLUTE, 9), [None, None, 1.0, 2.0], [0, None, 1]),
        (deadband(ABSOLUTE, 9), [math.inf, math.inf, 1.0], [0, math.inf, 1]),
        (deadband(ABSOLUTE, 9), [float("nan"), float("nan"), 1.0], [0, math.nan, 1]),
        (deadband(0, 0, Triggers.Status), [5.0, None, 6.0, 7.0], [0, None, 6]),
        (deadband(0, 0, Triggers.StatusValueTimestamp), [at(1, 0.0), at(1, 0.0), at(2, 0.0)], [0, 0, 0]),
        (deadband(ABSOLUTE, 1, Triggers.StatusValueTimestamp), [at(1, 0.5), at(2, 2.0)], [0, 2]),
    ],
)
async def test_what_counts_as_a_change(station, client, screen, shown, told):
    await client.monitor(await client.subscribe(), "Level", screen=screen)
    await station.show(*shown)
    assert values(await station.next_message(client)) == pytest.approx(told, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "more", "status"),
    [
        ("Level", {"screen": deadband(PERCENT, 101)}, "BadDeadbandFilterInvalid"),
        ("Level", {"screen": deadband(ABSOLUTE, -1)}, "BadDeadbandFilterInvalid"),
        ("Level", {"screen": deadband(ABSOLUTE, math.nan)}, "BadDeadbandFilterInvalid"),
        ("Level", {"screen": deadband(3, 1)}, "BadDeadbandFilterInvalid"),
        ("R1.Cycle.Count", {"screen": deadband(PERCENT, 1)}, "BadDeadbandFilterInvalid"),
        ("R1.Law", {"screen": deadband(ABSOLUTE, 1)}, "BadFilterNotAllowed"),
        ("Level", {"screen": ua.EventFilter()}, "BadFilterNotAllowed"),
        ("Level", {"screen": deadband(0, 0), "attribute": Attributes.DisplayName}, "BadFilterNotAllowed"),
        ("Level", {"screen": ua.AggregateFilter()}, "BadMonitoredItemFilterUnsupported"),
        ("Level", {"attribute": Attributes.EventNotifier}, "BadAttributeIdInvalid"),
        ("R1", {}, "BadAttributeIdInvalid"),
        ("Nothing", {}, "BadNodeIdUnknown"),
    ],
)
async def test_an_item_that_cannot_work_is_refused(station, client, name, more, status):
    assert (await client.monitor(await client.subscribe(), name, **more)).StatusCode.name == status
    assert not station.server.live.is_watched(name)


@pytest.mark.parametrize(
    ("queue", "oldest", "told"),
    [
        (3, True, [(3, OVERFLOW), (4, 0), (5, 0)]),
        (3, False, [(0, 0), (1, 0), (5, OVERFLOW)]),
        (1, False, [(5, 0)]),
        (0, True, [(5, 0)]),
    ],
)
async def test_a_full_queue_marks_the_value_after_the_gap(station, client, queue, oldest, told):
    granted = await client.monitor(await client.subscribe(), "Level", queue=queue, oldest=oldest)
    await station.show(1.0, 2.0, 3.0, 4.0, 5.0)
    got = [it.Value for it in notifications(await station.next_message(client))]
    assert [(it.Value.Value, it.StatusCode.value) for it in got] == told
    assert granted.RevisedQueueSize == len(told)


@pytest.mark.parametrize(
    ("asked", "granted"), [(0, 0), (1, 50), (120, 150), (-1, 1000), (math.nan, 1000), (math.inf, 3_600_000)]
)
async def test_the_sampling_interval_is_revised_upwards(client, asked, granted):
    assert (await client.monitor(await client.subscribe(), "Level", asked)).RevisedSamplingInterval == granted


async def test_a_tag_is_read_once_in_each_interval_however_many_watch_it(station, client, other):
    station.level = asyncio.get_running_loop().time
    for watcher in (client, other):
        await watcher.monitor(await watcher.subscribe(10_000), "Level", 2000)
    before = station.reads
    for _ in range(90):
        await station.server.live.notify()
        await station.wait(100)
    assert station.reads - before == 4
    times = values(await station.next_message(client))[:5]
    assert [time - times[0] for time in times] == pytest.approx([0, 2, 4, 6, 8], abs=0.05)


async def test_a_disabled_item_forgets_and_a_sampling_one_saves_up(station, client):
    subscription = await client.subscribe(keep_alive=1)
    number = (await client.monitor(subscription, "Level")).MonitoredItemId

    async def told(mode, *levels):
        assert names((await client.ask("SetMonitoringMode", subscription, mode, [number])).Results) == ["Good"]
        await station.show(*levels)
        return values(await station.next_message(client))

    assert await told(Modes.Sampling, 1.0) == []
    assert await told(Modes.Reporting, 2.0) == [0, 1, 2]
    assert await told(Modes.Disabled, 3.0, 2.0) == []
    assert not station.server.live.is_watched("Level")
    assert await told(Modes.Reporting) == [2]


async def test_a_triggering_item_brings_its_linked_ones_along(station, client):
    subscription = await client.subscribe(keep_alive=1)
    trigger = (await client.monitor(subscription, "Level")).MonitoredItemId
    linked = (await client.monitor(subscription, "R1.Law", mode=Modes.Sampling)).MonitoredItemId
    result = await client.ask("SetTriggering", subscription, trigger, [linked, 99], [linked])
    assert names(result.AddResults + result.RemoveResults) == ["Good", *["BadMonitoredItemIdInvalid"] * 2]
    assert values(await station.next_message(client)) == [0]
    await station.show(1.0)
    assert values(await station.next_message(client)) == [1, "pid"]


async def test_a_change_of_parameters_applies_whole_or_not_at_all(station, client):
    subscription = await client.subscribe()
    number = (await client.monitor(subscription, "Level", screen=deadband(ABSOLUTE, 5))).MonitoredItemId
    refused = await client.modify(subscription, number, queue=1, screen=deadband(PERCENT, 200))
    assert names([refused, await client.modify(subscription, 99)]) == [
        "BadDeadbandFilterInvalid",
        "BadMonitoredItemIdInvalid",
    ]
    await station.show(1.0, 6.0, 12.0)
    await client.modify(subscription, number, queue=3, handle=7)
    await station.show(12.5)
    got = notifications(await station.next_message(client))
    assert [(it.ClientHandle, it.Value.Value.Value) for it in got] == [(7, 6), (7, 12), (7, 12.5)]


async def test_a_tag_that_fails_is_bad_and_takes_nothing_with_it(station, client):
    subscription = await client.subscribe()
    await client.monitor(subscription, "Level")
    await client.monitor(subscription, "R1.Law")
    await station.show(lambda: 1 / 0)
    read = await client.ask("Read", 0, BOTH, [ua.ReadValueId(node(name), 13) for name in ("Level", "R1.Law")])
    assert names(read) == ["BadInternalError", "Good"]
    await station.show(4.0)
    assert values(await station.next_message(client)) == [0, None, 4, "pid"]


async def test_a_value_that_cannot_be_encoded_costs_one_message(station, client):
    await client.monitor(await client.subscribe(), "Level")
    await station.show("no number")
    assert await station.next_message(client) == "BadInternalError"
    await station.show(4.0)
    assert values(await station.next_message(client)) == [4]


async def test_the_server_lists_a_subscriptions_items_and_resends_their_values(station, client, other):
    subscription = await client.subscribe()
    number = (await client.monitor(subscription, "Level", handle=8)).MonitoredItemId
    await station.next_message(client)
    listed = await client.call(Ids.Server, Ids.Server_GetMonitoredItems, subscription)
    assert [it.Value for it in listed.OutputArguments] == [[number], [8]]
    calls = [await it.call(Ids.Server, Ids.Server_ResendData, subscription) for it in (client, other)]
    assert names(calls) == ["Good", "BadUserAccessDenied"]
    assert values(await station.next_message(client)) == [0]
