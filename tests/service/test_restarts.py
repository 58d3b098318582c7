"""What was stored binds: no restart moves a valve against it, and what cannot be restored is named."""

import json
import shutil

import pytest

from controller import Mode, Unit
from controller.service.restoring import Restored
from controller.station.store import read_store, salvage_store
from controller.support.reasons import Why
from tests.service.desk import Desk, at_once_on_disk  # noqa: F401
from tests.support import CFSTR, invoke
from tests.unit.pair import Site, design

pytestmark = pytest.mark.usefixtures("at_once_on_disk")
AUTO, SPARE = "start_mode=auto", "valves.heat.critical=false"
PRESET = ['plc.fallback.feed={ kind = "preset", value = 60 }']
HIGHER = "measurements.L.setpoint=70"  # the feed's gain is 1, so Auto takes it from 50 to 70


class Plant(Site):
    def __init__(self, folder, *settings, plant=()):
        super().__init__(*settings, plant=plant)
        self.desk = Desk(folder)
        self.say = self.desk.say
        self.restart(*settings)

    def restart(self, *settings, **found):
        """The valves during the minute that follows."""
        self.units[0] = self.desk.start(*settings, **found)
        return self.run(60)

    @property
    def status(self):
        return self.unit.snapshot().status


@pytest.mark.parametrize("finding", ["read-only", "locked", "stops.json"])
def test_what_can_be_read_binds_and_auto_waits_for_an_operator(tmp_path, finding):
    site = Plant(tmp_path, SPARE)
    for word in (("setpoint", "L", 70.0), ("high_limit", "feed", 52.0), ("in_service", "heat", False)):
        site.say(*word)
    assert site.restart(AUTO, SPARE, finding=finding)[-1] == [50, 50]
    assert site.status.handed_back and "last word is not known" in site.status.reason and site.desk.alarmed
    assert site.status.next_step == "Check the setpoints, limits and what is in service, then select Auto"
    site.say("mode", "", Mode.Auto)
    assert site.run(100)[-1] == [52, 50]


def test_the_doubt_outlasts_further_restarts_until_an_operator_has_had_auto(tmp_path):
    site = Plant(tmp_path, HIGHER)
    site.restart(AUTO, HIGHER, finding="changes.json")
    assert site.restart(AUTO, HIGHER)[-1] == [50, 50] and "changes.json was damaged" in site.status.reason
    site.say("mode", "", Mode.Auto)
    site.run(10)
    site.restart(AUTO, HIGHER)
    assert (site.unit.actual, site.status.reason, site.status.handed_back) == (Mode.Auto, "", False)


@pytest.mark.parametrize(("spoke", "mode"), [(True, Mode.Tracking), (False, Mode.Auto)])
def test_a_word_that_a_lock_kept_off_the_disk_is_missed_at_the_next_start(tmp_path, spoke, mode):
    site = Plant(tmp_path)
    site.restart(finding="locked")
    if spoke:
        site.say("high_limit", "feed", 52.0)
    site.restart(AUTO)
    assert site.unit.actual == mode
    site.say("mode", "", Mode.Auto)
    site.run(10)
    site.restart(AUTO)
    assert site.unit.actual == Mode.Auto


def test_manual_binds_when_the_changes_are_deleted(tmp_path):
    site = Plant(tmp_path)
    site.say("mode", "", Mode.Manual)
    site.say("manual", "feed", 20.0)
    site.run(10)
    (tmp_path / "changes.json").unlink()
    for _ in range(2):
        assert site.restart(AUTO)[-1][0] == 20


def test_auto_waits_under_a_new_law_that_would_not_keep_an_operators_limit(tmp_path):
    site = Plant(tmp_path, AUTO, 'laws.mpc.type="mpc"', "law=mpc")
    site.say("high_limit", "L", 55.0)
    site.say("setpoint", "L", 70.0)
    site.run(200)
    assert site.restart(AUTO)[-1][0] == pytest.approx(55, abs=0.5)
    assert "law pi does not enforce the operators' limit on L" in site.status.reason
    site.say("mode", "", Mode.Auto)
    site.run(10)
    site.restart(AUTO)
    assert site.unit.actual == Mode.Auto


def test_an_operators_limit_outlasts_a_file_that_had_the_same_for_a_while(tmp_path):
    site = Plant(tmp_path)
    site.say("high_limit", "feed", 52.0)
    for limits in ("[0, 52]", "[0, 52]", "[0, 100]"):
        assert site.restart(AUTO, HIGHER, f"valves.feed.limits={limits}")[-1][0] == 52


def test_start_mode_does_not_take_valves_that_the_other_controller_lets_go():
    site = Site(AUTO, second=("standby=true",))
    site.run(20)
    site.units[0] = None
    site.run(20)
    site.units[1].set_target(Mode.Manual)
    site.units[1].set_manual("feed", 20)
    site.units[0] = Unit(design(AUTO))
    site.run(5)
    site.units[1].fault(Why.SHUT_DOWN())
    site.units[1] = None
    assert site.run(60)[-1][0] == 20


def test_a_folder_that_could_never_be_made_holds_no_word(tmp_path):
    (tmp_path / "file").touch()
    restored = Restored(unit := Unit(design(AUTO)), tmp_path / "file/state")
    assert unit.target == Mode.Auto and "--state-dir" in restored.problem


def test_every_whole_entry_of_a_file_that_is_cut_short_is_read(tmp_path):
    site = Plant(tmp_path, SPARE)
    for word in (("in_service", "heat", False), ("high_limit", "feed", 52.0), ("setpoint", "L", 55.5)):
        site.say(*word)
    whole, text = read_store(tmp_path), (tmp_path / "changes.json").read_text()
    for length in range(len(text)):
        (tmp_path / "changes.json").write_text(text[:length])
        assert salvage_store(tmp_path) == dict(list(whole.items())[: text[:length].count("}")])


@pytest.mark.parametrize(
    ("limits", "highest", "dropped"),
    [("[0, 90]", 52, False), ("[0, 100]", 52, False), ("[0, 51]", 51, True)],
)
def test_of_the_operators_limit_and_the_files_new_one_the_tighter_holds(tmp_path, limits, highest, dropped):
    site = Plant(tmp_path, "valves.feed.limits=[0, 95]")
    site.say("high_limit", "feed", 52.0)
    for first in (True, False):
        assert max(feed for feed, _ in site.restart(AUTO, HIGHER, f"valves.feed.limits={limits}")) == highest
        assert bool(site.desk.restored.dropped) == (dropped and first)


def other_unit(folder):
    model = design().settings.model.read_text().replace("outputs.L = {", 'outputs.L = { unit = "m",')
    (folder / "other.toml").write_text(model)
    return f"model={folder / 'other.toml'}"


@pytest.mark.parametrize(
    ("word", "edit", "said"),
    [
        (("setpoint", "L", 60.0), other_unit, "meant for L in no unit, and the file now has L in m"),
        (("high_limit", "L", 60.0), other_unit, "the high limit of L (60)"),
        (("high_limit", "feed", 52.0), "valves.feed.raw_range=[0, 200]", "now has feed in no unit, as 0.5 × its tag"),
        (("low_limit", "feed", 48.0), "valves.feed.limits=[0, 47]", "must be from 0 to 47"),
        (("setpoint", "L", 60.0), "measurements.L.setpoint_range=[40, 55]", "must be from 40 to 55"),
        (("in_service", "heat", False), "valves.heat.critical=true", "the out-of-service mark of heat"),
    ],
)
def test_a_word_that_no_longer_fits_is_named_and_auto_waits(tmp_path, word, edit, said):
    site, edit = Plant(tmp_path / "state", SPARE), edit(tmp_path) if callable(edit) else edit
    site.say(*word)
    assert site.restart(AUTO, SPARE, edit, "measurements.T.setpoint=60")[-1] == [50, 50]
    assert said in "".join(site.desk.restored.dropped) and not site.desk.restored.changes.kept
    assert site.status.handed_back and "no longer applies" in site.status.reason


@pytest.mark.parametrize(
    ("edit", "gains"),
    [
        ("valves.feed.raw_range=[0, 100]", (1.5, 3)),  # the same scaling as none
        ("valves.feed.raw_range=[0, 200]", (1, 3)),
        (other_unit, (1, 3)),
    ],
)
def test_tuning_is_dropped_with_the_units_of_its_own_loop_alone(tmp_path, edit, gains):
    site, edit = Plant(tmp_path / "state"), edit(tmp_path) if callable(edit) else edit
    for loop, gain in (("L", 1.5), ("T", 3.0)):
        site.desk.restored.changes.retune_unchecked(f"pi.loops.{loop}.gain", gain)
    site.say("law", "", "pi")
    site.restart(AUTO, edit)
    tuning = site.desk.restored.changes.tuning()
    assert (tuning["pi.loops.L.gain"].value, tuning["pi.loops.T.gain"].value) == gains
    assert site.unit.actual == Mode.Auto and len(site.desk.restored.dropped) == (gains[0] == 1)


def test_a_value_that_is_put_back_follows_the_file_again(tmp_path):
    site = Plant(tmp_path, SPARE)
    for word in (("setpoint", "L", 60.0), ("in_service", "heat", False), ("setpoint", "L", 50.0)):
        site.say(*word)
    site.say("in_service", "heat", True)
    assert read_store(tmp_path) == {}


@pytest.mark.parametrize(("plant", "mode", "feed"), [((), Mode.Manual, 20), (PRESET, Mode.Tracking, 60)])
@pytest.mark.parametrize("before", [(), (AUTO,)])
def test_start_mode_does_not_undo_manual(tmp_path, before, plant, mode, feed):
    site = Plant(tmp_path, *before, plant=plant)
    site.say("mode", "", Mode.Manual)
    site.say("manual", "feed", 20.0)
    site.run(10)
    for _ in range(2):
        assert site.restart(AUTO)[-1][0] == feed
        assert (site.unit.actual, site.unit.target, site.status.handed_back) == (mode, mode, mode == Mode.Tracking)


def test_manual_is_not_resumed_with_a_value_that_the_file_now_forbids(tmp_path):
    site = Plant(tmp_path)
    site.say("mode", "", Mode.Manual)
    site.say("manual", "feed", 95.0)
    site.run(10)
    assert site.restart(AUTO, "valves.feed.limits=[0, 60]")[-1][0] == 95 and site.status.handed_back


def test_a_wish_for_auto_that_lapsed_in_manual_does_not_spring_at_a_restart(tmp_path):
    site = Plant(tmp_path, AUTO)
    site.say("mode", "", Mode.Manual)
    site.say("manual", "feed", 20.0)
    site.fail("T")
    site.run(10)
    site.say("mode", "", Mode.Auto)
    site.run(40)
    site.fail("T", "none")
    assert site.restart(AUTO)[-1][0] == 20 and site.unit.actual == Mode.Manual


@pytest.mark.parametrize(
    ("before", "now", "after"),
    [("auto", "auto", Mode.Tracking), ("auto", "manual", Mode.Tracking), ("tracking", "auto", Mode.Auto)],
)
def test_tracking_stands_unless_start_mode_has_been_raised(tmp_path, before, now, after):
    site = Plant(tmp_path, f"start_mode={before}")
    site.say("mode", "", Mode.Tracking)
    site.restart(f"start_mode={now}")
    assert (site.unit.actual, site.status.handed_back) == (after, False)


@pytest.mark.parametrize("orderly", [False, True])
@pytest.mark.parametrize("start_mode", ["tracking", "manual", "auto"])
def test_a_restart_out_of_auto_stands_as_an_alarm_until_an_operator_acts(tmp_path, start_mode, orderly):
    site = Plant(tmp_path, AUTO)
    if orderly:
        site.unit.fault(Why.SHUT_DOWN())
    site.permit(start_mode != "auto")
    for _ in range(2):
        site.restart(f"start_mode={start_mode}")
        assert site.status.handed_back and site.status.next_step.endswith(", then select Auto")
        assert ("restarted while in Auto" in site.status.reason) == (start_mode != "auto")
    site.say("mode", "", Mode.Tracking)
    site.restart(f"start_mode={start_mode}")
    assert not site.status.handed_back


def test_a_hand_back_keeps_its_reason_through_a_restart(tmp_path):
    site = Plant(tmp_path, AUTO)
    site.blip()
    site.restart()
    assert site.status.handed_back and site.status.reason == "before the restart, the link is down"


@pytest.mark.parametrize(
    ("gain", "code", "said"), [(40.0, 0, "ok: law pid"), (400.0, 1, "problem: law pid is unstable")]
)
def test_check_judges_the_tuning_in_force_and_writes_nothing(tmp_path, gain, code, said):
    state = shutil.copytree(CFSTR, tmp_path / "unit") / "state/controller"
    state.mkdir(parents=True)
    changes = {"tuning.pid.loops.C.gain": {"value": gain, "file": 57.3}, "setpoint.X": {"value": 1.0, "file": None}}
    (state / "changes.json").write_text(json.dumps({"version": 1, "changes": changes}))
    result = invoke("loopwright", "check", tmp_path / "unit/controller.toml", "--offline")
    assert (result.exit_code, [it.name for it in state.iterdir()]) == (code, ["changes.json"])
    assert said in result.stdout and ("ok: law pid" in result.stdout) == (not code)
    assert f"pid.loops.C.gain is {gain:g} as stored, and 57.3 in the file" in result.stdout
    assert "the next start drops the setpoint of X" in result.stdout and "Auto waits" in result.stdout


def test_check_does_not_call_an_unstable_gain_in_the_file_sound():
    result = invoke("loopwright", "check", CFSTR / "controller.toml", "--offline", "--set", "laws.pid.loops.C.gain=400")
    assert "warning: laws.pid: it is unstable on the model" in result.stdout and "ok: law pid" not in result.stdout
    assert result.exit_code == 0
