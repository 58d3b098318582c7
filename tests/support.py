"""Helpers for tests that need no socket."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from controller import load_design
from controller.unit.messages import Mode
from plant_sim import load_scenario
from plant_sim.rig import Rig

ROOT = Path(__file__).parent.parent
CONFIG = ROOT / "config"
CFSTR = CONFIG / "cfstr"
CASES = ROOT / "tests/cases"
# Other people's measurements, which the repository may not hold.
DATA = ROOT.parent / "shared/data"
NO_STATE = ROOT / "tests/no-such-folder"
QUIET = ["events=[]", "sensors.C.noise=0", "sensors.T.noise=0"]


def cfstr(controller=(), plant=()):
    return load_design(CFSTR / "controller.toml", controller), load_scenario(CFSTR / "plant.toml", plant)


def example_scenarios():
    """Each example's scenarios with their controller file and each law that takes their setpoints, as `NAME/FILE`."""
    for path in sorted(CONFIG.glob("*/*.toml")):
        if not path.stem.startswith(("controller", "model")):
            variant = next((it for it in ("-delayed", "-no-delay", "-low-feed") if f"-{path.stem}".endswith(it)), "")
            design = load_design(path.with_stem(f"controller{variant}"))
            asked = [pair for event in load_scenario(path).settings.events for pair in event.setpoint.items()]
            for law in design.settings.laws:
                if all(
                    design.setpoint_range(name, law)[0] <= it <= design.setpoint_range(name, law)[1]
                    for name, it in asked
                ):
                    yield f"{path.parent.name}/controller{variant}", f"{path.parent.name}/{path.stem}", law


def in_auto(design, scenario, laws=None):
    rig = Rig(design, scenario, laws)
    rig.take_control()
    rig.sample()
    assert rig.unit.actual == Mode.Auto
    return rig


def estimates(rig, law="main"):
    return dict(zip(rig.unit.laws[law].structure.estimated, rig.unit.manager.decisions[law].estimates))


def run_for(rig, seconds):
    """What the PLC applied after each sample."""
    applied = []
    for _ in range(round(seconds / rig.unit.design.settings.sample_time)):
        rig.sample()
        applied.append(list(rig.plant.plc.applied))
    return applied


def write_files(folder, model, controller, plant=""):
    """A small plant whose tags need not exist: `controller` and `plant` leave out what every file has."""
    (folder / "model.toml").write_text(model)
    (folder / "controller.toml").write_text(
        'name = "U"\nmodel = "model.toml"\nlaw = "main"\n'
        'plc = { endpoint = "opc.tcp://127.0.0.1:4841", security = "none", handshake = "none" }\n' + controller
    )
    (folder / "plant.toml").write_text('model = "model.toml"\n' + plant)
    return load_design(folder / "controller.toml"), load_scenario(folder / "plant.toml")


def command(program, *arguments, **options):
    module = {"loopwright": "controller", "plant-sim": "plant_sim"}[program]
    return subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)], capture_output=True, text=True, **options
    )


def invoke(program, *arguments, **options):
    """In this process, which saves the imports. Failures of the product are raised."""
    from typer.testing import CliRunner

    import controller.cli
    import plant_sim.cli

    app = controller.cli.app if program == "loopwright" else plant_sim.cli.app
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)


def invoke_json(program, *arguments):
    return json.loads(invoke(program, *arguments, "--json").stdout)


def mostly_slow(cases, *quick):
    """`make test` runs the cases at these places, and `make test-slow` the others."""
    cases = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*case, marks=[] if place in quick else [pytest.mark.slow]) for place, case in enumerate(cases)]
