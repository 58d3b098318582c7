"""The example's FMU behind the simulator's server, from a step test to Auto."""

import pytest

from controller import load_model
from tests.hil.harness import Peer, controller, free_endpoint, sets, simulator
from tests.support import command, invoke

SPEED = 150


@pytest.mark.slow
async def test_an_fmu_is_step_tested_identified_and_controlled(tank):
    """Linearised at a level of 1 m, the tank's gain is 2/outlet = 20 and its lag 2·area/outlet = 40 s."""
    plc, operators, file = free_endpoint(), free_endpoint(), tank / "controller.toml"
    patient = ['plc.timeout="10 s"', 'plc.handshake.timeout="2000 s"', 'request_time="1 h"', 'sample_time="2 s"']
    quiet = ["events=[]", 'handshake_timeout="2000 s"']
    with (
        simulator(plc, quiet, tank / "plant-fmu.toml", SPEED) as served,
        controller(plc, operators, tank / "state", patient, file, SPEED) as running,
    ):
        running.wait_for("station is listening").wait_for("connected to the PLC")
        plan = "--step", "inflow=0.095:0.105", "--band", "level=0.5:1.5", "--hold", "60 s", "--enter-manual"
        addresses = sets([*patient, f"plc.endpoint={plc}", f"station.endpoint={operators}"])
        tested = command("loopwright", "steptest", file, *plan, *addresses, "-o", tank / "record.csv")
        assert tested.returncode == 0, tested.stdout + tested.stderr
        signals = "--inputs", "inflow", "--outputs", "level"
        invoke("loopwright", "identify", tank / "record.csv", *signals, "-o", tank / "fit.toml")
        (path,) = load_model(tank / "fit.toml").file.paths
        assert (path.gain, max(path.time_constants)) == pytest.approx((20, 40), rel=0.15)
        async with Peer(operators) as station, Peer(plc) as plant:
            await station.set("T1.Mode.Target", 2)
            await station.until("T1.Mode.Actual", 2)
            await station.set("T1.level.Setpoint", 1.4)
            await plant.pass_plant_time(120)
            assert await plant.read("Sim.True.level") == pytest.approx(1.4, abs=0.02)
        served.process.terminate()
        assert served.process.wait(30) == 0
