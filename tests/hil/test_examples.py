"""Each example over OPC UA, with the service in this process and the simulator in its own."""

import pytest

from controller.unit.messages import Mode
from tests.hil.harness import Peer, free_endpoint, service, simulator, until
from tests.support import CONFIG, mostly_slow

# The measurement, its new setpoint, how near it must come, and the speed.
MOVES = {
    "cfstr-nakanishi": ("C", 1.04, 0.001, 150),
    "van-de-vusse": ("CB", 0.8, 0.01, 30),
    "heat-removal": ("T", 286.0, 0.2, 2500),
    "two-cstr": ("T1", 314.0, 0.2, 900),
    "jacketed": ("T", 386.0, 0.2, 15),
    "bioreactor": ("ce", 1.85, 0.005, 60),
    "shower": ("T", 42.0, 0.2, 8),
    "fractionator": ("y1", 0.2, 0.02, 1500),
    "four-tanks": ("h1", 13.5, 0.1, 60),
}


@pytest.mark.parametrize("example", mostly_slow(MOVES, 3))
async def test_an_example_reaches_a_new_setpoint(example):
    name, wanted, near, speed = MOVES[example]
    # The bioreactor's other point forgives no skipped cycle, which a busy test machine cannot promise.
    files = ("controller-low-feed", "low-feed") if example == "bioreactor" else ("controller", "plant")
    controller_file, plant_file = (CONFIG / example / f"{file}.toml" for file in files)
    plc, patience = free_endpoint(), f'"{20 * speed} s"'
    settings = ["start_mode=auto", 'request_time="9 d"', 'plc.timeout="10 s"', f"plc.handshake.timeout={patience}"]
    with simulator(plc, ["events=[]", f"handshake_timeout={patience}"], plant_file, speed) as plant:
        plant.wait_for("is listening")
        async with service(plc, settings, controller_file, speed) as running, Peer(plc) as truth:
            await until(lambda: running.unit.actual == Mode.Auto)
            assert abs(await truth.read(f"Sim.True.{name}") - wanted) > 5 * near
            running.unit.set_setpoint(name, wanted)
            await truth.until(f"Sim.True.{name}", lambda value: abs(value - wanted) < near)
            assert running.unit.actual == Mode.Auto
