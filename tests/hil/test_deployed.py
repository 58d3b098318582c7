"""Against the services of docker-compose.yml: those that HIL_STATION and HIL_PLC name, or else its own commands."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from controller import LoopwrightError
from plant_sim.testing.bench import Bench
from tests.hil.harness import Program, free_endpoint, free_port, simulator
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


def test_a_setpoint_from_a_client_moves_the_plant(deployed, loopwright):
    pair = loopwright.connect(*deployed)
    pair.set_mode("auto")
    wanted = 0.17 if pair.read("C.Setpoint") < 0.16 else 0.15
    pair.set_setpoint("C", wanted)
    pair.wait_until(lambda: abs(pair.true_value("C") - wanted) < 0.002, within="90 s")


def test_manual_values_reach_the_valves_and_tracking_gives_them_back(deployed, loopwright):
    pair = loopwright.connect(*deployed)
    pair.set_mode("auto")
    with pytest.raises(LoopwrightError, match=r"refused Q.Manual = 10.5 .BadInvalidState.; the mode is auto"):
        pair.write("Q.Manual", 10.5)
    pair.set_mode("manual")
    pair.write("Q.Manual", 10.5)
    pair.wait_until(lambda: pair.read_plant("Q.Applied") == 52.5)
    pair.set_mode("tracking")
    pair.wait_until(lambda: pair.read_plant("Handshake.State") == 0)
    pair.set_mode("auto")


@pytest.mark.slow
def test_a_failed_wait_says_what_it_saw_and_all_is_undone(deployed, loopwright, monkeypatch):
    monkeypatch.setenv("HIL_STATION", deployed[0])
    monkeypatch.setenv("HIL_PLC", deployed[1])
    watcher = loopwright.start("no-such-file.toml")
    setpoint, upsets = watcher.read("T.Setpoint"), watcher.read_plant("Sim.Upsets")
    with pytest.raises(AssertionError) as failure, Bench(ROOT) as bench:
        pair = bench.start()
        pair.set_setpoint("T", setpoint + 0.5)
        pair.inject("sensors.C.delay", "3 s")
        pair.inject("sensors.T.fault", "bad")
        pair.wait_until(lambda: pair.mode != "auto")
        pair.inject("drop_connections", True)
        pair.wait_until(lambda: "bad" in pair.read("Mode.Reason"))
        pair.wait_until(lambda: pair.true_value("T") < 0, within="0.1 s")
    assert re.search(
        r"within 0.1 s.*Sim.True.T was 4.* at last.*tracking, with the law mpc: .", str(failure.value), re.S
    )
    assert (watcher.mode, watcher.read("T.Setpoint")) == ("auto", setpoint)
    assert not [it for it in watcher.read_plant("Sim.Upsets") if it not in upsets and "sensor" in it]
    for key, cure in (("sensors.C.dealy", "did you mean 'Sim.Sensors.C.Delay'"), ("delay", "write sensors.NAME.KEY")):
        with pytest.raises(LoopwrightError, match=cure):
            watcher.inject(key, "1 s")


@pytest.mark.slow
def test_a_station_that_runs_another_plant_is_not_driven(deployed, loopwright):
    with pytest.raises(LoopwrightError, match="is not a plant-sim"):
        loopwright.connect(deployed[0], deployed[0])
    pair, twin = loopwright.connect(*deployed), free_endpoint()
    pair.set_mode("manual")  # so that the twin's valves can stand where these do
    point = ", ".join(f"{name} = {pair.read(f'{name}.Output')}" for name in ("Q", "Qc"))
    with simulator(twin, ["events=[]", f"operating_point={{{point}}}"]) as program:
        program.wait_for("is listening")
        with pytest.raises(LoopwrightError, match="no controller is connected"):
            loopwright.connect(deployed[0], twin)
        # That attempt's session now passes for a controller's.
        with pytest.raises(LoopwrightError, match="does not show the simulator's readings"):
            loopwright.connect(deployed[0], twin)
