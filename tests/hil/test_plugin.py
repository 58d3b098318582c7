"""The fixture `loopwright` with a pair of its own. A running pair is in test_deployed.py."""

import shutil
import signal
import subprocess
import sys

import psutil
import pytest

from controller import LoopwrightError
from controller.settings.controller import ControllerFile
from controller.settings.files import load
from plant_sim.testing.overrides import Overrides
from tests.hil.harness import Program, free_endpoint
from tests.support import CFSTR, ROOT

EXAMPLE = ROOT / "examples/own-test"


def test_loading_the_plug_in_imports_nothing_else():
    code = "import sys, pytest; old = {*sys.modules}; import plant_sim.testing.plugin; print(*{*sys.modules} - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert sorted(loaded) == ["plant_sim", "plant_sim.testing", "plant_sim.testing.plugin"]


def test_nothing_of_the_site_is_left_in_the_settings(folder, monkeypatch):
    file, plc, station = folder / "controller.toml", free_endpoint(), free_endpoint()
    file.write_text(file.read_text().replace("nsu=urn:plant-sim;s=", "ns=3;s=Site.").replace("[0, 100]", "[4, 20]"))
    monkeypatch.setenv("LOOPWRIGHT__plc__endpoint", f'["{free_endpoint()}", "{free_endpoint()}"]')
    site = ["plc.security=sign", "plc.username=me", "plc.password=hush", "station.http=127.0.0.1:1", "pki=site"]
    site += ["measurements.T.valid_range=[0, 1e9]"]
    assignments = Overrides(file, site, folder / "plant.toml", []).for_controller(plc, station, folder / "own")
    settings = load(ControllerFile, file, "LOOPWRIGHT", assignments)
    assert (settings.plc.endpoints, settings.station.listen_address, settings.station.http) == ([plc], station, None)
    assert settings.pki.parent == settings.station.users.parent == folder / "own" and "hush" not in str(assignments)
    shipped = load(ControllerFile, CFSTR / "controller.toml", "", site[-1:])
    assert (settings.plc.handshake, settings.valves) == (shipped.plc.handshake, shipped.valves)
    assert settings.measurements == shipped.measurements


@pytest.mark.slow
def test_a_process_that_does_not_start_gives_its_own_error(loopwright):
    with pytest.raises(LoopwrightError, match=r"(?s)the simulator has ended with code 2.*did you mean 'seed'"):
        loopwright.start(EXAMPLE / "controller.toml", EXAMPLE / "plant.toml", set_plant=["sead=2"])


@pytest.mark.slow
def test_nothing_outlives_an_interrupted_test(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "test_heater.py").write_text(
        "import signal\n"
        "def test_it(loopwright):\n"
        "    signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a job in the background ignores it
        "    pair = loopwright.start(mode='tracking')\n"
        "    print('under way', flush=True)\n"
        "    pair.run_for('1 h')\n"
    )
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with Program(sys.executable, "-m", "pytest", "-s", cwd=tmp_path) as run:
        children = psutil.Process(run.wait_for("under way").process.pid).children(recursive=True)
        run.process.send_signal(signal.SIGINT)
        run.process.wait(60)
        left = [it for it in psutil.wait_procs(children, 30)[1] if it.status() != psutil.STATUS_ZOMBIE]
        assert len(children) >= 3 and not left
    assert not list(tmp_path.glob("loopwright-test-*"))
