"""Advice, operators' limits and service. At rest the pair has L = feed and T = 50 + 0.8·Δheat − 0.2·Δfeed."""

import numpy as np
import pytest

from controller import Mode, Unit
from controller.service.changes import Changes
from controller.service.restoring import Restored
from controller.station.store import write_store
from controller.unit.messages import Refused
from plant_sim import run_trial
from tests.support import QUIET, cfstr, in_auto, mostly_slow, run_for
from tests.unit.pair import NOISY, Site, design

LOOPS = 'loops = { L = { valve = "feed", response_time = "8 s"%s }, T = { valve = "heat", response_time = "8 s"%s } }'
LAWS = {
    "pi": (),
    "mpc": ('laws.mpc={ type = "mpc", speed = 0.3 }',),
    "observer": (f'laws.observer={{ type = "observer", priority = ["T"], {LOOPS % ("", "")} }}',),
    "two_dof": (f'laws.two_dof={{ type = "two_dof", {LOOPS % ((", rejection_gain = 0.5",) * 2)} }}',),
}
SPARE = tuple(f"{it}.critical=false" for it in ("valves.feed", "valves.heat", "measurements.L", "measurements.T"))
every_law = pytest.mark.parametrize("law", LAWS)


def site_under(law, *settings, plant=(), mode=Mode.Auto):
    site = Site(*LAWS[law], f"law={law}", *settings, plant=plant)
    site.run(5)
    site.unit.set_target(mode)
    site.run(30)
    assert site.unit.actual == mode
    return site


def out_of_service(site):
    return site.unit.snapshot().status.out_of_service


def largest_move(moves):
    return np.abs(np.diff(moves, axis=0)).max()


@every_law
@pytest.mark.parametrize("mode", [Mode.Tracking, Mode.Manual])
def test_advice_follows_a_setpoint_within_limits_and_rates_while_no_valve_moves(law, mode):
    site = site_under(law, "valves.heat.max_rate=0.5", mode=mode)
    assert site.unit.snapshot().next_valves == pytest.approx([50, 50], abs=1e-3)
    site.unit.set_setpoint("T", 70)
    assert site.run(60) == [[50, 50]] * 60
    assert site.unit.snapshot().next_valves[1] == pytest.approx(50.5)
    site.unit.steering.set_limit("heat", True, 50.2)
    site.run(1)
    assert (50 if law == "mpc" else 50.2 - 1e-6) < site.unit.snapshot().next_valves[1] < 50.2 + 1e-6
    site.fail("T")
    site.run(1)
    assert site.unit.snapshot().next_valves == [None, None]


def test_mpc_advises_the_move_that_it_would_make_and_says_where_it_leads():
    advising, acting = site_under("mpc", mode=Mode.Tracking), site_under("mpc")
    for site in (advising, acting):
        site.unit.set_setpoint("T", 58)
        site.run(1)
    snapshot, plan = advising.unit.snapshot(), advising.unit.plan()
    assert snapshot.next_valves == pytest.approx(acting.plc.applied, abs=1e-3)
    assert [*snapshot.steady_valves, *snapshot.steady_measurements] == pytest.approx([50, 60, 50, 58], abs=0.4)
    assert plan.valves["heat"][0] == snapshot.next_valves[1]
    came = [(acting.plant.outputs[1], acting.run(1))[0] for _ in range(round(plan.times[-1]))]
    assert plan.measurements["T"] == pytest.approx(np.interp(plan.times, np.arange(len(came)) + 1, came), abs=0.3)


@every_law
def test_a_valve_goes_to_a_new_limit_at_its_rate_and_leaves_it_without_windup(law):
    site = site_under(law, "valves.heat.max_rate=2")
    site.unit.steering.set_limit("heat", True, 40)
    assert [heat for _, heat in site.run(7)] == pytest.approx([48, 46, 44, 42, 40, 40, 40])
    assert max(heat for _, heat in site.run(400)) <= 40 and site.unit.actual == Mode.Auto
    site.unit.steering.set_limit("heat", True, 100)
    hottest = max((site.run(1), site.plant.outputs[1])[1] for _ in range(400))
    assert hottest < 51.5 and site.plant.outputs == pytest.approx([50, 50], abs=0.1)


def test_mpc_keeps_a_limit_that_the_file_did_not_have_and_says_so():
    site = site_under("mpc")
    site.unit.steering.set_limit("T", True, 54)
    site.unit.set_setpoint("T", 60)
    assert max((site.run(1), site.plant.outputs[1])[1] for _ in range(200)) == pytest.approx(54, abs=0.2)
    assert site.plc.applied == pytest.approx([50, 55], abs=0.05)
    assert site.unit.snapshot().status.given_way == {"T": "held by a limit: T's high limit"}


@pytest.mark.parametrize(
    ("name", "high", "value", "said"),
    [
        ("heat", True, 95, "must be from 10 to 90"),
        ("T", True, 85, "must be from 0 to 80"),
        ("T", False, 80, "must be under its high limit"),
        ("T", False, float("nan"), "must be from"),
        ("draught", True, 1, "neither a valve nor measured"),
    ],
)
def test_a_limit_stays_inside_the_engineers(name, high, value, said):
    steering = Unit(design("valves.heat.limits=[10, 90]", "measurements.T.high_limit=80")).steering
    with pytest.raises(Refused, match=said):
        steering.set_limit(name, high, value)
    assert steering.limits.values == {"feed": (0, 100), "heat": (10, 90), "L": (0, 100), "T": (0, 80)}


@every_law
def test_a_valve_out_of_service_stays_takes_manual_values_and_returns_without_a_bump(law):
    site = site_under(law, *SPARE, *['laws.mpc.priority=["L"]'] * (law == "mpc"))
    site.unit.steering.set_in_service("heat", False)
    site.unit.set_setpoint("L", 60)
    assert {heat for _, heat in site.run(300)} == {site.plc.applied[1]} and site.plc.applied == pytest.approx(
        [60, 50], abs=0.1
    )
    with pytest.raises(Refused, match="select Manual first"):
        site.unit.set_manual("feed", 40)
    site.unit.set_manual("heat", 52.5)
    site.run(300)
    assert site.unit.actual == Mode.Auto and site.plant.outputs == pytest.approx([60, 50], abs=0.1)
    site.unit.steering.set_in_service("heat", True)
    assert np.array(site.run(50)) == pytest.approx(np.array([[60, 52.5]] * 50), abs=0.1)
    site.unit.set_setpoint("T", 54)
    assert site.run(400)[-1] == pytest.approx([60, 57.5], abs=0.1)


@every_law
def test_a_measurement_out_of_service_is_ignored(law):
    site = site_under(law, *SPARE)
    site.unit.steering.set_in_service("T", False)
    site.plant.change("sensors", "T", "bias", 30.0)
    site.unit.set_setpoint("T", 20)
    assert np.array(site.run(100)) == pytest.approx(50, abs=0.01)
    site.unit.set_setpoint("L", 60)
    # mpc goes on doing to T what it did, so it makes up for the feed.
    assert site.run(400)[-1] == pytest.approx([60, 52.5 if law == "mpc" else 50], abs=0.1)
    assert site.unit.actual == Mode.Auto and site.unit.snapshot().measurements[1] > 70


@every_law
@pytest.mark.parametrize("fault", ["bad", "frozen"])
def test_a_failed_sensor_leaves_service_and_comes_back_by_itself(law, fault):
    site = site_under(law, *SPARE, plant=NOISY)
    usual = largest_move(site.run(200))
    site.fail("T", fault)
    moves = site.run(300)
    assert site.unit.actual == Mode.Auto and list(out_of_service(site)) == ["T"]
    assert moves[-1] == pytest.approx([50, 50], abs=1.5)
    with pytest.raises(Refused, match="cannot return to service"):
        site.unit.steering.set_in_service("T", True)
    site.fail("T", "none")
    assert largest_move(site.run(60)) < 3 * usual and not out_of_service(site)


def test_a_fault_that_the_law_cannot_bear_still_ends_auto():
    site = site_under("pi", *SPARE)
    site.unit.steering.set_in_service("feed", False)
    with pytest.raises(Refused, match="law pi cannot do without feed and T: no loop would be left"):
        site.unit.steering.set_in_service("T", False)
    site.fail("T")
    site.run(8)
    assert site.unit.actual == Mode.Tracking and "T is bad" in site.unit.reason


def test_a_critical_one_stays_in_service():
    with pytest.raises(Refused, match=r"valves\.heat\.critical = false"):
        Unit(design()).steering.set_in_service("heat", False)


@every_law
def test_a_valve_in_local_is_followed_and_taken_back_where_it_is(law):
    site = site_under(law, *SPARE, "valves.heat.local=s=HL", *['laws.mpc.priority=["L"]'] * (law == "mpc"))
    site.plant.change("valves", "heat", "local", True)
    site.plc.applied[1] = 55.0
    site.unit.set_setpoint("T", 54)
    site.run(300)
    assert site.unit.actual == Mode.Auto and out_of_service(site) == {"heat": "it is in local"}
    with pytest.raises(Refused, match="in local"):
        site.unit.set_manual("heat", 20)
    site.plant.change("valves", "heat", "local", False)
    assert np.array(site.run(50)) == pytest.approx(np.array([[50, 55]] * 50), abs=0.1) and not out_of_service(site)


@pytest.mark.parametrize(("law", "key"), [("pi", "local"), ("mpc", "local"), ("pi", "stiction")])
def test_a_valve_that_does_not_follow_or_has_no_effect_waits_for_an_operator_even_after_a_restart(law, key):
    site = site_under(law, *SPARE, *['laws.mpc.priority=["L"]'] * (law == "mpc"), plant=NOISY)
    site.run(100)
    site.plant.change("valves", "heat", key, True if key == "local" else 1e9)
    site.unit.set_setpoint("T", 60)
    site.run(600)
    assert site.unit.actual == Mode.Auto and list(out_of_service(site)) == ["heat"]
    assert site.plc.applied == pytest.approx([50, 50], abs=2)
    restarted = Unit(site.unit.design)
    restarted.restore(site.unit.stops.now)
    assert list(restarted.snapshot().status.out_of_service) == ["heat"]


def test_a_valve_that_was_never_read_is_not_taken_even_if_it_is_out_of_service():
    site = Site(*SPARE)
    site.unit.steering.set_in_service("heat", False)
    site.plc.applied[1] = float("nan")
    site.unit.set_target(Mode.Auto)
    for _ in range(10):
        site.cycle(0)
        site.plc.scan(1.0)
    assert site.unit.actual == Mode.Tracking and "heat has a bad readback" in site.unit.reason


def test_limits_and_service_are_restored(tmp_path):
    changes = Changes(Unit(design(*SPARE)))
    for change in (("high_limit", "T", 60.0), ("low_limit", "heat", 20.0), ("in_service", "feed", False)):
        changes.apply(*change)
    write_store(tmp_path, changes.kept)
    Restored(unit := Unit(design(*SPARE)), tmp_path)
    status = unit.snapshot().status
    assert (status.limits["T"], status.limits["heat"], list(status.out_of_service)) == ((0, 60), (20, 100), ["feed"])


@pytest.mark.parametrize(("law", "said"), [("observer", "wrong way"), ("chen", "decoupler"), ("pid", "changes sign")])
def test_on_the_reactor_feed_alone_cannot_hold_the_concentration_as_these_laws_would(law, said):
    """With the coolant fixed, more feed heats the reactor and lowers C: the relative gain is negative."""
    rig = in_auto(*cfstr([f"law={law}", "valves.Qc.critical=false"], QUIET), [law])
    with pytest.raises(Refused, match=said):
        rig.unit.steering.set_in_service("Qc", False)


@pytest.mark.slow
def test_mpc_holds_the_reactor_with_its_coolant_valve_out_of_service():
    events = """events=[
        { at = "5 s", in_service.Qc = false }, { at = "10 s", setpoint.T = 462 }, { at = "60 s", manual.Qc = 5.2 }
    ]"""
    trial = run_trial(*cfstr(["valves.Qc.critical=false"], [events, 'duration="300 s"', 'scan_time="100 ms"']))
    assert trial.ended_in_auto and not trial.notes and trial.outputs["T"][-300:] == pytest.approx(462, abs=0.1)
    assert len(set(trial.valves["Qc"][51:])) == 2 and any("Qc: out of service" in it for it in trial.remarks)


@pytest.mark.parametrize("law", mostly_slow(["mpc", "observer", "two_dof", "chen"], 0))
def test_a_scenario_records_advice_and_moves_a_band_past_itself(law):
    events = """events=[
        { at = "1 s", mode = "tracking", setpoint.T = 462, high_limit.Qc = 5.5 },
        { at = "3 s", low_limit.Qc = 6, high_limit.Qc = 7 },
    ]"""
    trial = run_trial(*cfstr(plant=[*QUIET, events, 'duration="5 s"']), law)
    advice = trial.advice["Qc.Advice"]
    assert np.ptp(trial.valves["Qc"]) < 1e-3 and advice[20] < 5 and 6 <= advice[40] <= 7


def test_a_stuck_coolant_valve_leaves_service_and_mpc_holds_the_temperature_with_the_feed():
    plant = ['events=[{ at = "10 s", set.Ti = 355 }]', "valves.Qc.stiction=100", 'duration="200 s"']
    trial = run_trial(*cfstr(["valves.Qc.critical=false"], plant))
    errors = np.abs(trial.outputs["T"] - trial.setpoints["T"])
    assert trial.ended_in_auto and errors.max() < 4 and errors[-1] < 0.2  # left alone, it ends 4 K off
    assert trial.valves["Qc"][-1] == pytest.approx(5, abs=0.2)


def test_mpc_plans_anew_when_a_valve_leaves_service_in_mid_stroke():
    events = 'events=[{ at = "1 s", setpoint.T = 464, high_limit.T = 462.5 }, { at = "2 s", in_service.Qc = false }]'
    rig = in_auto(*cfstr(["valves.Qc.critical=false"], [*QUIET, events]), ["mpc"])
    held = run_for(rig, 3)[-1][1]
    assert held < 3 and rig.unit.plan().valves["Qc"] == pytest.approx([held] * 7)
