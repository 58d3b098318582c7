"""A class or an FMU as the process, on the tank of examples/own-plant."""

import asyncio
import contextlib
import json
import math
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from controller import load_design
from controller.support.errors import BadInput, LoopwrightError
from controller.unit.messages import Refused
from plant_sim import load_scenario, run_trial
from plant_sim.plant import Plant
from plant_sim.server import Simulator
from tests.hil.harness import free_endpoint
from tests.support import command, invoke, invoke_json

OWN = ["plant-class.toml", "plant-fmu.toml"]
SHORT = ['duration="20 s"']
NAMES_ONLY = """parameters = { area = 2, outlet = 0.1 }
inputs.inflow = { nominal = 0.1, range = [0, 0.3] }
disturbances.draw = { nominal = 0, range = [0, 0.05] }
outputs.level = { nominal = 1, range = [0, 3] }
"""


def trial_of(tank, plant, assignments=()):
    return run_trial(load_design(tank / "controller.toml"), load_scenario(tank / plant, assignments))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def repack(fmu, change):
    """`change` takes each member's name and bytes, and returns them."""
    with zipfile.ZipFile(fmu) as archive:
        members = [change(name, archive.read(name)) for name in archive.namelist()]
    with zipfile.ZipFile(fmu, "w") as archive:
        for name, data in members:
            archive.writestr(name, data)


def test_equations_a_class_and_an_fmu_give_the_same_trial(tank):
    """CasADi integrates the equations; the other two take Euler's steps."""
    expected, *others = (trial_of(tank, plant) for plant in ("plant.toml", *OWN))
    assert expected.outputs["level"][-1] == pytest.approx(1.4, abs=0.02)
    for trial in others:
        assert trial.ended_in_auto and not trial.notes
        assert trial.outputs["level"] == pytest.approx(expected.outputs["level"], rel=1e-3)
        assert trial.valves["inflow"] == pytest.approx(expected.valves["inflow"], rel=1e-3)
        iae = [it.scores()["measurements"]["level"]["iae"] for it in (trial, expected)]
        assert iae[0] == pytest.approx(iae[1], rel=0.01)


@pytest.mark.parametrize("file", OWN)
def test_a_model_of_names_will_do_and_the_tank_drains_as_torricelli_says(tank, file):
    """With no inflow, √h falls by outlet·t / (2·area)."""
    (tank / "model.toml").write_text(NAMES_ONLY)
    settings = ["events=[]", "start.level=2.25", "operating_point={ inflow = 0, area = 4 }"]
    plant = Plant(load_scenario(tank / file, settings))
    with contextlib.closing(plant.process):
        assert plant.outputs == [2.25]
        plant.run_until(40)
    assert plant.outputs[0] == pytest.approx((1.5 - 0.1 * 40 / 8) ** 2, rel=1e-3)


@pytest.mark.parametrize("file", OWN)
def test_each_trial_begins_afresh(tank, file):
    design, scenario = load_design(tank / "controller.toml"), load_scenario(tank / file, SHORT)
    first, second = (run_trial(design, scenario).outputs["level"] for _ in range(2))
    assert first[-1] > 1.05 and np.array_equal(first, second)


def test_the_models_own_dynamics_and_parameters_are_left_out(tank):
    path = '[[paths]]\ninput = "inflow"\noutput = "level"\ngain = 9\ndead_time = "5 s"\n'
    (tank / "model.toml").write_text(NAMES_ONLY.replace("area = 2", "area = 2, unused = 3") + path)
    plant = Plant(load_scenario(tank / "plant-fmu.toml"))
    with contextlib.closing(plant.process):
        plant.run_until(1)
        assert plant.outputs == pytest.approx([1]) and "unused" not in plant.scenario.model.value_names
        with pytest.raises(Refused, match="fixes area"):
            plant.change("set", "area", "", 3.0)


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("process=tank.py", 'write such as "plant.fmu" or "module:Class"'),
        ("process=none.fmu", "process: none.fmu: cannot be read"),
        ("process_names.level=hh", "no variable 'hh' for the output level; write process_names.level .* mean 'h'"),
        ("process_names.levl=h", "process_names: there is no signal 'levl'"),
        ("process_names.inflow=h", "'h' cannot be set, so it cannot be the input inflow"),
        ("process_names.draw=q_in", "would be set twice"),
        ("operating_point.level=2", "operating_point.level: .* use start"),
        ("start.depth=2", "no variable 'depth'"),
        ("events.1.set.area=3", "events.1.set.area: the FMU fixes this at its start; export it as a tunable"),
    ],
)
def test_a_wrong_key_is_named(tank, setting, said):
    with pytest.raises(BadInput, match=rf"plant-fmu\.toml: .*{said}"):
        load_scenario(tank / "plant-fmu.toml", [setting])


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda name, data: (name.replace("binaries", "other"), data), "this computer is .*; export it for"),
        (lambda name, data: (name, data.replace(b"<CoSimulation", b"<ModelExchange")), "for model exchange only"),
        (lambda name, data: (name, b"" if name.startswith("binaries") else data), "it did not start"),
        (lambda name, data: (name, b""), "it is not an FMU"),
    ],
)
def test_an_fmu_that_cannot_run_here_says_why(tank, change, said):
    repack(tank / "TankFmu.fmu", change)
    with pytest.raises(BadInput, match=rf"plant-fmu\.toml: process: TankFmu\.fmu: .*{said}"):
        load_scenario(tank / "plant-fmu.toml")


def test_without_fmpy_the_extra_is_named(tank, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(BadInput, match=re.escape("pip install 'loopwright[fmu]'")):
        load_scenario(tank / "plant-fmu.toml")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("step(self, values, seconds)", "step(self, values)", r"needs a method step\(self, values, seconds\)"),
        ('values.get("level", 1.0)', 'values["h"]', "KeyError: 'h' .tank.py, line 6.; it is given inflow, draw"),
        ('{"level"', '{"Level"', "start returned no 'level'; .*process_names.level.* mean 'Level'"),
        ('{"level": self.level}', "[self.level]", r"start returned \[1.0\]; return a dict"),
        (": self.level}", ": None}", "returned None for 'level'; return a real number"),
    ],
)
def test_a_wrong_class_is_refused_before_the_trial(tank, old, new, said):
    edit(tank / "tank.py", old, new)
    with pytest.raises(BadInput, match=rf"plant-class\.toml: process: tank:Tank: .*{said}"):
        load_scenario(tank / "plant-class.toml")


@pytest.mark.parametrize(
    ("failure", "said"),
    [
        ("1 / 0", "ZeroDivisionError: division by zero .tank.py, line 11"),
        ("raise SystemExit(3)", "SystemExit: 3"),
        ('return {"level": float("nan")}', "the output 'level' is nan; check"),
        ("return", "step returned None"),
    ],
)
def test_a_failed_step_of_a_class_ends_the_trial_with_a_note(tank, failure, said):
    edit(tank / "tank.py", "        net =", f"        if self.level > 1.02:\n            {failure}\n        net =")
    trial = trial_of(tank, "plant-class.toml", SHORT)
    assert trial.diverged and 10 < trial.notes[-1][0] < 20
    assert re.search(rf"plant-class\.toml: process: tank:Tank: in the step from 1[\d.]+ s: {said}", trial.notes[-1][1])


def test_a_sweep_in_which_the_process_always_fails_says_why(tank):
    edit(tank / "tank.py", "net / values", "net / 0 / values")
    with pytest.raises(LoopwrightError, match=r"every trial failed.*ZeroDivisionError"):
        invoke("plant-sim", "sweep", tank / "controller.toml", tank / "plant-class.toml", "--trials", 2, "--jobs", 1)


@pytest.mark.slow
async def test_a_failed_step_of_an_fmu_ends_the_simulator_with_a_message(tank):
    # Under another name, since PythonFMU imports its source into this process.
    source = (tank / "tank_fmu.py").read_text().replace("return True", "return current_time < 2")
    (tank / "failing_fmu.py").write_text(source)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "failing_fmu.py"], cwd=tank, check=True)
    simulator = Simulator(load_scenario(tank / "plant-fmu.toml", [f"endpoint={free_endpoint()}"]), 100)
    with pytest.raises(LoopwrightError, match=r"TankFmu\.fmu: in the step from 2 s: fmi2DoStep failed.*scan_time"):
        await simulator.run(asyncio.Event())


@pytest.mark.slow
def test_an_fmu_gets_no_call_after_a_fatal_error(tank):
    """PythonFMU reports an exception as fatal, and crashes the process if it is then freed."""
    repack(tank / "TankFmu.fmu", lambda name, data: (name, data.replace(b"return True", b"return 1 / 0")))
    done = command("plant-sim", "trial", "controller.toml", "plant-fmu.toml", cwd=tank)
    assert done.returncode == 0 and "fmi2DoStep failed with status 4 (fatal)" in done.stdout


@pytest.mark.slow
def test_a_sweep_on_workers_varies_a_fixed_parameter_of_an_fmu_as_it_does_the_equations(tank):
    flags = "--vary", "area=0.5:2", "--trials", 2, "--set-plant", 'duration="60 s"'
    alone = invoke_json("plant-sim", "sweep", tank / "controller.toml", tank / "plant.toml", *flags, "--jobs", 1)
    done = command("plant-sim", "sweep", "controller.toml", "plant-fmu.toml", *flags, "--jobs", 2, "--json", cwd=tank)
    expected, found = (
        [it["measurements"]["level"]["iae"] for it in sweep["laws"]["pi"]["trials"]]
        for sweep in (alone, json.loads(done.stdout))
    )
    assert found == pytest.approx(expected, rel=0.01) and not math.isclose(*expected, rel_tol=0.03)


@pytest.mark.slow
def test_an_fmu_of_fmi_3_gives_the_same_trial(tank):
    pytest.importorskip("pythonfmu3")
    source = (tank / "tank_fmu.py").read_text()
    for old, new in ("pythonfmu", "pythonfmu3"), ("Fmi2", "Fmi3"), ("Real", "Float64"):
        source = source.replace(old, new)
    (tank / "tank_fmu3.py").write_text(source)
    subprocess.run([sys.executable, "-m", "pythonfmu3", "build", "-f", "tank_fmu3.py"], cwd=tank, check=True)
    found, expected = (trial_of(tank, plant).outputs["level"] for plant in ("plant-fmu.toml", "plant.toml"))
    assert found == pytest.approx(expected, rel=1e-3)
