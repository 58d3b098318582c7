"""The files in `v1` were written by release 0.1.0, by `init`, `user add` and a short run with three changes."""

import shutil
from pathlib import Path

import pytest

from controller import Unit, load_design
from controller.service.restoring import Restored
from controller.station.history.database import Reader, Writer
from controller.station.users import Users
from plant_sim import load_scenario, run_trial


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(Path(__file__).parent / "v1", tmp_path / "unit")


def test_the_model_controller_and_plant_run(released):
    scenario = load_scenario(released / "plant.toml", ['duration="60 s"'])
    trial = run_trial(load_design(released / "controller.toml"), scenario)
    assert trial.ended_in_auto and trial.outputs["C"][-1] == pytest.approx(0.16841, abs=1e-3)


def test_the_stored_changes_come_back(released):
    unit = Unit(load_design(released / "controller.toml"))
    changes = Restored(unit, released).changes
    assert (unit.setpoints.values[0], unit.law, changes.tuning()["pid.loops.C.gain"].value) == (0.16, "pid", 40)


def test_the_user_can_log_in(released):
    users = Users(released / "users.toml", "none")
    assert users.role(users.log_in("shift", "correct horse battery")) == "engineer"


def test_the_history_is_whole_after_a_new_series_has_joined(released):
    Writer(released, ["C.PV", "New.PV"]).close()
    with Reader(released) as reader:
        samples, events = list(reader.samples(["T.PV"], 0, 2**32)), list(reader.events(0, 2**32))
    assert [value for _, value in samples] == pytest.approx([460.9] * 32, abs=2)
    assert len(events) == 9 and [it.new for it in events if it.kind == "change"] == ["0.16", "pid", "40.0"]
