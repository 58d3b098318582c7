"""Steering at awkward moments. At rest the pair has L = feed and T = 50 + 0.8·Δheat − 0.2·Δfeed."""

import asyncio

import numpy as np
import pytest

from controller import Mode, Readings, Unit, load_design
from controller.steptest.run import StepTest
from controller.support.errors import BadInput, LoopwrightError
from controller.unit.messages import Refused
from controller.unit.modes import State
from controller.unit.stops import Stops
from plant_sim import load_scenario, run_trial
from tests.support import CONFIG, cfstr, in_auto, run_for
from tests.unit.pair import NOISY, Site, design
from tests.unit.test_steering import LAWS, SPARE, every_law, largest_move, out_of_service, site_under

LOCAL = "valves.heat.critical=false", "valves.heat.local=s=HL"
SLOW_TO_SEE = "valves.heat.max_rate=0.5", 'measurements.T.frozen_after="20 s"'
IN_TURN = 'laws.pi.loops={ T = { type = "pid", gain = 1, integral_time = "30 s", split = { %s } } }'


def heats(moves):
    return np.array(moves)[:, 1]


def put_in_local(site, local=True):
    site.plant.change("valves", "heat", "local", local)


@pytest.mark.parametrize("law", ["pi", "observer"])
def test_a_valve_without_its_measurement_does_not_spring_back_from_a_limit(law):
    site = site_under(law, *SPARE)
    site.unit.steering.set_in_service("T", False)
    site.run(5)
    site.unit.steering.set_limit("heat", True, 30)
    site.run(30)
    site.unit.steering.set_limit("heat", True, 100)
    assert heats(site.run(30)) == pytest.approx(30)


def test_a_valve_does_not_go_on_after_a_reading_that_has_been_taken_out():
    site = site_under("mpc", *SPARE, "valves.heat.max_rate=0.3")
    site.plant.change("sensors", "T", "bias", 20.0)
    heat = site.run(20)[-1][1]
    site.unit.steering.set_in_service("T", False)
    assert heat < 47 and heats(site.run(150)).min() > heat - 0.5


def test_a_valve_that_was_forcing_the_pace_comes_back_to_rest_when_its_measurement_goes():
    site = site_under("mpc", *SPARE)
    site.unit.set_setpoint("T", 58)
    assert site.run(4)[-1][1] > 63
    site.unit.steering.set_in_service("T", False)
    assert site.run(100)[-1] == pytest.approx([50, 60], abs=1)


def test_a_valve_on_its_way_back_from_a_frozen_sensor_is_not_stopped_by_a_change_of_law():
    site = site_under("pi", *SPARE, *LAWS["observer"], *SLOW_TO_SEE, plant=NOISY)
    site.run(100)
    site.fail("T", "frozen")
    site.unit.set_setpoint("T", 60)
    while not out_of_service(site):
        assert site.plant.time < 200
        site.run(1)
    assert site.run(1)[-1][1] > 52
    site.unit.set_law("observer")
    assert site.run(100)[-1][1] == pytest.approx(50, abs=0.5)


def test_a_measurement_that_moved_while_it_was_out_gives_no_kick_when_it_returns():
    site = site_under("pi", *SPARE, 'laws.pi.loops.T.derivative_time="5 s"')
    site.unit.steering.set_in_service("T", False)
    site.unit.set_setpoint("L", 75)
    site.unit.set_setpoint("T", 45)
    site.run(400)
    site.unit.steering.set_in_service("T", True)
    assert heats(site.run(60)) == pytest.approx(50, abs=0.05)


@every_law
def test_a_valve_with_a_deadband_reaches_an_operators_limit(law):
    site = site_under(law, "valves.heat.deadband=3", *['laws.mpc.priority=["L"]'] * (law == "mpc"))
    site.unit.steering.set_limit("heat", True, 51)
    site.unit.set_setpoint("T", 56)
    assert heats(site.run(15))[-1] == 51


def test_a_split_range_passes_a_limited_valve_and_does_not_wind_up_at_the_last():
    site = Site(IN_TURN % "heat = [0, 50], feed = [100, 50]", "supervisor.enabled=false")
    site.plc.applied[0] = 100.0  # so T = 40 + 0.8·Δheat, until the feed is cut
    site.run(200)
    site.unit.steering.set_limit("heat", True, 60)
    site.unit.steering.set_limit("feed", False, 80)
    site.unit.set_target(Mode.Auto)
    assert site.run(1500)[-1] == pytest.approx([90, 60], abs=0.5)
    site.unit.set_setpoint("T", 60)
    assert site.run(600)[-1] == pytest.approx([80, 60])
    site.unit.set_setpoint("T", 50)
    assert site.run(2)[-1][0] > 80
    site.run(600)
    site.unit.steering.set_limit("heat", True, 100)
    assert largest_move([[90, 60], *site.run(600)]) < 3 and site.plant.outputs[1] == pytest.approx(50, abs=0.1)


def returning(*settings):
    site = site_under("pi", *settings, *SLOW_TO_SEE, plant=NOISY)
    site.run(100)
    site.fail("T", "frozen")
    site.unit.set_setpoint("T", 60)
    while site.unit.state is not State.RETURNING:
        assert site.plant.time < 200
        site.run(1)
    assert site.plc.applied[1] > 53
    return site


def test_a_limit_that_is_moved_during_a_return_binds_it():
    site = returning()
    site.unit.steering.set_limit("heat", False, 52)
    assert site.run(40)[-1][1] == 52 and "returned" in site.unit.reason and "heat to 52" in site.unit.reason


def test_a_valve_that_was_in_local_during_a_return_stays_where_it_was_put():
    site = returning("valves.feed.critical=false", "valves.feed.local=s=FL")
    site.unit.steering.set_limit("heat", True, 20)  # a long way to go
    site.plant.change("valves", "feed", "local", True)
    site.plc.applied[0] = 70.0
    site.run(2)
    site.plant.change("valves", "feed", "local", False)
    assert {feed for feed, _ in site.run(30)} == {70} and not out_of_service(site)


def test_where_a_valve_stood_in_local_is_no_manual_value_for_later():
    site = Site(*LOCAL)
    site.unit.steering.set_in_service("heat", False)
    site.permit(False)
    site.unit.set_target(Mode.Manual)
    put_in_local(site)
    site.run(3)
    put_in_local(site, False)
    site.run(2)
    site.plc.applied[1] = 70.0
    site.run(2)
    site.permit(True)
    assert set(heats(site.run(10))) == {70} and site.unit.actual == Mode.Manual


def test_a_valve_in_local_is_followed_even_to_where_it_has_just_been():
    site = site_under("pi", *LOCAL)
    put_in_local(site)
    site.plc.applied[1] = 60.0
    site.run(1)
    site.plc.applied[1] = 50.0
    site.run(1)
    assert site.unit.valves[1].applied == site.plc.channels[0].commands[1] == 50


@every_law
def test_a_chattering_local_tag_does_not_stop_the_other_loop(law):
    site = site_under(law, *LOCAL, *['laws.mpc.priority=["L"]'] * (law == "mpc"))
    site.unit.set_setpoint("L", 60)
    for count in range(150):
        put_in_local(site, count % 2 == 0)
        site.run(1)
    assert site.plant.outputs[0] == pytest.approx(60, abs=0.2) and list(out_of_service(site)) == ["heat"]


@pytest.mark.parametrize("reading", ["its status is Bad", float("nan")])
def test_a_bad_local_tag_changes_nothing(reading):
    unit = Unit(design(*LOCAL))
    unit.step(Readings({"L": 50.0, "T": 50.0}, [50.0, 50.0], (0, 0, 0, 0), local={"heat": reading}))
    status = unit.snapshot().status
    assert not status.out_of_service and "heat.Local" in status.bad_signals


def test_a_sensor_that_the_watch_finds_frozen_comes_back_by_itself():
    site = site_under("pi", *SPARE, plant=NOISY)
    site.run(200)
    site.fail("T", "frozen")
    site.unit.set_setpoint("T", 65)
    site.run(100)
    assert list(out_of_service(site)) == ["T"]
    site.fail("T", "none")
    site.run(30)
    assert not out_of_service(site) and site.unit.actual == Mode.Auto


def test_a_dead_valve_that_the_file_has_since_made_critical_stops_auto_at_a_restart():
    site = Site("start_mode=auto")
    site.unit.restore(Stops(retired={"heat": "it has no effect", "gone": "it has no effect"}))
    site.run(10)
    assert site.unit.actual == Mode.Tracking and "heat" in site.unit.reason and "gone" not in site.unit.reason


@pytest.mark.parametrize("law", ["pi", "two_dof"])
def test_no_settling_point_is_promised_while_the_valve_is_at_a_limit(law):
    site = site_under(law)
    site.unit.steering.set_limit("heat", True, 40)
    site.run(100)
    assert site.unit.snapshot().steady_measurements == [50, None]


def test_a_limit_on_a_bad_reading_does_not_end_auto():
    sensor = 'measurements.y3.node="s=y3"'
    folder = CONFIG / "fractionator"
    rig = in_auto(load_design(folder / "controller.toml", [sensor]), load_scenario(folder / "plant.toml"), ["mpc"])
    rig.plant.change("sensors", "y3", "fault", "bad")
    run_for(rig, 600)
    with pytest.raises(Refused, match="y3 takes no limit while it is bad"):
        rig.unit.steering.set_limit("y3", True, 0.3)
    run_for(rig, 600)
    assert rig.unit.actual == Mode.Auto


@pytest.mark.parametrize(
    ("nodes", "said"),
    [({"T.InService": False}, "T is out of service"), ({"heat.LowLimit": 0, "heat.HighLimit": 52}, "0 to 52")],
)
def test_a_step_test_does_not_begin_against_the_operators_word(nodes, said):
    class Offline:
        async def read(self, *names):
            return [nodes.get(name) for name in names]

    with pytest.raises(LoopwrightError, match=said):
        asyncio.run(StepTest(design(), Offline(), {"heat": (45, 55)}, {"T": (0, 100)}, 10)._check_steering())


@pytest.mark.parametrize(
    ("name", "said"), [("draught", "neither a valve nor measured"), ("T", "is inferred, and has no sensor")]
)
def test_a_word_about_what_is_no_instrument_says_so(name, said):
    unit = Unit(design("measurements.T={ inferred = true, critical = false }"))
    with pytest.raises(Refused, match=said):
        unit.steering.set_in_service(name, False)


@pytest.mark.parametrize(
    ("event", "said"),
    [
        ('mode = "manual", manual.T = 460', "no input 'T'"),
        ("manual.Qc = 5", "select Manual first"),
        ("in_service.Qc = false", "critical = false"),
        ("high_limit.Qc = 1e9", "must be from"),
        ("low_limit.Tj = 1", "Tj"),
    ],
)
def test_a_bad_event_is_refused_in_words(event, said):
    with pytest.raises(BadInput, match=said):
        run_trial(*cfstr(plant=[f'events=[{{ at = "0.2 s", {event} }}]', 'duration="1 s"']), "pid")
