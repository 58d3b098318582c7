"""Live tuning, and what a restart brings back."""

import asyncio
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from controller import Unit
from controller.service.changes import Changes
from controller.service.restoring import Restored
from controller.station.persistence import Persistence
from controller.station.store import read_store, write_store
from controller.unit.messages import Mode, Refused, Stored
from tests.support import QUIET, cfstr, in_auto, mostly_slow, run_for

VERSION_1 = """{"version": 1, "changes": {"setpoint.C": {"value": 0.17, "file": null},
    "law": {"value": "pid", "file": "observer"}, "tuning.pid.loops.C.gain": {"value": 40.0, "file": 57.3}}}"""


def restarted(folder, settings=()):
    unit = Unit(cfstr(["law=observer", *settings])[0])
    restored = Restored(unit, folder)
    gain = restored.changes.tuning()["pid.loops.C.gain"].value
    return (unit.setpoints.values[0], unit.law, gain), unit, restored


def test_stored_changes_come_back_in_tracking_unless_the_file_has_changed(tmp_path):
    (tmp_path / "changes.json").write_text(VERSION_1)
    assert restarted(tmp_path)[1].target == Mode.Tracking
    assert restarted(tmp_path)[0] == (0.17, "pid", 40)
    values, _, restored = restarted(tmp_path, ["measurements.C.setpoint=0.16", "laws.pid.loops.C.gain=50"])
    assert values == (0.16, "pid", 50) and restored.dropped == [
        "the setpoint of C (0.17), as the file has changed it to 0.16",
        "the tuning of pid.loops.C.gain (40), as the file has changed it to 50",
    ]
    assert restarted(tmp_path, ["measurements.C.setpoint_range=[0.12, 0.16]"])[0][0] == pytest.approx(0.1531, abs=1e-4)


@pytest.mark.parametrize(
    "text", ["", VERSION_1[:60], VERSION_1.replace("0.17", "NaN"), VERSION_1.replace(": 1,", ": 3,")]
)
def test_a_damaged_store_is_set_aside(tmp_path, text):
    for number in (1, 2):
        (tmp_path / "changes.json").write_text(text)
        restored = restarted(tmp_path)[2]
        restored.folder.release()
        assert "set aside" in restored.problem
        assert (tmp_path / f"changes.damaged-{number}.json").read_text() == text


def test_two_controllers_never_share_a_folder(tmp_path):
    first, second = restarted(tmp_path)[2], restarted(tmp_path)[2]
    assert (first.folder.own, second.folder.own) == (tmp_path, None) and "--state-dir" in second.problem


@pytest.mark.parametrize("failure", ["cannot be written", "does not answer"])
async def test_a_failing_disk_is_reported_and_caught_up_with(greet, tmp_path, monkeypatch, failure):
    mended = threading.Event()

    def failing(folder, changes):
        if not mended.is_set() and failure == "cannot be written":
            raise OSError(28, "No space left on device")
        mended.wait()
        write_store(folder, changes)

    monkeypatch.setattr("controller.station.persistence.write_store", failing)
    monkeypatch.setattr("controller.station.persistence._RETRY_S", 0.05)
    control = SimpleNamespace(greeting=greet()[1], kept={})
    persistence, control.kept = Persistence(control), {"law": Stored("chen", "pid")}
    await persistence.store()
    assert failure in persistence.problem
    mended.set()
    while persistence.problem:
        await asyncio.sleep(0.01)
    assert read_store(tmp_path) == control.kept


@pytest.mark.parametrize(
    ("key", "value"),
    mostly_slow(
        [
            ("observer.estimation_time", 20.0),
            ("observer.loops.C.response_time", 2.0),
            ("two_dof.loops.C.rejection_gain", 5.0),
            ("chen.loops.C.correction", 0.1),
            ("pid.loops.C.gain", 20.0),
        ],
        0,
        2,
    ),
)
async def test_retuning_makes_no_bump_and_has_its_effect(tmp_path, key, value):
    async def valves(retune):
        law = key.partition(".")[0]
        rig = in_auto(*cfstr([f"law={law}"], [*QUIET, "operating_point.activity=0.95", 'scan_time="100 ms"']), [law])
        rest = run_for(rig, 400)[-1]
        if retune:
            await Changes(rig.unit).retune(key, value, insisted=True)
        assert np.abs(np.array(run_for(rig, 30)) - rest).max() < 0.02
        rig.plant.change("set", "Ci", "", 6.35)
        return np.array(run_for(rig, 30))

    assert np.abs(await valves(True) - await valves(False)).max() > 0.01


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("pid.loops.C.gain", -5.0, "wrong way"),
        ("pid.loops.C.integral_time", -2.6, "wrong way"),
        ("pid.loops.C.integral_time", 0.0, "infinite"),
        ("observer.estimation_time", 1e9, "limit"),
    ],
)
async def test_a_bad_tuning_is_refused_and_changes_nothing(tmp_path, key, value, said):
    changes = Changes(unit := Unit(cfstr()[0]))
    laws = dict(unit.laws)
    with pytest.raises(Refused, match=said):
        await changes.retune(key, value, insisted=True)
    assert unit.laws == laws and not changes.kept


@pytest.mark.parametrize(
    "key", ["pid.loops.T.gain", "chen.loops.T.gain", "two_dof.loops.T.rejection_gain", "observer.reserve"]
)
async def test_a_law_that_is_retuned_on_the_move_keeps_its_course(tmp_path, key):
    async def valves(retune):
        law = key.partition(".")[0]
        rig = in_auto(*cfstr([f"law={law}"], [*QUIET, "operating_point.activity=0.95", 'scan_time="100 ms"']), [law])
        run_for(rig, 200)
        rig.unit.set_setpoint("C", 0.16)
        run_for(rig, 1.5)
        if retune:
            changes = Changes(rig.unit)
            await changes.retune(key, changes.tuning()[key].value, insisted=True)
        return np.array(run_for(rig, 25))

    # The valves stand still for the one sample of the change, and that is all the difference.
    untouched = await valves(False)
    assert np.abs(await valves(True) - untouched).max() <= 2 * np.abs(np.diff(untouched, axis=0)).max()


def test_a_law_and_setpoints_that_fit_only_each_other_come_back(tmp_path):
    write_store(tmp_path, {"law": Stored("pid", "observer"), "setpoint.C": Stored(0.19, None)})
    ranges = ["laws.observer.setpoint_range.C=[0.12, 0.17]", "laws.pid.setpoint_range.C=[0.16, 0.2]"]
    assert restarted(tmp_path, ranges)[0][:2] == (0.19, "pid")
