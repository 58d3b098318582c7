"""A wrong model is named and calms `mpc`; a right one, and a load, raise nothing."""

import re

import numpy as np
import pytest

from controller import load_design
from controller.diagnostics.caution import MOST, Caution
from plant_sim import load_scenario, run_trial
from tests.support import CASES, CFSTR, invoke_json, mostly_slow, write_files

MODEL = """
inputs.u = {{ nominal = 50, range = [0, 100] }}
outputs.y = {{ nominal = 50, range = [0, 100] }}
paths = [{{ input = "u", output = "y", gain = {gain}, time_constants = ["30 s"], dead_time = "{late} s" }}]
"""
CONTROLLER = """
sample_time = "1 s"
measurements.y = { node = "s=y", noise = 0.05 }
valves.u = { node = "s=u", readback = "s=a" }
laws.main.type = "mpc"
"""
STEPS = '{ at = "100 s", setpoint.y = 58 }', '{ at = "700 s", setpoint.y = 50 }'


def trial_of(folder, *events, gain=1.0, late=6, duration=1300):
    plant = f'scan_time = "1 s"\nduration = "{duration} s"\nplc.handshake = false\nsensors.y.noise = 0.05\n'
    design, _ = write_files(folder, MODEL.format(gain=1, late=6), CONTROLLER, f"{plant}events = [{', '.join(events)}]")
    (folder / "true.toml").write_text(MODEL.format(gain=gain, late=late))
    return run_trial(design, load_scenario(folder / "plant.toml", ["model=true.toml"]))


def case(folder, plant="plant.toml", *settings):
    folder = CASES / folder
    return run_trial(load_design(folder / "controller.toml", settings), load_scenario(folder / plant))


def said(trial, words):
    return [remark for remark in trial.remarks if words in remark]


@pytest.mark.parametrize("gain", [0.5, 2])
def test_two_steps_name_a_wrong_gain_with_an_interval_that_holds_it(tmp_path, gain):
    trial = trial_of(tmp_path, *STEPS, gain=gain)
    (remark,) = said(trial, "u moves y about")
    low, high = map(float, re.search(r"between (\S+) and (\S+) times", remark).groups())
    assert trial.ended_in_auto and low < gain < high and not low <= 1 <= high
    assert bool(said(trial, "calmed itself")) == (gain > 1)  # a sluggish plant is in no danger of swinging


def test_one_step_is_no_proof(tmp_path):
    assert not said(trial_of(tmp_path, STEPS[0], gain=0.5), "model")


@pytest.mark.parametrize("load_at", mostly_slow([400, 100, 110, 140, 690], 0, 1))
def test_a_load_is_not_taken_for_a_wrong_model(tmp_path, load_at):
    trial = trial_of(tmp_path, *STEPS, f'{{ at = "{load_at} s", valves.u.bias = 6 }}')
    assert trial.ended_in_auto and not said(trial, "model")


@pytest.mark.parametrize(("gain", "words"), [(-1, "valve u moves y the wrong way"), (1e-6, "valve u has no effect")])
def test_a_step_shows_a_reversed_or_dead_valve_and_the_valve_goes_back(tmp_path, gain, words):
    trial = trial_of(tmp_path, STEPS[0], gain=gain, duration=400)
    assert words in trial.notes[0][1] and trial.valves["u"][-1] == pytest.approx(50, abs=0.5)
    assert trial.notes[0][0] < 100 + 6 + 2 * 30  # before the plant would have settled


def test_a_reversed_valve_is_named_with_no_setpoint_step(tmp_path):
    trial = trial_of(tmp_path, '{ at = "100 s", valves.u.bias = 2 }', gain=-1, duration=400)
    (at, words), hands_off = trial.notes[0], 2
    assert "valve u moves y the wrong way" in words
    assert np.abs(trial.outputs["y"][trial.times <= at] - 50).max() < 2 * hands_off + 5


@pytest.mark.parametrize("load", mostly_slow([-8, -16, -30, -60], 1))
@pytest.mark.parametrize("load_at", mostly_slow([100, 96, 104], 0))
def test_a_load_that_comes_with_a_step_and_opposes_it_is_no_reversed_valve(tmp_path, load, load_at):
    trial = trial_of(tmp_path, STEPS[0], f'{{ at = "{load_at} s", valves.u.bias = {load} }}', duration=600)
    assert trial.ended_in_auto and not trial.notes


def pair_of(cross):
    """Its determinant is 1 − cross²."""
    paths = [
        f'{{ input = "{u}", output = "{y}", gain = {gain}, time_constants = ["{lag} s"], dead_time = "6 s" }}'
        for u, y, gain, lag in (("u", "y", 1, 40), ("v", "y", cross, 44), ("u", "z", cross, 33), ("v", "z", 1, 30))
    ]
    signals = [
        f"{it} = {{ nominal = 50, range = [0, 100] }}" for it in ("inputs.u", "inputs.v", "outputs.y", "outputs.z")
    ]
    return "\n".join([*signals, f"paths = [{', '.join(paths)}]"])


@pytest.mark.parametrize(("cross", "is_stopped"), [(1.15, True), (0.75, False)])
def test_a_law_whose_model_has_the_wrong_determinant_is_stopped_and_its_moves_undone(tmp_path, cross, is_stopped):
    controller = f'{CONTROLLER}measurements.z = {{ node = "s=z", noise = 0.05 }}\nvalves.v.node = "s=v"\n'
    plant = (
        'scan_time = "1 s"\nduration = "1500 s"\nplc.handshake = false\nsensors = { y.noise = 0.05, z.noise = 0.05 }\n'
    )
    design, _ = write_files(
        tmp_path, pair_of(0.85), controller, f'{plant}events = [{{ at = "100 s", setpoint.y = 51 }}]'
    )
    (tmp_path / "true.toml").write_text(pair_of(cross))
    trial = run_trial(design, load_scenario(tmp_path / "plant.toml", ["model=true.toml"]))
    assert ["further off than hands off" in words for _, words in trial.notes] == [True] * is_stopped
    assert trial.outputs["y"][-1] == pytest.approx(50 if is_stopped else 51, abs=0.3)


@pytest.mark.slow
def test_the_sweeps_worst_valves_do_not_stop_the_law():
    files, settings = (CFSTR / "controller.toml", CFSTR / "typical-valves.toml"), ('scan_time="100 ms"', "seed=154")
    flags = "--trials=1", "--law=mpc", *(f"--set-plant={it}" for it in settings)
    (trial,) = invoke_json("plant-sim", "sweep", *files, *flags)["laws"]["mpc"]["trials"]
    assert trial["seed"] == 154 and trial["stable"] and not trial["stopped"]


@pytest.mark.slow
def test_the_columns_status_blames_no_limit_that_it_has_not_reached():
    trial = case("column", "loads.toml")
    assert trial.extremes["top"][1] < 4 and said(trial, "out of reach, if the model is right")
    assert not said(trial, "limit")


def test_mpc_calms_a_swing_and_stays_in_auto(tmp_path):
    trial = trial_of(tmp_path, STEPS[0], gain=2.2, late=11)
    assert trial.ended_in_auto and said(trial, "calmed itself, as y was oscillating")
    assert np.abs(trial.outputs["y"][-200:] - 58).max() < 0.5


def test_caution_eases_after_a_quiet_time_and_waits_twice_as_long_after_a_relapse():
    caution = Caution()

    def level_at(now):
        caution.review(now, "")
        return caution.level

    caution.note_swing("y swings", 0, period=10, growing=False)
    assert [level_at(1), level_at(300), level_at(301)] == [1, 1, 0] and not caution.why
    caution.note_swing("y swings", 400, period=10, growing=False)
    assert [level_at(1000), level_at(1001)] == [1, 0]
    caution.note_swing("y swings", 2000, period=10, growing=True)
    assert level_at(2001) == MOST


def test_a_stuck_valve_that_rests_at_a_limit_is_named():
    assert "valve u1 has no effect" in case("trials/stuck-unseen").notes[0][1]


def test_a_reversed_valve_is_stopped_before_its_level_runs_out():
    trial = case("trials/reversed-level")
    assert "the wrong way" in trial.notes[0][1]
    assert trial.outputs["y"][trial.times <= trial.notes[0][0]].min() > 0


def test_a_load_too_large_for_the_valves_blames_none():
    trial = case("trials/healthy-blamed")
    assert trial.ended_in_auto and not trial.notes


@pytest.mark.slow
def test_the_heater_stays_in_auto_through_its_drift_and_names_the_model():
    trial = case("heater", "drift.toml")
    assert trial.ended_in_auto and said(trial, "fuel moves Tout about twice as much as the model says")
    assert not said(trial, "Tout is noisier")


def test_a_stuck_valve_leaves_service_where_it_stands_so_that_its_release_does_no_harm():
    trial = case("heater", "stuck-fuel.toml", "valves.fuel.position=s=p", "valves.fuel.critical=false")
    assert trial.ended_in_auto and said(trial, "valve fuel is stuck") and trial.extremes["O2"][0] > 1.5


def test_a_stuck_valve_is_named_beside_paths_whose_long_dead_times_are_off():
    assert "valve u1 has no effect" in case("trials/stuck-beside-late-paths").notes[0][1]


@pytest.mark.slow
def test_loads_at_every_step_do_not_pass_for_a_wrong_gain_of_a_weak_path():
    assert not said(case("trials/loads-beside-weak-paths"), "the model says")
