"""No sequence of modes and faults moves a valve where nobody chose."""

import re

import pytest

from controller import Mode, Unit
from controller.service.restoring import Restored
from controller.unit.messages import Refused
from controller.unit.modes import TABLE, State
from tests.support import ROOT
from tests.unit.pair import NOISY, SHARED_SETPOINTS, Site, design

AUTO, RESUME, STANDBY = "start_mode=auto", "auto_resume=true", "standby=true"
PRESET = ['plc.fallback.feed={ kind = "preset", value = 60 }']
MODE_TAGS = "plc.handshake.mode=s=M", "plc.handshake.other_mode=s=OM"
AT_REST = pytest.approx([50, 50], abs=1e-6)


def test_the_manual_shows_the_table_of_transitions():
    text = (ROOT / "docs/faults.md").read_text()
    rows = re.findall(r"^\| (.+) \| (.+) \| (.+) \|$", text.split("| From |")[1].split("\n\n")[0], re.MULTILINE)
    assert rows == [
        ("any" if len(states) == len(State) else ", ".join(it.label for it in states), event.value, after.label)
        for states, event, after in TABLE
    ]
    assert all(f"| {state.label} | {state.actual.name} | {state.target.name} |" in text for state in State)


@pytest.mark.parametrize("fault", ["bad", "nan", "frozen"])
def test_manual_is_had_and_kept_with_every_sensor_dead(fault):
    site = Site(AUTO, plant=NOISY)
    site.run(60)
    site.fail("L", fault)
    site.fail("T", fault)
    site.run(150)
    assert site.unit.actual == Mode.Tracking
    site.in_manual(feed=0)
    assert site.run(100)[-1][0] == 0 and site.unit.actual == Mode.Manual


def test_a_wish_for_auto_that_cannot_be_met_leaves_the_valves_in_manual():
    site = Site(plant=PRESET)
    site.in_manual(feed=0)
    site.fail("T")
    site.unit.set_target(Mode.Auto)
    site.run(40)
    site.fail("T", "none")
    assert site.run(40)[-1][0] == 0
    assert (site.unit.actual, site.unit.target) == (Mode.Manual, Mode.Manual) and "lapsed" in site.unit.reason


def test_a_valve_outside_its_limits_is_taken_over_in_manual_once_it_has_a_value():
    site = Site("valves.feed.limits=[60, 90]")
    site.unit.set_target(Mode.Manual)
    assert site.run(10)[-1] == AT_REST and "give it a value" in site.unit.snapshot().status.next_step
    site.in_manual(feed=65)
    assert site.plc.applied == [65, 50]


@pytest.mark.parametrize("mode", [Mode.Manual, Mode.Auto])
@pytest.mark.parametrize("settings", [(), (RESUME,), (STANDBY,)])
def test_a_wish_and_its_values_lapse(settings, mode):
    site = Site(*settings, "measurements.L.setpoint=80")
    site.permit(False)
    site.unit.set_target(mode)
    if mode == Mode.Manual:
        site.unit.set_manual("feed", 95)
    site.run(40)
    site.permit(True)
    assert site.run(40)[-1] == AT_REST and site.unit.actual == Mode.Tracking


def test_a_wish_that_is_sent_again_does_not_keep_an_old_value_alive():
    site = Site()
    site.permit(False)
    site.unit.set_target(Mode.Manual)
    site.unit.set_manual("feed", 95)
    for _ in range(20):
        site.run(5)
        site.unit.set_target(Mode.Manual)
    site.permit(True)
    assert site.run(10)[-1] == AT_REST


@pytest.mark.parametrize(("plant", "mode", "feed"), [((), Mode.Manual, 0), (PRESET, Mode.Tracking, 60)])
def test_manual_is_resumed_only_with_the_operators_values(plant, mode, feed):
    site = Site(RESUME, plant=plant)
    site.in_manual(feed=0)
    assert site.blip()[-1][0] == feed
    assert (site.unit.actual, site.unit.target, site.unit.handed_back) == (mode, mode, mode == Mode.Tracking)


@pytest.mark.parametrize(("pause", "last"), [(30, Mode.Tracking), (400, Mode.Auto)])
def test_auto_resume_latches_after_three_hand_backs_close_together(pause, last):
    site, modes = Site(AUTO, RESUME), []
    for _ in range(3):
        site.run(pause)
        site.blip()
        modes.append(site.unit.actual)
    assert modes == [Mode.Auto, Mode.Auto, last]


def test_auto_is_not_resumed_around_a_valve_that_does_not_follow():
    site = Site(AUTO, RESUME)
    site.run(10)
    apply = site.plc._apply
    site.plc._apply = lambda valve, value: apply(valve, value if valve else 30.0)
    site.run(120)
    assert site.unit.state is State.HANDED_BACK and "feed does not follow" in site.unit.reason


def test_a_setpoint_in_the_plc_counts_once_it_is_read_back():
    site = Site(AUTO, *SHARED_SETPOINTS)
    site.run(10)
    site.setpoints_locked = True
    site.unit.set_setpoint("L", 70)
    assert all(valves == AT_REST for valves in site.run(20))
    assert "has not taken 70" in site.unit.snapshot().status.bad_signals["L.Setpoint"]
    site.setpoints_locked = False
    site.unit.set_setpoint("L", 70)
    assert site.run(200)[-1][0] == pytest.approx(70, abs=0.1) and not site.unit.snapshot().status.bad_signals


def shut_the_feed(site):
    site.in_manual(feed=0)
    site.run(100)


def shut_it_at_the_last_moment(site):
    site.unit.set_target(Mode.Manual)
    site.unit.set_manual("feed", 0)
    site.run(1)


def move_a_setpoint(site):
    site.unit.set_setpoint("L", 30)
    site.run(300)


def begin_a_move(site):
    site.unit.set_setpoint("L", 30)
    site.run(5)


def hold_at_the_setpoints(site):
    site.in_manual()


@pytest.mark.parametrize(
    ("shared", "before", "taken_in"),
    [
        ((), lambda site: None, Mode.Auto),
        ((), shut_the_feed, Mode.Manual),
        ((), shut_it_at_the_last_moment, Mode.Manual),
        ((), move_a_setpoint, Mode.Manual),
        ((), lambda site: site.fail("T"), Mode.Tracking),
        (SHARED_SETPOINTS, move_a_setpoint, Mode.Auto),
        (SHARED_SETPOINTS, shut_the_feed, Mode.Manual),
        (SHARED_SETPOINTS, begin_a_move, Mode.Manual),
        ((*SHARED_SETPOINTS, *MODE_TAGS), begin_a_move, Mode.Auto),
        ((*SHARED_SETPOINTS, *MODE_TAGS), hold_at_the_setpoints, Mode.Manual),
        (MODE_TAGS, move_a_setpoint, Mode.Manual),
    ],
)
def test_a_standby_takes_over_in_auto_only_if_it_knows(shared, before, taken_in):
    site = Site(AUTO, *shared, second=(STANDBY, *shared), plant=NOISY)
    site.run(60)
    before(site)
    if taken_in == Mode.Tracking:  # the first controller hands back, and lives
        site.run(6)
    site.units[0], left, standby = None, list(site.plc.applied), site.units[1]
    after = site.run(100)
    assert standby.actual == taken_in
    assert standby.snapshot().status.holding == (taken_in == Mode.Manual)
    assert taken_in == Mode.Auto or all(valves == left for valves in after)


@pytest.mark.parametrize("mode", [Mode.Manual, Mode.Auto])
def test_a_standbys_operator_can_have_free_valves(mode):
    site = Site(second=(STANDBY,))
    site.run(10)
    site.units[1].set_target(mode)
    site.run(10)
    assert site.units[1].actual == mode


def test_a_value_typed_at_the_standby_by_mistake_does_not_spring_at_the_take_over():
    site = Site(AUTO, second=(STANDBY,))
    site.run(20)
    site.units[1].set_target(Mode.Manual)
    site.units[1].set_manual("feed", 95)
    site.run(60)
    site.units[0] = None
    assert site.run(20)[-1] == AT_REST and site.units[1].actual == Mode.Auto


@pytest.mark.parametrize("down_for", range(8))
@pytest.mark.parametrize("again", [(), (AUTO,)])
def test_a_quick_restart_of_the_first_controller_leaves_somebody_in_control(down_for, again):
    site = Site(AUTO, second=(STANDBY,))
    site.run(20)
    site.units[0] = None
    site.run(down_for)
    site.units[0] = Unit(design(*again))
    site.run(60)
    assert sorted(unit.actual for unit in site.units) == [Mode.Tracking, Mode.Auto]
    assert site.plc.channels[0].request == (site.unit.actual == Mode.Auto), "what the crash left is cleared"


WILD = "laws.pi.loops.L.gain=45", "measurements.L.setpoint=53"
CALM = (
    'laws.calm={ type = "loops", loops.L = { valve = "feed", type = "pid", gain = 1, integral_time = "20 s" } }',
    "fallback_law=calm",
)


def restarted(site, restored, folder, *settings):
    restored.stops.flush()
    restored.folder.release()
    site.units[0] = Unit(design(*settings))
    restored = Restored(site.unit, folder)
    site.run(30)
    return restored


@pytest.mark.parametrize(("fallback", "after"), [((), (Mode.Tracking, "pi")), (CALM, (Mode.Auto, "calm"))])
def test_a_stopped_law_stays_stopped_through_restarts(tmp_path, fallback, after):
    settings = AUTO, RESUME, *WILD, *fallback
    site = Site(*settings, plant=['sensors.L.delay="2 s"'])
    restored = Restored(site.unit, tmp_path)
    site.run(200)
    for _ in range(2):
        assert (site.unit.actual, site.unit.law) == after and "L keeps oscillating" in site.unit.reason, (
            site.unit.reason
        )
        restored = restarted(site, restored, tmp_path, *settings)
    site.in_manual()
    restored = restarted(site, restored, tmp_path, *settings)
    assert (site.unit.actual, site.unit.law) == (Mode.Manual, after[1])
    site.unit.set_target(Mode.Tracking)
    restored = restarted(site, restored, tmp_path, *settings)
    assert (site.unit.actual, site.unit.law) == after
    restarted(site, restored, tmp_path, AUTO, *fallback)
    assert (site.unit.actual, site.unit.law) == (Mode.Auto, "pi"), "the file has been mended"


def test_an_operators_auto_clears_the_stop_for_good(tmp_path):
    site = Site(AUTO, plant=[*NOISY, "valves.heat.stiction=1e9"])
    restored = Restored(site.unit, tmp_path)
    site.run(60)
    site.unit.set_setpoint("T", 70)
    site.run(400)
    restored = restarted(site, restored, tmp_path, AUTO)
    assert site.unit.actual == Mode.Tracking and list(site.unit.snapshot().status.suspects) == ["heat"]
    site.plant.change("valves", "heat", "stiction", 0.0)
    site.unit.set_target(Mode.Auto)
    site.run(10)
    restarted(site, restored, tmp_path, AUTO)
    assert site.unit.actual == Mode.Auto and not site.unit.snapshot().status.suspects


def test_a_damaged_record_of_stops_is_taken_as_a_stop(tmp_path):
    (tmp_path / "stops.json").write_text('{"version": 1, "fin')
    site = Site(AUTO)
    Restored(site.unit, tmp_path)
    site.run(20)
    assert site.unit.actual == Mode.Tracking and "stops.json was damaged" in site.unit.reason
    assert (tmp_path / "stops.damaged-1.json").exists()


def test_a_return_gives_way_to_the_operator():
    site = Site(AUTO, "valves.heat.max_rate=1", plant=[*NOISY, "valves.heat.stiction=1e9"])
    site.run(60)
    site.unit.set_setpoint("T", 70)
    while site.unit.state is not State.RETURNING:
        assert site.run(1) and site.plant.time < 600
    with pytest.raises(Refused, match="being returned"):
        site.unit.set_target(Mode.Auto)
    heat = [valves[1] for valves in site.run(5)]
    assert [later - earlier for earlier, later in zip(heat, heat[1:])] == pytest.approx([-1] * 4)
    site.in_manual()
    assert site.plc.applied[1] == heat[-1]


@pytest.mark.parametrize("then", ["dies", "lets go"])
def test_auto_resume_does_not_undo_the_other_controllers_manual(then):
    site = Site(AUTO, RESUME, second=(STANDBY,))
    site.run(30)
    site.blip(20)
    site.units[1].set_target(Mode.Manual)
    site.units[1].set_manual("feed", 0)
    site.run(30)
    site.units[1].set_target(Mode.Tracking)
    site.units[1] = None if then == "dies" else site.units[1]
    assert site.run(60)[-1][0] == 0 and "the other controller has taken over" in site.unit.reason


def test_a_value_typed_before_the_first_link_lapses():
    site = Site("start_mode=manual")
    site.unit.set_manual("feed", 95)
    assert site.blip(100)[-1] == AT_REST


def test_a_restart_waits_out_a_long_handshake_timeout():
    settings = AUTO, 'plc.handshake.timeout="60 s"'
    site = Site(*settings, plant=['handshake_timeout="60 s"'])
    site.run(20)
    site.units[0] = Unit(design(*settings))
    site.run(100)
    assert site.unit.actual == Mode.Auto
