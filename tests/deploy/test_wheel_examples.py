"""A user's own law, test and FMU, with the installed wheel and nothing of the checkout."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from controller import load_model
from tests.deploy.test_install import pip
from tests.hil.harness import Peer, controller, free_endpoint, sets, simulator
from tests.support import ROOT, command

SPEED = 150
OVER_SOCKETS = """
import controller, plant_sim.testing.plugin

def test_the_law_reaches_a_setpoint(loopwright):
    assert controller.__file__.startswith({wheel!r}) and plant_sim.testing.plugin.__file__.startswith({wheel!r})
    pair = loopwright.start(speed=20, patient=True)
    pair.set_setpoint("level", 55)
    pair.wait_until(lambda: abs(pair.true_value("level") - 55) < 0.3, within="5 min", hold="10 s")
    assert (pair.mode, pair.read("Law")) == ("auto", "mine")
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", ROOT, "--wheel-dir", folder)
    pip("install", "--no-compile", *folder.glob("*.whl"), "--target", folder / "installed")
    return folder / "installed"


@pytest.mark.slow
def test_a_users_law_and_test_run_from_the_wheel(tmp_path, wheel):
    work = tmp_path / "work"
    assert "plant_sim.testing.plugin" in next(wheel.glob("*.dist-info/entry_points.txt")).read_text()
    for example in ("own-law", "own-test"):
        shutil.copytree(ROOT / "examples" / example, work / example, ignore=shutil.ignore_patterns("__pycache__"))
    assert len((work / "own-test/test_heater.py").read_text().splitlines()) < 10
    (work / "own-law/test_law.py").write_text(OVER_SOCKETS.format(wheel=str(wheel)))

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(wheel)}
        done = subprocess.run(arguments, cwd=work, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    own_pytest = sys.executable, "-m", "pytest", "-q", "-p", "no:asyncio", "-p", "no:hypothesispytest"
    with ThreadPoolExecutor() as pool:  # the two tests mostly wait
        tests = [pool.submit(run, *own_pytest, example) for example in ("own-law", "own-test")]
        files = "own-law/controller.toml", "own-law/plant.toml"
        trial = run(wheel / "bin/plant-sim", "trial", *files, "--law", "mine", "--json")
    mine = json.loads(trial)["laws"]["mine"]
    assert mine["ended_in_auto"] and abs(mine["measurements"]["level"]["final_error"]) < 0.2
    assert all("1 passed" in it.result() for it in tests)


@pytest.mark.slow
async def test_an_fmu_is_step_tested_identified_and_controlled(tank, wheel, monkeypatch):
    """Linearised at a level of 1 m, the tank's gain is 2/outlet = 20 and its lag 2·area/outlet = 40 s."""
    monkeypatch.setenv("PYTHONPATH", str(wheel))
    monkeypatch.chdir(tank)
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
        signals = "--inputs=inflow", "--outputs=level", "--range=inflow=0:0.3", "--range=level=0:3"
        assert command("loopwright", "identify", "record.csv", *signals, "-o", "fit.toml").returncode == 0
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
    on_the_fit = "--set=model=fit.toml", "--set=laws.fitted.type=mpc", "--law=fitted", "--json"
    fitted = json.loads(command("plant-sim", "trial", file, "plant-fmu.toml", *on_the_fit).stdout)["laws"]["fitted"]
    assert fitted["ended_in_auto"] and abs(fitted["measurements"]["level"]["final_error"]) < 0.02


def test_the_manual_shows_the_example():
    assert (ROOT / "examples/own-test/test_heater.py").read_text() in (ROOT / "docs/own-tests.md").read_text()
