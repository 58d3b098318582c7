"""The default law through slow valves and poor sensors. The full sets of seeds are in `benchmarks/quality.py`."""

import numpy as np
import pytest

from controller import load_design
from controller.support.errors import BadInput
from plant_sim import load_scenario, run_trial
from tests.support import CFSTR, QUIET, ROOT, cfstr, estimates, in_auto, mostly_slow, run_for, write_files

COARSE = 'scan_time="100 ms"'
SLOW = ['valves.Q.lag="2 s"', 'valves.Qc.lag="4 s"']


def scores(trial):
    assert not trial.notes
    found = trial.scores()
    return *(it["iae"] for it in found["measurements"].values()), sum(it["travel"] for it in found["valves"].values())


def on_typical_valves(controller=(), plant=()):
    return cfstr(controller)[0], load_scenario(CFSTR / "typical-valves.toml", [COARSE, *plant])


BOUNDS = [
    ("mpc", [], (0.245, 21, 195)),
    ("mpc", SLOW, (0.25, 26.5, 180)),
    ("observer", [], (0.24, 22.5, 180)),
    ("observer", SLOW, (0.35, 35.5, 180)),
]


@pytest.mark.parametrize(("law", "valves", "most"), mostly_slow(BOUNDS, 0))
def test_it_controls_through_valves_that_it_was_not_told_of(law, valves, most):
    assert (np.array(scores(run_trial(*on_typical_valves(plant=valves), law))) <= most).all()


@pytest.mark.slow
@pytest.mark.parametrize("valves", [[], SLOW])
def test_the_fallback_holds_on_them(valves):
    design, scenario = on_typical_valves(plant=valves)
    trial = run_trial(design, scenario, design.settings.fallback_law)
    assert trial.ended_in_auto and not trial.notes


@pytest.mark.parametrize("tags", mostly_slow([([],), ([f"valves.{it}.position=s={it}" for it in ("Q", "Qc")],)], 0))
def test_it_learns_each_valves_lag(tags):
    steps = 'events=[{ at = "5 s", setpoint.C = 0.168 }, { at = "35 s", setpoint.T = 463 }]'
    rig = in_auto(*on_typical_valves(tags, [steps, *SLOW]), ["observer"])
    run_for(rig, 70)
    found = estimates(rig, "observer")
    assert found["Qc.Lag"] == pytest.approx(4, rel=0.35)
    # Without a tag, the feed's lag and the analyser's delay of 2 s can stand in for each other.
    assert found["Q.Lag"] + (2 if tags else found["C.Delay"]) == pytest.approx(4, abs=0.35)


def test_a_told_lag_leaves_the_filter_unsurprised(tmp_path):
    model = """
        inputs.u = { nominal = 0, range = [-9, 9] }
        outputs.y = { nominal = 0, range = [-5, 5] }
        paths = [{ input = "u", output = "y", gain = 1, time_constants = ["6 s"], dead_time = "1 s" }]
    """
    controller = """
        sample_time = "0.2 s"
        measurements.y.node = "i=1"
        valves.u = { node = "i=2", lag = "3 s" }
        laws.main = { type = "observer", loops.y = { valve = "u", response_time = "1 s" } }
    """
    plant = 'valves.u.lag = "3 s"\nevents = [{ at = "1 s", setpoint.y = 1 }]'
    rig = in_auto(*write_files(tmp_path, model, controller, plant))
    path = [(run_for(rig, 0.2), rig.plant.outputs[0], *estimates(rig).values())[1:] for _ in range(250)]
    outputs, biases = np.array(path).T
    assert np.abs(biases).max() < 0.001 and outputs.max() < 1.005 and outputs[-1] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize(
    ("name", "size"),
    mostly_slow([(name, size) for name in "CT" for size in (-200, -12, -9, -6, 6, 9, 12, 200)], 2, 5, 15),
)
def test_two_false_readings_hardly_move_the_plant(name, size):
    bias = size * {"C": 7.5e-4, "T": 0.05}[name]
    events = f'events=[{{ at = "20 s", sensors.{name}.bias = {bias} }}, {{ at = "20.2 s", sensors.{name}.bias = 0.0 }}]'
    trial = run_trial(*cfstr(plant=[COARSE, events, 'duration="45 s"']))
    assert not trial.notes and trial.scores()["measurements"]["C"]["peak_error"] <= 1.5e-4


@pytest.mark.parametrize(
    "sensors",
    mostly_slow(
        [
            (["sensors.C.noise=1.125e-3", "sensors.T.noise=0.075"],),
            (['sensors.C.report_every="1 s"', 'sensors.T.report_every="1 s"'],),
        ],
        1,
    ),
)
def test_at_rest_the_valves_are_still(sensors):
    assert scores(run_trial(*cfstr(plant=[COARSE, "events=[]", 'duration="600 s"', *sensors])))[2] <= 10


@pytest.mark.parametrize("setpoint", ["T = 461.4", "T = 460.4", "C = 0.158", "C = 0.148"])
def test_a_small_setpoint_change_takes_no_valve_to_a_stop(setpoint):
    events = f'events=[{{ at = "1 s", setpoint.{setpoint} }}]'
    trial = run_trial(*cfstr(plant=[*QUIET, COARSE, events, 'duration="30 s"']))
    assert all(moves.min() > 1.1 and moves.max() < 12 for moves in trial.valves.values())


@pytest.mark.slow
def test_the_released_file_keeps_its_scores():
    design = load_design(ROOT / "tests/released/v1/controller.toml")
    means = np.mean([scores(run_trial(design, cfstr(plant=[f"seed={seed}"])[1])) for seed in range(1, 6)], axis=0)
    assert (means <= 1.1 * np.array([0.096, 8.2, 284])).all()


@pytest.mark.parametrize(
    ("setting", "said"),
    [('lag_range.X=["0 s", "1 s"]', "there is no valve 'X'"), ('lag_range.Q=["1 s", "2 s"]', "the valve's own lag")],
)
def test_a_wrong_band_is_named(setting, said):
    with pytest.raises(BadInput, match=said):
        cfstr([f"laws.observer.{setting}"])[0].build_law("observer")


def test_a_position_tag_that_drops_to_zero_does_no_harm():
    broken = 'events=[{ at = "10 s", valves.Qc.position_bias = -5.0 }]', 'duration="120 s"'
    trial = run_trial(*on_typical_valves(["valves.Qc.position=s=Qc"], broken))
    assert trial.ended_in_auto and trial.scores()["measurements"]["T"]["peak_error"] < 0.08


def test_a_slow_stroke_is_learnt_where_the_valves_effect_bends():
    """The coolant's effect is steep near shut, and a large step takes it there."""
    step = 'events=[{ at = "2 s", setpoint.T = 463 }]'
    rig = in_auto(*on_typical_valves(plant=['valves.Qc={ lag = "0.5 s", max_rate = 1.0 }', step]), ["mpc"])
    run_for(rig, 30)
    assert estimates(rig, "mpc")["Qc.Stroke"] == pytest.approx(20, rel=0.05)
