"""Position feedback and what is learnt of the sensors, from the PLC's tags to the operators."""

import asyncio

import aiohttp
import pytest

from tests.hil.harness import (
    PATIENT_CONTROLLER,
    PATIENT_PLANT,
    Peer,
    controller,
    free_endpoint,
    free_port,
    sets,
    simulator,
)
from tests.support import CFSTR, invoke

TAGS = "valves.Q.position=nsu=urn:plant-sim;s=Q.Position", "valves.Qc.position=nsu=urn:plant-sim;s=Missing"


@pytest.fixture(scope="module")
def plc():
    endpoint = free_endpoint()
    with simulator(endpoint, ["events=[]", "valves.Q.position_bias=3", *PATIENT_PLANT]) as program:
        program.wait_for("is listening")
        yield endpoint


async def test_check_names_a_missing_and_a_doubtful_position(plc):
    flags = sets([f"plc.endpoint={plc}", *TAGS, *PATIENT_CONTROLLER])
    result = await asyncio.to_thread(invoke, "loopwright", "check", CFSTR / "controller.toml", *flags)
    text = " ".join(result.output.split())
    assert "valves.Q.position reads 13, and the valve is sent 10" in text and "s=Missing: there is no such tag" in text


@pytest.mark.slow
async def test_operators_see_positions_and_wild_readings_and_a_missing_tag_does_not_cost_auto(plc, tmp_path):
    station, http = free_endpoint(), f"127.0.0.1:{free_port()}"
    settings = [*TAGS, *PATIENT_CONTROLLER, "start_mode=auto", f"station.http={http}"]
    with controller(plc, station, tmp_path, settings) as program:
        program.wait_for("station is listening")
        async with Peer(station) as peer, Peer(plc) as plant, aiohttp.ClientSession(f"http://{http}") as web:
            await peer.until("R1.Mode.Actual", 2)
            await peer.until("R1.Q.Position", lambda it: 12 < it < 14)
            await peer.until("R1.Alarms.BadTag.Message", lambda it: "Qc.Position: there is no such tag" in it)
            assert await peer.status("R1.Qc.Position") == "BadSensorFailure"
            await plant.set("Sim.Sensors.T.ReportEvery", 0.5)
            await peer.until("R1.T.RefreshInterval", lambda it: 0.35 < it < 0.65)
            await peer.until("R1.Alarms.T.NotAsConfigured.Message", lambda it: "T.analyser = true" in it)
            program.wait_for("T is refreshed only every")
            noise, wild = await peer.read_all("R1.C.Noise", "R1.C.WildReadings")
            assert 2e-4 < noise < 2e-3 and wild == 0
            state, metrics = await (await web.get("/api/state")).json(), await (await web.get("/metrics")).text()
            assert state["sensors"][0]["wild_readings"] == 0 and state["positions"][1] is None
            assert 'loopwright_wild_readings_total{measurement="C",unit="R1"} 0.0' in metrics
