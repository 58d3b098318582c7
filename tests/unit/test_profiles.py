"""Ramps, profiles and preview. Expected values are the lines' own, and bounds from the dead time."""

import numpy as np
import pytest

from controller import Mode
from controller.support.errors import BadInput
from controller.unit.messages import Refused
from plant_sim import run_trial
from tests.service.desk import Desk, at_once_on_disk  # noqa: F401
from tests.support import mostly_slow, write_files
from tests.unit.pair import Site, design
from tests.unit.test_wind_up import LAWS, site_in_auto

WARM = 'profiles.warm.T=[["0 s", 50], ["200 s", 70], ["300 s", 70]]'
LATE = """
inputs.u = { nominal = 50, range = [0, 100] }
outputs.y = { nominal = 50, range = [0, 100] }
paths = [{ input = "u", output = "y", gain = 1, time_constants = ["60 s"], dead_time = "30 s" }]
"""
LATE_LAWS = {
    "mpc": 'type = "mpc"',
    "observer": 'type = "observer", loops.y = { valve = "u", response_time = "20 s" }',
    "two_dof": 'type = "two_dof", loops.y = { valve = "u", response_time = "20 s", rejection_gain = 0 }',
}


def late_trial(folder, law, event, more=""):
    controller = (
        f'sample_time = "1 s"\nmeasurements.y.node = "s=y"\nvalves.u.node = "s=u"\nlaws.main = {{ {LATE_LAWS[law]} }}\n'
    )
    plant = f'scan_time = "1 s"\nduration = "600 s"\nevents = [{{ at = "50 s", {event} }}]'
    trial = run_trial(*write_files(folder, LATE, controller + more, plant))
    assert trial.ended_in_auto and not trial.notes
    return trial


def working(site):
    return site.unit.ramps.working[1]


def test_with_a_step_known_ahead_mpc_beats_what_the_dead_time_allows_without(tmp_path):
    profile = 'profiles.step.y = [["0 s", 50], ["200 s", 50], ["200 s", 55], ["500 s", 55]]'
    trial = late_trial(tmp_path, "mpc", 'profile = "step"', profile)
    assert trial.setpoints["y"][[249, 250]].tolist() == [50, 55]
    assert trial.scores()["measurements"]["y"]["iae"] < 5 * 30 / 6


@pytest.mark.parametrize("law", LATE_LAWS)
def test_a_scenarios_setpoint_ramps_and_the_law_does_not_trail_it(tmp_path, law):
    """Without the slope it would trail by 0.02 × (30 + 20) s, or 1."""
    trial = late_trial(tmp_path, law, 'setpoint.y = 60, over = "500 s"')
    assert trial.setpoints["y"] == pytest.approx(np.interp(trial.times, [50, 550], [50, 60]))
    assert np.abs(trial.outputs["y"] - trial.setpoints["y"])[250:450].max() < 0.03


@pytest.mark.parametrize("law", mostly_slow(LAWS, 0))
def test_a_setpoint_is_approached_at_its_rate_under_every_law(law):
    site = site_in_auto(*LAWS[law], "measurements.T.setpoint_rate=0.1")
    site.unit.set_setpoint("T", 70)
    site.run(100)
    assert (site.unit.snapshot().setpoints[1], working(site)) == pytest.approx((70, 60))
    assert site.plant.outputs[1] == pytest.approx(60, abs=2.1)  # the PI trails by 0.1 × 30/(2 × 0.8)
    site.run(300)
    assert site.plant.outputs[1] == pytest.approx(70, abs=0.05)


def test_auto_sets_out_from_the_measurement():
    site = Site("measurements.T.setpoint_rate=0.1", "measurements.T.setpoint=70")
    site.run(30)
    site.unit.set_target(Mode.Auto)
    site.run(53)
    assert working(site) == pytest.approx(55, abs=0.3)


def test_an_operator_starts_holds_resumes_and_ends_a_profile():
    site = site_in_auto(WARM)
    programmer = site.unit.ramps.programmer
    site.unit.set_profile("warm")
    site.run(50)
    ahead = dict(site.unit.plan().setpoints["T"])
    assert working(site) == pytest.approx(55) and (ahead[0], ahead[150], ahead[250]) == pytest.approx((55, 70, 70))
    for refused in (lambda: site.unit.set_setpoint("T", 40)), (lambda: site.unit.set_profile("warm")):
        with pytest.raises(Refused, match="end it first"):
            refused()
    for held, expected in (True, 55), (False, 60):
        programmer.hold(held)
        site.run(50)
        assert working(site) == pytest.approx(expected)
    site.unit.set_profile("")
    site.run(50)
    assert working(site) == pytest.approx(60) and programmer.status.words == "warm was ended"


def test_a_profile_that_begins_later_sets_out_from_the_setpoint_and_ends_at_its_last():
    site = site_in_auto('profiles.warm.T=[["100 s", 70]]', "measurements.T.setpoint=60")
    site.unit.set_profile("warm")
    site.run(50)
    assert working(site) == pytest.approx(65)
    site.run(60)
    assert working(site) == 70 and site.unit.snapshot().status.profile.words == "warm has finished"


def test_a_profile_waits_for_a_measurement_that_is_behind_and_for_auto():
    """T can reach 50 + 0.8 × 10."""
    site = site_in_auto(WARM, "measurements.T.holdback=3", plant=["valves.heat.ceiling=60"])
    site.unit.set_profile("warm")
    site.run(500)
    assert (
        working(site) == pytest.approx(61, abs=0.11)
        and "T is more than 3 behind" in site.unit.snapshot().status.profile.words
    )
    site.plant.change("valves", "heat", "ceiling", 100.0)
    site.in_manual(heat=90)
    site.run(100)
    assert working(site) == pytest.approx(61, abs=0.11)


@pytest.mark.parametrize("law", mostly_slow(LAWS, 1))
def test_a_laws_early_start_on_a_step_does_not_stall_the_profile(law):
    steps = 'profiles.p.T=[["0 s", 50], ["100 s", 50], ["100 s", 60], ["250 s", 60], ["250 s", 50], ["300 s", 50]]'
    site = site_in_auto(*LAWS[law], steps, "measurements.T.holdback=1")
    site.unit.set_profile("p")
    site.run(500)
    assert site.unit.snapshot().status.profile.words == "p has finished"


def test_a_setpoint_rate_does_not_shorten_a_soak():
    site = site_in_auto('profiles.p.T=[["0 s", 60], ["50 s", 60], ["50 s", 50]]', "measurements.T.setpoint_rate=0.1")
    site.unit.set_profile("p")
    assert sum(working(site) == 60 for _ in range(300) if site.run(1)) == pytest.approx(50, abs=1)


@pytest.mark.usefixtures("at_once_on_disk")
@pytest.mark.parametrize("edited", [False, True])
def test_after_a_restart_a_profile_waits_where_it_was_unless_it_has_been_edited(tmp_path, edited):
    site, desk = Site(), Desk(tmp_path)
    site.units[0] = desk.start(WARM, "start_mode=auto")
    site.run(30)
    desk.say("profile", "", "warm")
    site.run(50)
    desk.keep_up()
    site.units[0] = desk.start(WARM.replace("70", "80") if edited else WARM, "start_mode=auto")
    site.run(60)
    assert working(site) == pytest.approx(55) and bool(desk.restored.dropped) == edited
    if not edited:
        desk.say("profile_hold", "", False)
        site.run(50)
        assert working(site) == pytest.approx(60)
    desk.stop()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (['profiles.p.T=[["5 s", 1], ["2 s", 2]]'], "rising order"),
        (['profiles.p.X=[["5 s", 1]]'], "profiles.p: .*X"),
        (['profiles.p.T=[["5 s", 101]]'], r"profiles.p.T: 101 is outside"),
        ([WARM, "measurements.T.setpoint_node=s=S2"], "remove setpoint_node"),
    ],
)
def test_a_bad_profile_is_refused(settings, words):
    with pytest.raises(BadInput, match=words):
        design(*settings)
