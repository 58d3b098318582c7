"""Faulty instruments are found and their harm undone; healthy ones, however odd, are left alone."""

import numpy as np
import pytest

from controller import Mode, load_design
from controller.unit.modes import State
from plant_sim import load_scenario, run_trial
from plant_sim.trial import run_hands_off
from tests.support import CASES, CFSTR, cfstr, example_scenarios, invoke_json, mostly_slow, write_files
from tests.support import CONFIG as EXAMPLES
from tests.unit.pair import NOISY, Site

AUTO = "start_mode=auto"
LAWS = "observer", "two_dof", "chen", "pid"
STUCK = "valves.Qc.stiction=100"
FAULTS = {
    "warm feed": ([STUCK, 'events=[{ at = "10 s", set.Ti = 355 }]'], "valve Qc has no effect"),
    "cold feed": ([STUCK, 'events=[{ at = "10 s", set.Ti = 345 }]'], "valve Qc has no effect"),
    "frozen": (
        ["seed=2", 'events=[{ at = "60 s", sensors.T.fault = "frozen" }]'],
        "measurement T is bad: it is frozen",
    ),
    "stuck feed": (["valves.Q.stiction=100", 'events=[{ at = "10 s", setpoint.C = 0.17 }]'], "valve Q has no effect"),
}


def worst(trial, name):
    return trial.scores()["measurements"][name]["peak_error"]


@pytest.mark.parametrize(("fault", "law"), mostly_slow([(it, law) for it in FAULTS for law in LAWS], 0, 5, 15))
def test_a_faulty_instrument_is_named_and_does_no_more_harm_than_hands_off(fault, law):
    design, scenario = cfstr(plant=[*FAULTS[fault][0], 'duration="400 s"', 'scan_time="100 ms"'])
    trial = run_trial(design, scenario, law)
    assert FAULTS[fault][1] in trial.notes[-1][1] and not trial.ended_in_auto
    assert worst(trial, "T") < worst(run_hands_off(design, scenario), "T") + 1.5
    assert [it["final"] for it in trial.scores()["valves"].values()] == pytest.approx([10, 5], abs=0.5)


@pytest.mark.parametrize("law", mostly_slow(LAWS[1:], 2))
def test_a_negative_relative_gain_is_stopped_once_its_partner_is_spent(law):
    """The coolant valve works, and is meeting a true load, so it stays open."""
    design, scenario = cfstr(["valves.Qc.limits=[0, 5.5]"], ['events=[{ at = "10 s", set.Ti = 358 }]'])
    trial = run_trial(design, scenario, law)
    assert "growing cost to T" in trial.notes[0][1]
    assert worst(trial, "T") < worst(run_hands_off(design, scenario), "T")
    assert [it["final"] for it in trial.scores()["valves"].values()] == pytest.approx([10, 5.5], abs=0.1)


@pytest.mark.parametrize(("sensor", "most"), [(NOISY, 65), ((), 75), (("sensors.T.quantisation=1",), 75)])
def test_a_frozen_reading_is_found_before_the_heater_is_full_on(sensor, most):
    """That would end at 90. A reading that never moved may be a count or a slow tag, and is given longer."""
    site = Site(AUTO, plant=sensor)
    site.run(100)
    site.fail("T", "frozen")
    site.unit.set_setpoint("T", 55)
    hottest = max(site.run(1) and site.plant.outputs[1] for _ in range(600))
    assert site.unit.state is State.HANDED_BACK and "measurement T" in site.unit.reason
    assert hottest < most and site.plc.applied == pytest.approx([50, 50], abs=0.3)


def test_a_sensor_that_thaws_is_a_passing_fault():
    site = Site(AUTO, "auto_resume=true", plant=NOISY)
    site.run(100)
    site.fail("T", "frozen")
    site.run(200)
    assert site.unit.actual == Mode.Tracking and "frozen" in site.unit.snapshot().status.bad_signals["T"]
    site.fail("T", "none")
    site.run(10)
    assert site.unit.actual == Mode.Auto


def test_the_valves_go_back_after_frozen_after_too():
    site = Site(AUTO, 'measurements.T.frozen_after="15 s"', plant=NOISY)
    site.run(100)
    site.fail("T", "frozen")
    site.unit.set_setpoint("T", 60)
    heat = [valves[1] for valves in site.run(40)]
    assert max(heat) > 70 and heat[-1] == pytest.approx(50, abs=0.3)


def test_a_sensor_that_is_noisy_but_cut_off_from_the_plant_is_named():
    site = Site(AUTO, plant=NOISY)
    site.run(100)
    site.plant.change("sensors", "L", "delay", 1400.0)
    site.unit.set_setpoint("L", 65)
    site.run(500)
    assert list(site.unit.snapshot().status.suspects) == ["L"]
    assert site.plc.applied[0] == pytest.approx(50, abs=0.5)


def test_a_reversed_valve_is_named_and_returned():
    site = Site(AUTO, plant=NOISY)
    heat = site.plant.valves["heat"]
    heat.move = lambda applied, scan: 100 - applied
    site.run(900)
    assert "valve heat moves T the wrong way" in site.unit.reason
    assert site.plc.applied[1] == pytest.approx(50, abs=2)


@pytest.mark.parametrize(
    ("controller", "plant"),
    mostly_slow(
        [
            ((), ["sensors.T.quantisation=1", "sensors.L.quantisation=0.5"]),
            ((), ["sensors.T={ quantisation = 0.2, noise = 0.05 }"]),
            ((), ["sensors.T.quantisation=0.5", "valves.heat.stiction=2"]),
            ((), ['sensors.T={ report_every = "15 s", noise = 0.05 }']),
            ((), ['sensors.T.report_every="15 s"']),
            (["measurements.T.analyser=true", "laws.pi.loops.T.gain=0.2"], ['sensors.T.report_every="120 s"']),
            ((), [*NOISY, 'valves.heat={ lag = "10 s", max_rate = 1.0 }']),
            ((), [*NOISY, 'sensors.T.delay="8 s"']),
        ],
        0,
        3,
        6,
    ),
)
def test_an_odd_but_healthy_instrument_is_left_alone(controller, plant):
    site = Site(AUTO, *controller, plant=plant)
    for setpoint, draught in ((50, 0), (60.3, 0), (60.3, 12), (45, -8), (45, -8)):
        site.unit.set_setpoint("T", setpoint)
        site.plant.change("set", "draught", "", float(draught))
        site.run(400)
        assert (site.unit.state, site.unit.reason) == (State.AUTO, "")


@pytest.mark.parametrize("over", mostly_slow([0.0, 20.0, 150.0], 0, 4, 8))
@pytest.mark.parametrize("draught", [42.0, 50.0, 80.0])
def test_a_load_beyond_the_valve_stops_nothing(draught, over):
    site = Site(AUTO, plant=NOISY)
    site.run(60)
    site.plant.change("set", "draught", "", draught, over)
    assert site.run(400)[-1][1] == 100
    site.plant.change("set", "draught", "", 0.0)
    site.run(300)
    assert site.unit.state is State.AUTO and site.plant.outputs[1] == pytest.approx(50, abs=0.2)


@pytest.mark.parametrize("move", [lambda time: 50.0, lambda time: 50 + time / 100, lambda time: 50 + 0.01 * (time % 2)])
def test_a_setpoint_that_is_sent_again_or_ramped_does_not_blind_the_supervisor(move):
    site = Site(AUTO, "laws.pi.loops.L.gain=45", plant=[*NOISY, 'sensors.L.delay="2 s"'])
    for time in range(200):
        site.unit.set_setpoint("T", move(time))
        site.unit.set_setpoint("L", move(time))
        site.run(1)
    assert "L keeps oscillating" in site.unit.reason


@pytest.mark.parametrize("wave", [np.sin, lambda phase: np.sign(np.sin(phase))])
def test_a_setpoint_that_swings_is_no_oscillation(wave):
    site = Site(AUTO, plant=NOISY)
    for time in range(900):
        site.unit.set_setpoint("L", 50 + 15 * wave(time / 12))
        site.run(1)
    assert site.unit.state is State.AUTO


@pytest.mark.parametrize("kind", mostly_slow(["loops", "observer", "two_dof"], 0))
def test_the_fractionators_loads_stop_no_law(kind):
    folder = CASES / "plants/fractionator"
    design = load_design(folder / "controller.toml", ["law=main", f"laws.main.type={kind}"])
    assert not run_trial(design, load_scenario(folder / "plant.toml")).notes


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_no_example_is_stopped_in_its_own_scenarios():
    for controller, plant, law in example_scenarios():
        design, scenario = load_design(EXAMPLES / f"{controller}.toml"), load_scenario(EXAMPLES / f"{plant}.toml")
        assert not run_trial(design, scenario, law).notes, (plant, law)


def test_a_trial_can_add_the_valves_held():
    """With the flows held, a feed 1 K warmer gives 1/(1 + cooling/flow) K, as the reaction is all but complete."""
    short = ["--set-plant", 'duration="400 s"', "--set-plant", 'events=[{ at = "1 s", set.Ti = 351 }]']
    files = CFSTR / "controller.toml", CFSTR / "plant.toml"
    laws = invoke_json("plant-sim", "trial", *files, "--law", "pid", "--hands-off", *short)["laws"]
    assert [it["ended_in_auto"] for it in laws.values()] == [True, False]
    held = laws["hands-off"]
    assert held["valves"] == {"Q": {"travel": 0, "final": 10}, "Qc": {"travel": 0, "final": 5}}
    assert held["outputs"]["T"]["lowest"] == pytest.approx(460.911, abs=1e-3)
    assert 1 / 1.5 < held["outputs"]["T"]["highest"] - 460.911 < 1


PATHS = {
    "level": ("integrating = true, gain = 0.01", 'gain = 2, integral_time = "200 s"'),
    "static": ("gain = 1", 'gain = 0.2, integral_time = "2 s"'),
    "lag": ('gain = 1, time_constants = ["30 s"]', 'gain = 1, integral_time = "30 s"'),
}


def one_loop(folder, kind, plant, true_valve=""):
    """The load `d` acts as the valve does, so the valve that holds the setpoint is 50 less the load."""
    path, tuning = PATHS[kind]
    model = f"""
        inputs.V = {{ nominal = 50, range = [0, 100] }}
        disturbances.d = {{ nominal = 0, range = [-100, 100] }}
        outputs.T = {{ nominal = 50, range = [0, 100] }}
        paths = [{{ input = "V", output = "T", {path} }}, {{ input = "d", output = "T", {path} }}]
    """
    controller = f"""
        sample_time = "1 s"
        measurements.T.node = "s=T"
        valves.V.node = "s=V"
        laws.main = {{ type = "loops", loops.T = {{ valve = "V", type = "pid", {tuning} }} }}
    """
    design, _ = write_files(folder, model, controller, f'scan_time = "1 s"\nduration = "3000 s"\n{plant}')
    (folder / "model.toml").write_text(model.replace("gain = ", f"gain = {true_valve}", 1))
    trial = run_trial(design, load_scenario(folder / "plant.toml"))
    return " ".join(text for _, text in trial.notes), trial.scores()["valves"]["V"]["final"]


def test_a_frozen_level_leaves_the_valve_that_was_meeting_the_load(tmp_path):
    events = 'events = [{ at = "50 s", set.d = -20 }, { at = "2000 s", sensors.T.fault = "frozen" }]'
    said, valve = one_loop(tmp_path, "level", f"sensors.T.noise = 0.05\n{events}")
    assert "T is bad: it is frozen" in said and valve == pytest.approx(70, abs=0.3)


@pytest.mark.parametrize("kind", mostly_slow(["level", "lag"], 0, 1))
@pytest.mark.parametrize(
    ("sensor", "load"), [("quantisation = 1", -20), ("quantisation = 0.01", -20), ("noise = 0.2", -50)]
)
def test_a_loop_that_follows_a_drifting_load_is_left_alone(tmp_path, kind, sensor, load):
    plant = f'sensors.T.{sensor}\nevents = [{{ at = "100 s", over = "1300 s", set.d = {load} }}]'
    assert one_loop(tmp_path, kind, plant) == ("", pytest.approx(50 - load, abs=1.5))


def test_a_valve_that_is_far_slower_than_the_file_says_is_left_alone(tmp_path):
    plant = 'valves.V.max_rate = 0.2\nevents = [{ at = "10 s", setpoint.T = 85 }, { at = "1000 s", setpoint.T = 20 }]'
    assert one_loop(tmp_path, "lag", plant) == ("", pytest.approx(20, abs=0.1))


@pytest.mark.parametrize("kind", PATHS)
def test_a_reversed_valve_is_found_on_any_kind_of_plant(tmp_path, kind):
    said, valve = one_loop(tmp_path, kind, 'events = [{ at = "50 s", setpoint.T = 52 }]', true_valve="-")
    assert "moves T the wrong way" in said and valve == pytest.approx(50)


@pytest.mark.parametrize("clamp", [100.0, 100.0000015, 98.0])
def test_a_reading_that_runs_into_its_clamp_is_not_frozen(clamp):
    site = Site(AUTO, "measurements.T.setpoint=85", plant=NOISY)
    sensor = site.plant.sensors["T"]
    sensor.read = lambda scan, read=sensor.read: min(read(scan), clamp)
    site.run(300)
    if clamp < 100:  # inside the range, Auto could not tell it from a freeze
        site.in_manual(heat=100)
    site.plant.change("set", "draught", "", -80.0)
    site.run(300)
    assert not site.unit.snapshot().status.bad_signals and site.unit.actual


def test_a_split_range_with_an_integer_tag_follows_a_drifting_load():
    loop = 'type = "pid", gain = 2, integral_time = "30 s", split = { feed = [50, 0], heat = [50, 100] }'
    split = f"laws.pi.loops={{ T = {{ {loop} }} }}"
    site = Site(
        AUTO,
        split,
        "measurements.T.setpoint=30",
        plant=["sensors.T.quantisation=1", "operating_point={ heat = 0, feed = 100 }"],
    )
    site.run(200)
    site.plant.change("set", "draught", "", 60.0, 2500.0)
    site.run(3000)
    assert site.unit.state is State.AUTO and site.plant.outputs[1] == pytest.approx(30, abs=1)
