"""A running station, with clients that ask for anything, and with a third OPC UA stack."""

import asyncio
import importlib.util
import random
import sys

import pytest
from asyncua import ua

from tests.hil.arbitrary import Requests
from tests.hil.harness import (
    PATIENT_CONTROLLER,
    PATIENT_PLANT,
    Peer,
    Program,
    controller,
    free_endpoint,
    simulator,
    until,
)
from tests.opcua.raw import Raw, decoded
from tests.support import ROOT

REQUESTS_PER_CLIENT = 300


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    plc, endpoint = free_endpoint(), free_endpoint()
    with (
        simulator(plc, PATIENT_PLANT) as plant,
        controller(plc, endpoint, tmp_path_factory.mktemp("clients"), PATIENT_CONTROLLER) as program,
    ):
        plant.wait_for("is listening")
        program.plc, program.endpoint = plc, endpoint
        yield program.wait_for("station is listening")


class Bystander:
    def __init__(self):
        self.counts, self.events = [], []

    def datachange_notification(self, _node, value, _data):
        self.counts.append(value)

    def event_notification(self, event):
        self.events.append(event)


async def ask_anything(endpoint, seed, foreign_subscription):
    """Each service with each of its answers, as text."""
    requests, answers, publishes = Requests(random.Random(seed), foreign_subscription), [], []
    async with Raw(endpoint) as client:
        for _ in range(REQUESTS_PER_CLIENT):
            service, fields = requests.next()
            if service == "Publish":
                publishes.append(client.send(service, ua.PublishParameters(*fields)))
                continue
            answer = await client.ask(service, *fields)
            requests.learn(service, fields, answer)
            answers.append((service, answer))
            if isinstance(answer, list):
                assert len(answer) == len(fields[-1]), service
            await asyncio.sleep(0.005)  # so that samples, alarms and publishing cycles fall between the requests
        await client.client.close_session()
        return answers + [("Publish", decoded("Publish", data)) for data in await asyncio.gather(*publishes)]


async def break_and_mend_a_sensor(plant, station):
    while True:
        for fault in ("bad", "none"):
            await plant.set("Sim.Sensors.T.Fault", fault)
            await station.until("R1.Alarms.T.BadSignal.Active", fault == "bad")


@pytest.mark.skipif(not importlib.util.find_spec("o6"), reason="o6 is a closed binary; `make test WITH_O6=1` adds it")
async def test_open62541_browses_subscribes_with_a_deadband_and_writes(site):
    async with Peer(site.endpoint) as station:
        await station.until("R1.T.PV", lambda _: True)
        await station.set("R1.T.Setpoint", 460.0)
        with Program(sys.executable, "-P", ROOT / "tests/peers/open62541.py", site.endpoint) as peer:
            assert await asyncio.to_thread(peer.process.wait, 90) == 0
            (seen,) = peer.events("seen")
        assert await station.read("R1.T.Setpoint") == 463
    assert {"R1/T/PV", "R1/T/Setpoint/EURange", "R1/Alarms/LinkLost/ActiveState/Id"} <= set(seen["paths"])
    assert seen["writes"] == [0] * 6 + [ua.StatusCodes.BadOutOfRange]
    # The setpoint rises from 460 in six steps of 0.5 K. A fifth of its range, 455 to 466, is 2.2 K.
    assert (seen["absolute"], seen["percent"]) == ([460, 461.5, 463], [460, 462.5])


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 7))])
async def test_no_request_harms_the_station_or_another_session(site, seed):
    bystander = Bystander()
    async with Peer(site.endpoint) as station, Peer(site.plc) as plant:
        subscription = await station.client.create_subscription(100, bystander)
        await subscription.subscribe_data_change(station.node("R1.Cycle.Count"))
        await subscription.subscribe_events(evtypes=ua.ObjectIds.AlarmConditionType)
        faults = asyncio.create_task(break_and_mend_a_sensor(plant, station))
        clients = [ask_anything(site.endpoint, 3 * seed + k, subscription.subscription_id) for k in range(3)]
        answers = [answer for answers in await asyncio.gather(*clients) for answer in answers]
        counts, events = len(bystander.counts), len(bystander.events)
        await until(lambda: faults.done() or (len(bystander.counts) > counts and len(bystander.events) > events))
        assert faults.cancel(), faults.exception()
    assert not [event for event in bystander.events if event.ConditionName is None], "another's refresh"
    assert len(site.events("station started")) == 1 and "BadInternalError" not in site.text()
    assert not {"BadInternalError", "BadDecodingError"} & {answer for _, answer in answers if isinstance(answer, str)}
    served = {service for service, answer in answers if not isinstance(answer, str)}
    assert served >= {service for service, _ in answers} - {"Republish"}, "some service was only ever refused"
