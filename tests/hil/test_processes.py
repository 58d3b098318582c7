"""The simulator, the controller and its station as three processes."""

import asyncio
import os
import signal

import numpy as np
import pytest

from plant_sim import run_trial
from tests.hil.harness import Peer, controller, free_endpoint, simulator, until
from tests.support import QUIET, cfstr

SPEED = 8
PATIENCE = f'"{20 * SPEED} s"'  # of the plant's time
STEP, SETTLING_S, TRIES = 0.009, 35, 3


async def step_beside_the_trial(station, plant, law, wanted):
    """The last error, the mean gap to the trial as a share of the step, and the plant's seconds lost to stalls."""
    before, skipped = await plant.read("Sim.True.C"), await station.read("R1.Cycle.Skipped")
    await station.set("R1.Law", law)
    await plant.pass_plant_time(3)
    began = await plant.read("Sim.Time")
    await station.set("R1.C.Setpoint", wanted)
    seen = [(began, before)]
    while seen[-1][0] < began + SETTLING_S:
        seen.append(await plant.read_all("Sim.Time", "Sim.True.C"))
        await asyncio.sleep(0.03)
    skipped = await station.read("R1.Cycle.Skipped") - skipped
    start = f"operating_point={{ C = {before}, T = 460.911 }}"
    step = f'events=[{{ at = "3 s", setpoint.C = {wanted} }}]'
    design, scenario = cfstr([f"measurements.C.setpoint={before}"], [*QUIET, start, step, 'duration="40 s"'])
    offline = run_trial(design, scenario, law)
    times, values = np.array(seen).T
    gap = np.abs(values - np.interp(times - began + 3, offline.times, offline.outputs["C"]))
    return abs(values[-1] - wanted), gap.mean() / STEP, np.diff(times).max() + skipped * design.settings.sample_time


@pytest.mark.slow
async def test_each_law_reaches_a_clients_setpoint_as_in_the_offline_trial(tmp_path):
    plc, operators = free_endpoint(), free_endpoint()
    settings = ["start_mode=auto", 'request_time="1 h"', 'plc.timeout="10 s"', f"plc.handshake.timeout={PATIENCE}"]
    with (
        simulator(plc, [*QUIET, f"handshake_timeout={PATIENCE}"], speed=SPEED),
        controller(plc, operators, tmp_path, settings, speed=SPEED) as control,
    ):
        control.wait_for("station is listening").wait_for('"actual": "Auto"')
        async with Peer(operators) as station, Peer(plc) as plant:
            for number, law in enumerate(it for it in await station.read("R1.Laws") if it != "calm"):
                earlier, wanted = await station.read("R1.C.Setpoint"), (0.162, 0.153)[number % 2]
                # The plant goes on through a stall, which the trial knows nothing of. Only then is a miss tried again.
                for _ in range(TRIES):
                    error, gap, lost_s = await step_beside_the_trial(station, plant, law, wanted)
                    print(f"{law}: error {error:.2g}, gap {gap:.2g}, {lost_s:.2g} s lost")
                    if (as_in_the_trial := error <= 4e-4 and gap < 0.05) or lost_s < 1:
                        break
                    await station.set("R1.C.Setpoint", earlier)
                    await plant.pass_plant_time(SETTLING_S)
                assert as_in_the_trial, law
            assert await station.read("R1.Mode.Actual") == 2
            control.process.send_signal(signal.SIGTERM)
            assert control.process.wait(30) == 0
            await plant.until("Handshake.State", 0)
            assert await plant.read("Handshake.Request") == 0


async def test_each_process_can_be_killed(tmp_path):
    plc, operators, timeout = free_endpoint(), free_endpoint(), 3
    plant_settings = [f'handshake_timeout="{timeout} s"']
    settings = ["start_mode=auto", "auto_resume=true", 'plc.timeout="3 s"', f'plc.handshake.timeout="{timeout} s"']
    with controller(plc, operators, tmp_path, settings) as control:
        with simulator(plc, plant_settings):
            control.wait_for('"actual": "Auto"').wait_for("station is listening")
        async with Peer(operators) as station:
            await station.until("R1.Mode.Actual", 0)
            assert await station.status("R1.C.PV") == "BadNoCommunication"
        with simulator(plc, plant_settings):
            control.wait_for('"actual": "Auto"', 2)
            changes = len(control.events("mode"))
            os.kill(control.events("station started")[0]["pid"], signal.SIGKILL)
            control.wait_for("station is listening", 2)
            async with Peer(operators) as station, Peer(plc) as plant:
                assert (await station.read("R1.Mode.Actual"), len(control.events("mode"))) == (2, changes)
                control.process.kill()
                control.process.wait()
                killed_at = await plant.read("Sim.Time")
                await plant.pass_plant_time(timeout + 0.05)
                assert await plant.read("Handshake.State") == 4, killed_at

                async def no_longer_good():
                    try:
                        return await station.status("R1.C.PV") != "Good"
                    except Exception:
                        return True

                await until(no_longer_good)
