"""A user's own law and test, with the installed wheel and nothing of the checkout."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deploy.test_install import pip
from tests.support import ROOT

OVER_SOCKETS = """
import controller, plant_sim.testing.plugin

def test_the_law_reaches_a_setpoint(loopwright):
    assert controller.__file__.startswith({wheel!r}) and plant_sim.testing.plugin.__file__.startswith({wheel!r})
    pair = loopwright.start(speed=20, patient=True)
    pair.set_setpoint("level", 55)
    pair.wait_until(lambda: abs(pair.true_value("level") - 55) < 0.3, within="5 min", hold="10 s")
    assert (pair.mode, pair.read("Law")) == ("auto", "mine")
"""


@pytest.mark.slow
def test_a_users_law_and_test_run_from_the_wheel(tmp_path):
    wheel, work = tmp_path / "wheel", tmp_path / "work"
    pip("wheel", ROOT, "--wheel-dir", tmp_path)
    pip("install", "--no-compile", *tmp_path.glob("*.whl"), "--target", wheel)
    assert "plant_sim.testing.plugin" in next(wheel.glob("*.dist-info/entry_points.txt")).read_text()
    for example in ("own-law", "own-test"):
        shutil.copytree(ROOT / "examples" / example, work / example, ignore=shutil.ignore_patterns("__pycache__"))
    assert len((work / "own-test/test_heater.py").read_text().splitlines()) < 10
    (work / "own-law/test_law.py").write_text(OVER_SOCKETS.format(wheel=str(wheel)))

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(wheel)}
        done = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True)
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


def test_the_manual_shows_the_example():
    assert (ROOT / "examples/own-test/test_heater.py").read_text() in (ROOT / "docs/own-tests.md").read_text()
