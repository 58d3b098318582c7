import tomllib

import numpy as np
import pytest

from controller import load_design
from controller.support.errors import BadInput
from controller.tuning.families import KINDS
from controller.tuning.search import assess, tune
from plant_sim import load_scenario, run_trial
from tests.support import invoke, invoke_json, write_files

SPARE_VALVE = """
inputs.u = { nominal = 0, range = [-50, 50] }
inputs.w = { nominal = 0, range = [-50, 50] }
outputs.y = { nominal = 0, range = [-50, 50] }
paths = [
  { input = "u", output = "y", gain = 2, time_constants = ["20 s"], dead_time = "6 s" },
  { input = "w", output = "y", gain = 1, time_constants = ["10 s"], dead_time = "2 s" },
]
"""
LEVEL = """
inputs.u = { nominal = 1, range = [0, 2] }
states.level = { rate = "(1 - u) / 100", nominal = 2 }
outputs.y = { value = "level", range = [0, 4], controlled = false }
"""
HEAD = 'sample_time = "1 s"\nsupervisor.enabled = false\nmeasurements.y.node = "i=1"\nvalves.u.node = "i=2"\n'
LAW = 'laws.main.type = "mpc"\n'
PLANT = 'scan_time = "0.5 s"\nduration = "800 s"\nevents = [{ at = "1 s", valves.u.bias = 0.1 }]\n'


@pytest.fixture
def design(tmp_path):
    return write_files(tmp_path, SPARE_VALVE, HEAD + 'valves.w.node = "i=3"\n' + LAW, PLANT)[0]


def test_loading_a_bare_law_searches_for_nothing(design, monkeypatch):
    monkeypatch.setattr("controller.unit.design.filled", lambda *_: pytest.fail("it searched"))
    assert load_design(design.path).settings.laws["main"].speed == 1


def test_it_prints_what_the_law_chose_and_writes_the_files_own_keys_back(design):
    own = {"type": "mpc", "speed": 0.15, "minimise": "w", "weights": {"u": 2}}
    design.path.write_text(
        design.path.read_text() + 'laws.main.speed = 0.15\nlaws.main.minimise = "w"\nlaws.main.weights.u = 2\n'
    )
    law = load_design(design.path).build_law("main")
    found = invoke_json("loopwright", "tune", design.path, "--law", "mpc")["laws"]["mpc"]
    assert found["settings"] == own and 1 < found["margins"]["y"]["peak_sensitivity"] <= 1.8
    assert (found["closed_loop_times"], found["horizon"]) == ({"y": law.sizing.times[0]}, law.planner.blocking.ends[-1])
    text = invoke("loopwright", "tune", design.path, "--law", "mpc", "--write").stdout
    assert f"# Horizon {found['horizon']:g} s" in text and "# y: peak sensitivity" in text
    assert tomllib.loads(design.path.read_text())["laws"] == {"main": own, "mpc": own}


@pytest.mark.slow
def test_a_higher_speed_works_the_valves_harder_and_keeps_the_margins(design):
    noisy = load_design(design.path, ["measurements.y.noise=1"])
    usual, hasty = (tune("mpc", noisy.plant, robustness) for robustness in (1, 0.25))
    assert (usual.table["speed"], hasty.table["speed"]) == (1, 4)
    assert hasty.noise[1].scatter > 1.5 * usual.noise[1].scatter and max(usual.peak, hasty.peak) < 1.85


def test_with_a_spare_valve_the_trial_goes_unstable_at_the_stated_gain_margin(design):
    margin = assess({"type": "mpc"}, design.plant).margins[0].gain_margin
    folder = design.path.parent

    def grows(share):
        stronger = SPARE_VALVE.replace("gain = 2,", f"gain = {2 * share * margin},")
        (folder / "true.toml").write_text(stronger.replace("gain = 1,", f"gain = {share * margin},"))
        y = run_trial(design, load_scenario(folder / "plant.toml", ['model="true.toml"'])).outputs["y"]
        return np.ptp(y[-200:]) > np.ptp(y[:40])

    assert (grows(0.9), grows(1.1)) == (False, True)


def test_a_wrong_cost_is_refused_although_the_margins_leave_it_out(design):
    with pytest.raises(BadInput, match="minimise"):
        tune("mpc", design.plant, 1, {"minimise": "steam"})


def test_with_limits_alone_the_other_kinds_are_refused(tmp_path):
    limits = "measurements.y.low_limit = 1\nmeasurements.y.high_limit = 3\n"
    found = invoke_json("loopwright", "tune", write_files(tmp_path, LEVEL, HEAD + limits + LAW, PLANT)[0].path)
    assert list(found["laws"]) == ["mpc"] and set(found["refused"]) == set(KINDS) - {"mpc"}
    assert all("no controlled output" in why for why in found["refused"].values())
