"""The files in `v2` were written by the second release, 3d773fa.

They come from `init cfstr`, with `critical = false` added to C and Q, `user add`, and two short runs. In the first an
engineer made six changes. Then the supervisor stopped `pid`, in a trial with a late analyser. In the second, C and Q
were taken out of service. The CSV files are that release's own `export` of the history.
"""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from controller import Mode, Unit, load_design
from controller.plc.link.identity import Identity, TagMemory
from controller.service.restoring import Restored
from controller.station.history.database import Reader, Writer
from controller.station.users import Users
from plant_sim import load_scenario, run_trial
from tests.support import invoke, invoke_json


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(Path(__file__).parent / "v2", tmp_path / "unit")


def restarted(folder, *assignments):
    unit = Unit(load_design(folder / "controller.toml", assignments))
    return unit, Restored(unit, folder)


@pytest.mark.parametrize("law", ["mpc", "observer", "two_dof", "chen", "pid"])
def test_the_model_controller_and_plant_run(released, law):
    scenario = load_scenario(released / "plant.toml", ['duration="60 s"'])
    trial = run_trial(load_design(released / "controller.toml"), scenario, law)
    assert trial.ended_in_auto and not trial.notes
    assert trial.outputs["C"][-1] == pytest.approx(0.16841, abs=1e-3)


def test_every_stored_change_comes_back_and_the_stopped_law_stays_stopped(released):
    stored = json.loads((released / "changes.json").read_text())["changes"]
    unit, restored = restarted(released)
    changes = restored.changes
    assert not restored.problem and not restored.dropped
    assert {key: {"value": it.value, "file": it.file} for key, it in changes.kept.items()} == stored
    snapshot, tuning = unit.snapshot(), changes.tuning()
    assert snapshot.setpoints[0] == 0.16
    assert (snapshot.status.limits["T"], snapshot.status.limits["Qc"]) == ((430, 468), (0.02, 20))
    assert set(snapshot.status.out_of_service) == {"C", "Q"}
    assert (tuning["calm.loops.T.gain"].value, tuning["pid.loops.C.gain"].value) == (-2, 60)
    assert (unit.law, unit.fell_back, unit.actual) == ("calm", True, Mode.Tracking)
    assert "law pid was stopped: C keeps oscillating" in unit.reason


def test_the_stopped_law_may_run_again_once_its_table_has_changed(released):
    unit, _ = restarted(released, "laws.pid.loops.T.gain=-5")
    assert (unit.law, unit.fell_back) == ("pid", False)


def test_the_users_can_log_in(released):
    users = Users(released / "users.toml", "none")
    assert users.role(users.log_in("shift", "correct horse battery")) == "engineer"
    assert users.role(users.log_in("night", "a staple of the night")) == "viewer"
    assert users.log_in("night", "correct horse battery") is None


def test_every_tag_is_remembered(released):
    ((endpoint, tags),) = json.loads((released / "tags.json").read_text())["servers"].items()
    memory = TagMemory()
    memory.read_from(released)
    assert not memory.differences(endpoint, {key: Identity(**it) for key, it in tags.items()})
    swapped = {key: Identity(**it | {"path": ["Another"]}) for key, it in tags.items()}
    assert len(memory.differences(endpoint, swapped)) == len(tags) == 10


def test_the_history_is_exported_as_the_release_did(released, tmp_path):
    for flags, expected in (
        ([], gzip.decompress((released / "samples.csv.gz").read_bytes())),
        (["--events"], (released / "events.csv").read_bytes()),
    ):
        output = tmp_path / "export.csv"
        invoke("loopwright", "export", released / "controller.toml", "--state-dir", released, "-o", output, *flags)
        assert output.read_bytes().splitlines() == expected.splitlines()


def test_the_history_is_whole_after_a_new_series_has_joined(released):
    def everything(names=None):
        with Reader(released) as reader:
            names = names or list(reader.series)
            return names, list(reader.samples_as_recorded(names, 0, 2**33)), list(reader.events(0, 2**33))

    names, samples, events = before = everything()
    Writer(released, ["C.PV", "New.PV"]).close()
    assert everything(names) == before and (len(names), len(samples), len(events)) == (34, 105, 21)


def test_a_report_understands_the_events(released):
    """From 19.03 s to 19.94 s past the minute, by `events.csv`, Q was out of service."""
    found = invoke_json("loopwright", "report", released / "controller.toml", "--state-dir", released)
    assert found["left_auto"] == [{"reason": "the controller was stopped", "count": 1}]
    assert found["seconds"]["auto"] == pytest.approx(19.944 - 18.824, abs=0.01)
    assert found["valves"]["Q"]["seconds"]["out_of_service"] == pytest.approx(19.944 - 19.026, abs=0.25)
