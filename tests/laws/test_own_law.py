"""A user's own law. Expected values are closed forms, or those of one of our laws that is the same on paper."""

import asyncio
import threading

import numpy as np
import pytest

from controller import Mode, load_design
from controller.service.changes import Changes
from controller.support.errors import BadInput
from controller.support.loading import load_class
from controller.tuning.margins import loop_margins
from controller.unit.messages import Refused
from plant_sim import load_scenario, run_trial
from tests.laws.test_a_new_law import GAIN_OF_TWO, WIRING
from tests.support import CONFIG, ROOT, in_auto, invoke, invoke_json, run_for, write_files

EXAMPLE, HU = ROOT / "examples/own-law", ROOT / "examples/hu-rangaiah"
PID = 'laws.pid = { type = "loops", loops.y = { valve = "u", type = "pid", gain = 0.05, integral_time = "1 s" } }\n'
INTEGRAL = """
import sys, time
import numpy as np
from controller import Law

class Mine(Law):
    gain: float = 0.05

    def step(self, sample):
        if sample.setpoints["y"] == 2:
            FAULT
        return {"u": sample.applied["u"] + self.gain * (sample.setpoints["y"] - sample.measurements["y"])}
"""
FAULTS = {
    "1 / 0": r"it raised ZeroDivisionError: division by zero (mine.py, line 11)",
    "sys.exit()": "it raised SystemExit",
    "return [1.0]": "step returned [1.0], and not a dict",
    "return {'v': 1.0}": "'v', which is no valve",
    "return {'u': np.nan}": "nan for u",
    "return {'u': np.ones(2)}": "no finite number",
    "while True: pass": "over its time_limit of 0.2 s",
    "time.sleep(5)": "over its time_limit of 0.2 s",
}


def files(folder, fault="pass", keys="", more="", source=INTEGRAL):
    (folder / "mine.py").write_text(source.replace("FAULT", fault))
    law = f'laws.main = {{ type = "mine:Mine"{keys} }}\n'
    return write_files(folder, GAIN_OF_TWO, WIRING + PID + law + more, 'scan_time = "1 s"')


def test_it_controls_by_the_signals_names(tmp_path):
    """Each sample leaves 1 − 2·0.1 of the error."""
    rig = in_auto(*files(tmp_path, keys=", gain = 0.1"))
    rig.unit.set_setpoint("y", 1)
    run_for(rig, 10)
    assert rig.plant.outputs[0] == pytest.approx(1 - 0.8**10)


@pytest.mark.parametrize("fault", FAULTS)
def test_whatever_it_does_wrong_the_fallback_takes_over_where_the_valve_stands(tmp_path, fault):
    rig = in_auto(*files(tmp_path, fault, ', time_limit = "0.2 s"', 'fallback_law = "pid"'))
    rig.unit.set_setpoint("y", 2)
    assert run_for(rig, 1) == [[0]] and (rig.unit.law, rig.unit.actual) == ("pid", Mode.Auto)
    assert FAULTS[fault] in rig.unit.reason
    assert run_for(rig, 100)[-1] == pytest.approx([1], abs=1e-3)


def test_an_endless_loop_is_ended_and_the_law_can_be_tried_again(tmp_path):
    others = set(threading.enumerate())
    rig = in_auto(*files(tmp_path, "while True: pass", ', time_limit = "0.2 s"'))
    (thread,) = set(threading.enumerate()) - others
    rig.unit.set_setpoint("y", 2)
    run_for(rig, 5)
    thread.join(10)
    assert rig.unit.actual == Mode.Tracking and not thread.is_alive()
    rig.unit.set_setpoint("y", 1)
    rig.unit.set_target(Mode.Auto)
    assert run_for(rig, 100)[-1] == pytest.approx([0.5], abs=1e-3) and not rig.unit.snapshot().status.law_faults


def test_a_fault_while_it_only_tracks_stops_it_and_leaves_control_alone(tmp_path):
    source = INTEGRAL + "\n    def track(self, sample):\n        self.step(sample)\n"
    rig = in_auto(*files(tmp_path, "raise MemoryError", source=source))
    rig.unit.set_law("pid")
    rig.unit.set_setpoint("y", 2)
    assert run_for(rig, 100)[-1] == pytest.approx([1], abs=1e-3)
    assert "MemoryError" in rig.unit.snapshot().status.law_faults["main"]


@pytest.mark.parametrize("gap", [0, 10])
def test_a_transfer_takes_nothing_from_its_moves(tmp_path, gap):
    """Proportional action, written as moves: when the setpoint is back, so is the valve."""
    source = INTEGRAL.replace("    def step", "    def start(self, sample):\n        self.last = 0\n\n    def step")
    moves = 'old, self.last = self.last, sample.setpoints["y"]; return {"u": sample.applied["u"] + self.last - old}'
    source = source[: source.index("if sample.setpoints")] + moves
    files(tmp_path, source=source)
    design = load_design(tmp_path / "controller.toml", ['transfer_time="20 s"', "supervisor.enabled=false"])
    rig = in_auto(design, load_scenario(tmp_path / "plant.toml"))
    run_for(rig, gap)
    rig.unit.set_setpoint("y", 4)
    assert run_for(rig, 2)[-1] == pytest.approx([4])
    rig.unit.set_setpoint("y", 0)
    assert np.abs(run_for(rig, 30)).max() < 1e-9


@pytest.mark.parametrize("demand", ['1 + sample.applied["u"] * 0', 'sample.applied["u"] + 1 - self.last'])
def test_a_position_and_a_move_are_blended_in_alike(tmp_path, demand):
    source = INTEGRAL[: INTEGRAL.index("    def step")] + (
        "    def start(self, sample):\n        self.last = 0\n"
        f"    def step(self, sample):\n        found, self.last = {demand}, 1\n        return {{'u': found}}\n"
    )
    files(tmp_path, source=source)
    design = load_design(tmp_path / "controller.toml", ['transfer_time="10 s"', "supervisor.enabled=false"])
    valve = np.ravel(run_for(in_auto(design, load_scenario(tmp_path / "plant.toml")), 14))
    assert np.diff(valve[:6]) == pytest.approx(0.1) and valve[-1] == pytest.approx(1)


def test_tune_gives_its_margins_and_check_names_its_error(tmp_path):
    files(tmp_path)
    found = invoke_json("loopwright", "tune", tmp_path / "controller.toml", "--law=main")
    assert found["laws"]["main"]["margins"]["y"]["gain_margin"] == pytest.approx(20, rel=0.01)
    files(tmp_path, source=INTEGRAL.replace("self, sample", "self"))
    checked = invoke("loopwright", "check", tmp_path / "controller.toml", "--offline")
    assert checked.exit_code and "TypeError" in checked.output


def test_each_folders_class_gets_its_own_helper(tmp_path):
    for value in 1, 2:
        (folder := tmp_path / str(value)).mkdir()
        (folder / "helper.py").write_text(f"VALUE = {value}")
        (folder / "same.py").write_text("import helper\nclass Same:\n    value = helper.VALUE")
        assert load_class("same:Same", folder).value == value


def test_its_margins_are_found_and_it_is_retuned_like_any(tmp_path):
    """The loop is 0.1/(z − 1), so it has a gain margin of 20, and is unstable from a gain of 1."""
    design, scenario = files(tmp_path)
    assert loop_margins(design.settings.laws["main"], design.plant)[0].gain_margin == pytest.approx(20, rel=0.01)
    rig = in_auto(design, scenario)
    changes = Changes(rig.unit)
    with pytest.raises(Refused, match="unstable"):
        asyncio.run(changes.retune("main.gain", 1.2))
    asyncio.run(changes.retune("main.gain", 0.25))
    rig.unit.set_setpoint("y", 1)
    run_for(rig, 3)
    assert rig.plant.outputs[0] == pytest.approx(1 - 0.5**3)


@pytest.mark.parametrize(
    ("old", "new", "keys", "words"),
    [
        ("", "", ", gian = 1", r"laws\.main: gian: unknown key; did you mean 'gain'"),
        ("", "", ', gain = "high"', r"laws\.main: gain: found 'high'"),
        (" = 0.05", "", "", r"laws\.main: gain: is missing"),
        ("class Mine", "class Main", "", "mine has no class Mine"),
        ("Mine(Law)", "Mine", "", "subclass of controller.Law"),
        ("import sys, time", "import nowhere", "", r"No module named 'nowhere' \(mine.py, line 2\)"),
        ("class Mine(Law):", "class Mine(Law)", "", r"SyntaxError.*line 6"),
        ("gain: float", "gain: np.ndarray", "", "type cannot be checked"),
    ],
)
def test_a_mistake_in_it_is_named(tmp_path, old, new, keys, words):
    with pytest.raises(BadInput, match=words):
        files(tmp_path, keys=keys, source=INTEGRAL.replace(old, new))


def test_the_manuals_law_is_the_example_and_equals_our_pi():
    assert (EXAMPLE / "my_law.py").read_text() in (ROOT / "docs/own-law.md").read_text()
    ours = (
        'laws.pi={ type = "loops", loops.level = { valve = "feed", type = "pid", gain = 2, integral_time = "20 s" } }'
    )
    design, scenario = load_design(EXAMPLE / "controller.toml", [ours]), load_scenario(EXAMPLE / "plant.toml")
    mine, pi = (run_trial(design, scenario, law).outputs["level"] for law in ("mine", "pi"))
    assert mine == pytest.approx(pi, abs=0.05) and mine[-1] == pytest.approx(55, abs=0.2)
    mine, pi = (loop_margins(design.settings.laws[law], design.plant)[0] for law in ("mine", "pi"))
    assert mine == pytest.approx(pi, rel=0.03)


@pytest.mark.slow
def test_it_goes_through_a_sweeps_workers():
    flags = "--trials=2", "--jobs=2", "--law=mine", "--vary=valves.feed.lag=0.5 s:1 s"
    found = invoke_json("plant-sim", "sweep", EXAMPLE / "controller.toml", EXAMPLE / "plant.toml", *flags)
    assert [trial["stable"] for trial in found["laws"]["mine"]["trials"]] == [True, True]


@pytest.mark.slow
def test_on_its_own_model_hus_law_gives_a_first_order_lag_behind_the_dead_time():
    trial = run_trial(load_design(HU / "controller.toml"), load_scenario(CONFIG / "jacketed/plant.toml"))
    start = trial.outputs["T"][0]
    expected = 393.78 + (start - 393.78) * np.exp(-(trial.times - 36).clip(0) / 30)
    assert trial.outputs["T"] == pytest.approx(expected, abs=0.1)
