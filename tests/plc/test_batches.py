"""Dead and slow devices, on virtual time."""

import pytest
from asyncua import ua

from controller.plc.discovery.batches import Batches, Node
from controller.plc.discovery.browser import node_text
from controller.plc.discovery.inquiry import DROPPED, SILENT, TOO_MANY, Unanswered

WAIT_S, PATIENCE_S, SLOW_S = 3.0, 18.0, 0.3


class Devices:
    """A request takes the sum of its tags' times."""

    def __init__(self, monkeypatch):
        self.now, self.requests, self.refusals, self.answered = 0.0, 0, 0, []
        monkeypatch.setattr("controller.plc.discovery.batches.monotonic", lambda: self.now)

    async def read(self, nodes, seconds=lambda node: 0.0, refusal=lambda batch: None):
        async def connect():
            pass

        async def ask(batch):
            self.requests += 1
            if why := refusal(batch):
                self.refusals += 1
                raise Unanswered(why)
            needed = sum(map(seconds, batch))
            self.now += min(needed, WAIT_S)
            if needed > WAIT_S:
                raise Unanswered(SILENT)
            self.answered += batch

        missed = await Batches(500, connect, PATIENCE_S, SLOW_S).run(nodes, ask)
        assert sorted([*self.answered, *missed]) == sorted(nodes), "each is answered or accounted for, once"
        return missed


@pytest.fixture
def devices(monkeypatch):
    return Devices(monkeypatch)


def plant(count, folders, tags):
    return [
        Node((device, folder, tag), ("Channel", f"D{device}", f"F{folder}"), f"T{tag}")
        for device in range(count)
        for folder in range(folders)
        for tag in range(tags)
    ]


@pytest.mark.parametrize("dead_s", [0.5, 1.0, 60.0])
@pytest.mark.parametrize("dead", [{0}, {9}, {0, 1, 2}, {1, 4, 7}])
@pytest.mark.parametrize(("folders", "tags"), [(1, 20), (1, 2000), (100, 8)])
async def test_dead_devices_cost_no_live_tag_and_little_time(devices, folders, tags, dead, dead_s):
    missed = await devices.read(plant(10, folders, tags), lambda node: dead_s * (node.id[0] in dead))
    assert {node.id[0] for node in missed} <= dead
    assert devices.now <= 3 * PATIENCE_S


@pytest.mark.parametrize("place", [0, 250, 499, 1999])
async def test_one_silent_tag_is_singled_out(devices, place):
    nodes = plant(1, 1, 2000)
    assert await devices.read(nodes, lambda node: 60.0 * (node.id[2] == place)) == {nodes[place]: SILENT}
    assert devices.now <= 4 * WAIT_S


@pytest.mark.parametrize("each_s", [0.01, 0.05, 0.2])
async def test_a_slow_line_is_read_to_the_end(devices, each_s):
    assert not await devices.read(plant(2, 1, 1000), lambda node: each_s)
    assert devices.now < 1.5 * 2000 * each_s


@pytest.mark.parametrize("why", [TOO_MANY, "BadResponseTooLarge", DROPPED])
@pytest.mark.parametrize("limit", [1, 64])
async def test_an_unstated_limit_is_learnt(devices, why, limit):
    assert not await devices.read(plant(4, 5, 200), refusal=lambda batch: len(batch) > limit and why)
    assert devices.requests < 3 * 4000 / limit
    assert why != DROPPED or devices.refusals < 30, "each drop costs a session"


async def test_a_server_that_always_hangs_up_is_not_pestered(devices):
    assert len(await devices.read(plant(4, 5, 200), refusal=lambda batch: DROPPED)) == 4000
    assert devices.requests <= 21


@pytest.mark.parametrize("second", ["urn:plc", "", None])
def test_a_namespace_without_a_uri_of_its_own_goes_by_its_index(second):
    assert node_text(ua.NodeId("PV", 2), ["http://opcfoundation.org/UA/", "urn:plc", second]) == "ns=2;s=PV"
