"""The observer law in closed loop. The full sets of seeds are in `benchmarks/quality.py`."""

import numpy as np
import pytest

from controller import load_design
from controller.model.sample import Sample
from controller.support.errors import BadInput
from controller.unit.messages import Mode
from plant_sim import load_scenario, run_trial
from tests import support
from tests.support import CONFIG, QUIET, estimates, in_auto, mostly_slow, run_for, write_files

COARSE = 'scan_time="100 ms"'


def cfstr(controller=(), plant=()):
    return support.cfstr(["law=observer", *controller], plant)


def iae(trial):
    return [scores["iae"] for scores in trial.scores()["measurements"].values()]


def test_it_estimates_the_activity_and_the_delay():
    events = 'events=[{ at = "5 s", set.activity = 0.9 }, { at = "60 s", setpoint.C = 0.17 }]'
    rig = in_auto(*cfstr(["laws.observer.lag_range={}"], [COARSE, events, 'sensors.C.delay="5 s"']), ["observer"])
    run_for(rig, 68)
    found = estimates(rig, "observer")
    assert (found["activity"], found["C.Delay"]) == (pytest.approx(0.9, abs=0.005), pytest.approx(5, abs=0.1))


@pytest.mark.parametrize("delay", mostly_slow([0.1, 0.2], 0))
@pytest.mark.parametrize(
    ("start", "setpoint", "feed"), mostly_slow([(0, 373.8, 110), (0, 373.8, 90), (350, 352, 105), (350, 350, 95)], 2)
)
def test_it_holds_the_jacketed_reactors_unstable_points(delay, start, setpoint, feed):
    both = [f'valves.Tc.delay="{delay} min"', *["operating_point={ Tc = 300, T = 350 }"] * bool(start)]
    design = load_design(CONFIG / "jacketed/controller.toml", both)
    events = [f"events.0.setpoint.T={setpoint}", f"events.1.set.F={feed}"]
    trial = run_trial(design, load_scenario(CONFIG / "jacketed/unstable.toml", [*both, *events]))
    assert not trial.notes and trial.outputs["T"][-1000:] == pytest.approx(setpoint, abs=0.25)


def test_concentration_gives_way_to_temperature():
    def ends(priority):
        short = ["valves.Qc.limits=[0, 5.6]", "supervisor.enabled=false", f"laws.observer.priority={priority}"]
        trial = run_trial(
            *cfstr(short, [*QUIET, COARSE, 'events=[{ at = "1 s", setpoint.C = 0.18 }]', 'duration="200 s"'])
        )
        return trial.outputs["C"][-1], np.abs(trial.outputs["T"] - 460.911).max()

    concentration, temperature_error = ends('["T", "C"]')
    assert concentration < 0.16 and temperature_error < 0.005 < 20 < ends("[]")[1]


def test_a_setpoint_is_approached_at_its_rate():
    step = [*QUIET, COARSE, 'events=[{ at = "1 s", setpoint.T = 463 }]', 'duration="30 s"']
    temperature = run_trial(*cfstr(["laws.observer.loops.T.max_setpoint_rate=0.1"], step)).outputs["T"]
    assert (temperature[200] - temperature[100], temperature[-1]) == pytest.approx((1.0, 463), abs=0.01)


@pytest.mark.slow
def test_a_slow_analyser_leaves_no_offset():
    analyser = ["measurements.C.analyser=true", "laws.observer.delay_range={}"]
    trial = run_trial(
        *cfstr(analyser, [COARSE, "sensors.C.noise=0", 'sensors.C.report_every="10 s"', "events.4.set.activity=1"])
    )
    assert not trial.notes and trial.outputs["C"][-1000:].mean() == pytest.approx(0.16841, abs=5e-4)


@pytest.mark.slow
def test_each_valve_and_sensor_has_its_own_delay_and_an_extra_measurement_helps(tmp_path):
    model = """
        states.a = { rate = "(u + d - a) / 4", nominal = 0 }
        states.b = { rate = "(a - b) / 6", nominal = 0 }
        states.c = { rate = "(v + 0.5*u - c) / 3", nominal = 0 }
        inputs = { u = { nominal = 0, range = [-9, 9] }, v = { nominal = 0, range = [-9, 9] } }
        disturbances.d = { nominal = 0, range = [-1, 1] }
        outputs.A = { value = "a", range = [-5, 5], controlled = false }
        outputs.B = { value = "b", range = [-5, 5] }
        outputs.C = { value = "c", range = [-5, 5] }
    """
    delays = 'valves.u.delay = "1.25 s"\nvalves.v.delay = "0.4 s"\n'
    plant = f'duration = "500 s"\n{delays}sensors = {{ B.delay = "6 s", C.delay = "0.75 s" }}\n'
    plant += 'events = [{ at = "1 s", set.d = 1 }, { at = "60 s", setpoint.C = 1 }]'

    def trial(extra):
        controller = f"""
            sample_time = "0.1 s"
            measurements = {{ {extra} B = {{ node = "i=2", delay = "6 s" }}, C = {{ node = "i=3", delay = "0.75 s" }} }}
            valves.u.node = "i=4"
            valves.v.node = "i=5"
            {delays}
            [laws.main]
            type = "observer"
            estimation_time = "4 s"
            uncertain = {["d", "v", *["B"] * bool(extra)]}
            loops = {{ B = {{ valve = "u", response_time = "2 s" }}, C = {{ valve = "v", response_time = "2 s" }} }}
        """
        return run_trial(*write_files(tmp_path, model, controller, plant))

    helped, alone = trial('A.node = "i=1",'), trial("")
    assert [it.outputs[name][-1] for it in (helped, alone) for name in "BC"] == pytest.approx([0, 1, 0, 1], abs=1e-6)
    assert helped.outputs["C"][600:700] == pytest.approx(
        -np.expm1(-np.maximum(np.arange(100) / 10 - 0.4, 0) / 2), abs=0.03
    )
    assert np.abs(helped.outputs["B"]).max() < 0.65 * np.abs(alone.outputs["B"]).max()


@pytest.mark.slow
def test_an_hour_without_a_measurement_leaves_the_filter_sound():
    design, _ = cfstr()
    law, rest = design.build_law("observer"), design.plant.point
    for count in range(36_400):
        blind = 100 < count < 36_100
        tracked = law.track(Sample(rest.outputs, [None, None] if blind else rest.outputs, [10, 5], rest.values[2:4]))
        if count in (36_099, 36_399):
            covariance = law.estimate.filter.covariance
            sizes = np.sqrt(covariance.diagonal())
            assert (covariance == covariance.T).all() and np.linalg.eigvalsh(covariance / np.outer(sizes, sizes))[0] > 0
    assert tracked.estimates[:2] == pytest.approx([1, 350], rel=1e-3)


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ('uncertain=["activty"]', "did you mean 'activity'"),
        ("uncertain={ Ti.range = [0, 1] }", "leaves out the model's own value"),
        ('delay_range.C=["3 s", "8 s"]', "leaves out the measurement's own delay"),
        ('priority=["X"]', "there is no loop 'X'"),
    ],
)
def test_a_wrong_setting_is_named(setting, said):
    with pytest.raises(BadInput, match=f"laws.observer.*{said}"):
        cfstr([f"laws.observer.{setting}"])[0].build_law("observer")


@pytest.mark.parametrize("law", mostly_slow(["pid", "two_dof"], 0))
def test_the_supervisor_moves_an_oscillating_law_to_the_fallback_and_the_middle_of_its_swing(law):
    rig = in_auto(*cfstr([f"law={law}"], [COARSE, 'sensors.C.delay="8 s"']), [law, "calm"])
    while not rig.unit.fell_back:
        assert rig.plant.time < 100
        rig.sample()
    assert np.array(run_for(rig, 0.5)) == pytest.approx(np.tile([10, 10], (5, 1)), abs=4)  # not at an end of 0 to 20
    run_for(rig, 700 - rig.plant.time)
    assert (rig.unit.law, rig.unit.actual) == ("calm", Mode.Auto) and "calm took over" in rig.unit.reason
    assert rig.plant.outputs[0] == pytest.approx(0.16841, abs=1e-3)


def test_without_a_fallback_the_supervisor_gives_a_runaway_back_to_the_plc():
    wrong_way = ["law=chen", "laws.chen.loops.T.gain=0.3", "auto_resume=true"]
    rig = in_auto(*cfstr(wrong_way, [COARSE]), ["chen"])
    while rig.unit.actual == Mode.Auto:
        assert rig.plant.time < 150
        rig.sample()
    assert "keeps moving away" in rig.unit.reason and rig.unit.target == Mode.Tracking


def test_a_restart_clears_a_filter_that_has_diverged():
    design, _ = cfstr()
    law, rest = design.build_law("observer"), design.plant.point
    good = Sample(rest.outputs, rest.outputs, [10, 5], rest.values[2:4])
    law.track(good)
    with pytest.raises(ArithmeticError, match="diverged"):
        law.track(Sample(rest.outputs, rest.outputs, [np.nan, 5], rest.values[2:4]))
    law.restart()
    assert [law.step(good).demands for _ in range(5)][-1] == pytest.approx([10, 5])
