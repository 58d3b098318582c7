"""`transform = "log"`. Expected values are from y = nominal·exp(gain·Δu·(1 − e^(−(t − θ)/τ)))."""

import math

import pytest

from controller.model.process import load_model
from controller.model.steady import operating_point
from controller.support.errors import BadInput
from plant_sim.plant import Plant
from plant_sim.trial import run_trial
from tests.support import estimates, in_auto, invoke, run_for, write_files

OUTPUT = 'nominal = 0.5, range = [0, 10], transform = "log"'
CONTROLLER = """sample_time = "2 s"
measurements.y = { node = "s=y", noise = 0.002 }
valves.u = { node = "s=u" }
laws.main.type = "mpc"
"""
PLANT = 'scan_time = "2 s"\nhandshake_timeout = "20 s"\nduration = "600 s"\n'


def model_text(output=OUTPUT, lags='["60 s"]'):
    return f"""inputs.u = {{ nominal = 50, range = [0, 100] }}
outputs.y = {{ {output} }}
paths = [{{ input = "u", output = "y", gain = -0.3, time_constants = {lags}, dead_time = "10 s" }}]
"""


def test_the_simulator_follows_the_closed_form(tmp_path):
    events = 'events = [{ at = "0 s", valves.u.bias = -5 }]'
    _, scenario = write_files(tmp_path, model_text(), CONTROLLER, PLANT + events)
    plant = Plant(scenario)
    plant.run_until(70)
    assert plant.outputs[0] == pytest.approx(0.5 * math.exp(1.5 * (1 - math.exp(-1))), rel=1e-5)


@pytest.mark.parametrize("level", [0.001, 3, 10])
def test_the_steady_state_and_the_gain_are_in_plain_units(tmp_path, level):
    (tmp_path / "model.toml").write_text(model_text())
    point = operating_point(load_model(tmp_path / "model.toml"), {"y": level})
    assert point.values[0] == pytest.approx(50 - math.log(level / 0.5) / 0.3)
    assert f"{-0.3 * level:g}" in invoke("loopwright", "analyze", tmp_path / "model.toml", "--at", f"y={level}").stdout


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("nominal = 0.5", "nominal = 0", "outputs.y: nominal 0 has no logarithm"),
        ("nominal = 0.5", 'value = "u"', "outputs.y: transform is for an output of paths"),
        ("[0, 10]", "[-10, 0]", "outputs.y: nothing in the range"),
    ],
)
def test_what_has_no_logarithm_is_refused(tmp_path, old, new, words):
    (tmp_path / "model.toml").write_text(model_text(OUTPUT.replace(old, new)))
    with pytest.raises(BadInput, match=words):
        load_model(tmp_path / "model.toml")


@pytest.mark.parametrize("setpoint", [0.05, 5])
def test_mpc_changes_grade_tenfold(tmp_path, setpoint):
    events = f'events = [{{ at = "20 s", setpoint.y = {setpoint} }}]'
    trial = run_trial(*write_files(tmp_path, model_text(), CONTROLLER, PLANT + events))
    assert trial.ended_in_auto and trial.outputs["y"][-1] == pytest.approx(setpoint, rel=0.002)
    assert ((trial.outputs["y"] - setpoint) / (setpoint - 0.5)).max() < 0.08  # the overshoot, as a share of the step


@pytest.mark.parametrize("lags", ['["60 s"]', "[]"])
def test_a_load_multiplies_so_its_estimate_holds_at_another_grade(tmp_path, lags):
    events = 'events = [{ at = "0 s", valves.u.bias = -1 }, { at = "600 s", setpoint.y = 3 }]'
    design, scenario = write_files(tmp_path, model_text(lags=lags), CONTROLLER, PLANT + events)
    rig = in_auto(design, scenario)
    run_for(rig, 590)
    load = estimates(rig)["y.Load"]
    run_for(rig, 600)
    assert rig.plant.outputs[0] == pytest.approx(3, rel=0.002)
    assert load > 0 and estimates(rig)["y.Load"] == pytest.approx(load, rel=0.02)
