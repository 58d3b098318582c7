"""Advice, limits and service, from an OPC UA client to the reactor's valves."""

import pytest

from tests.hil.harness import PATIENT_CONTROLLER, PATIENT_PLANT, Peer, controller, free_endpoint, simulator

SPEED = 4
SETTINGS = [*PATIENT_CONTROLLER, "valves.Qc.critical=false", "valves.Qc.local=nsu=urn:plant-sim;s=Qc.Local"]


@pytest.mark.slow
async def test_an_operator_steers_mpc_and_it_outlasts_a_kill(tmp_path):
    plc, station = free_endpoint(), free_endpoint()
    with simulator(plc, ["events=[]", *PATIENT_PLANT], speed=SPEED) as simulated:
        simulated.wait_for("is listening")
        async with Peer(plc) as plant:
            with controller(plc, station, tmp_path, SETTINGS, speed=SPEED) as program:
                program.wait_for("station is listening")
                async with Peer(station) as peer:
                    await advice_moves_no_valve(peer, plant)
                    await it_settles_at_a_limit(peer, plant)
                    await a_valve_leaves_service(peer, plant)
            with controller(plc, station, tmp_path, SETTINGS, speed=SPEED) as program:
                program.wait_for("station is listening")
                async with Peer(station) as peer:
                    assert await peer.read_all("R1.T.HighLimit", "R1.Qc.InService") == [462.5, False]


async def advice_moves_no_valve(peer, plant):
    before = await plant.read_all("Qc.Command", "Qc.Applied", "Handshake.Request")
    await peer.until("R1.Qc.Advice", lambda advice: abs(advice - 5) < 0.5)
    await peer.set("R1.T.Setpoint", 464.0)
    await peer.until("R1.Qc.Advice", lambda advice: advice < 3)
    assert await plant.read_all("Qc.Command", "Qc.Applied", "Handshake.Request") == before


async def it_settles_at_a_limit(peer, plant):
    assert await peer.write("R1.T.HighLimit", 1e4) == await peer.write("R1.Qc.HighLimit", 0.0) == "BadOutOfRange"
    await peer.set("R1.T.HighLimit", 462.5)
    await peer.set("R1.Mode.Target", 2)
    await peer.until("R1.T.Status", "held by a limit: T's high limit")
    await plant.pass_plant_time(15)
    await plant.until("Sim.True.T", lambda value: abs(value - 462.5) < 0.05)
    assert await peer.read("R1.T.SteadyTarget") == pytest.approx(462.5, abs=0.01)


async def a_valve_leaves_service(peer, plant):
    assert await peer.write("R1.Q.InService", False) == "BadInvalidState"
    assert await peer.write("R1.Qc.InService", 0) == "BadTypeMismatch"
    await plant.set("Sim.Valves.Qc.Local", True)
    await peer.until("R1.Qc.Status", "out of service: it is in local")
    await plant.set("Sim.Valves.Qc.Local", False)
    await peer.until("R1.Qc.InService", True)
    await peer.set("R1.Qc.InService", False)
    await peer.until("R1.Alarms.Qc.OutOfService.Active", True)
    await plant.pass_plant_time(2)
    held = await plant.read("Qc.Applied")
    await peer.set("R1.T.Setpoint", 461.0)
    await plant.pass_plant_time(5)
    assert await plant.read("Qc.Applied") == held
    await peer.set("R1.Qc.Manual", 6.0)
    await plant.until("Qc.Applied", 30.0)
    assert await peer.read("R1.Mode.Actual") == 2
