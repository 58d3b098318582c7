"""Against the services of docker-compose.yml: those that HIL_STATION and HIL_PLC name, or else its own commands."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.hil.harness import Peer, Program, free_port
from tests.support import ROOT


def on_loopback(text, ports):
    for inside, here in ports.items():
        text = text.replace(f":{inside}", f":{here}")
    return text.replace("//simulator", "//127.0.0.1").replace("0.0.0.0", "127.0.0.1")


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    if "HIL_STATION" in os.environ:
        yield os.environ["HIL_STATION"], os.environ["HIL_PLC"]
        return
    ports, state = {port: free_port() for port in (4840, 4841, 8080)}, str(tmp_path_factory.mktemp("state"))
    services = yaml.safe_load(
        on_loopback((ROOT / "docker-compose.yml").read_text(), ports).replace("/var/lib/loopwright", state)
    )["services"]
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    patient = {
        "LOOPWRIGHT__plc__timeout": "10 s",
        "LOOPWRIGHT__plc__handshake__timeout": "20 s",
        "PLANT_SIM__handshake_timeout": "20 s",
    }
    with contextlib.ExitStack() as stack:
        programs = []
        for service in (services["simulator"], services["controller"]):
            environment = os.environ | path | patient | service["environment"]
            programs.append((stack.enter_context(Program(*service["command"], env=environment, cwd=ROOT)), service))
        for program, service in programs:
            program.wait_for("is listening")
            assert subprocess.run(service["healthcheck"]["test"][1:], env=os.environ | path).returncode == 0
        hil = services["hil"]["environment"]
        yield hil["HIL_STATION"].replace("//controller", "//127.0.0.1"), hil["HIL_PLC"]
    for _, service in programs:
        assert subprocess.run(service["healthcheck"]["test"][1:], env=os.environ | path, capture_output=True).returncode


async def test_a_setpoint_from_a_client_moves_the_plant(deployed):
    async with Peer(deployed[0]) as station, Peer(deployed[1]) as plant:
        await station.until("R1.Mode.Actual", 2)
        wanted = 0.17 if await station.read("R1.C.Setpoint") < 0.16 else 0.15
        await station.set("R1.C.Setpoint", wanted)
        await plant.until("Sim.True.C", lambda value: abs(value - wanted) < 0.002)


async def test_manual_values_reach_the_valves_and_tracking_gives_them_back(deployed):
    async with Peer(deployed[0]) as station, Peer(deployed[1]) as plant:
        await station.until("R1.Mode.Actual", 2)
        assert await station.write("R1.Q.Manual", 10.5) == "BadInvalidState"
        await station.set("R1.Mode.Target", 1)
        await station.set("R1.Q.Manual", 10.5)
        await plant.until("Q.Applied", 52.5)
        await station.set("R1.Mode.Target", 0)
        await plant.until("Handshake.State", 0)
        await station.set("R1.Mode.Target", 2)
        await station.until("R1.Mode.Actual", 2)
