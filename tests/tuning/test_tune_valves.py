"""What tuned settings do to the valves, and when they have derivative action."""

import numpy as np
import pytest

from controller.tuning.search import tune
from controller.tuning.wear import ringing_of
from plant_sim import run_trial
from tests.support import invoke, invoke_json, mostly_slow, write_files

HEAD = """sample_time = "0.5 s"
supervisor.enabled = false
measurements.y.node = "i=1"
valves.u.node = "i=2"
"""
SIGNALS = "inputs.u = { nominal = 50, range = [0, 100] }\noutputs.y = { nominal = 50, range = [0, 100] }\n"
IDLE = 'laws.main.type = "none"\n'
QUIET = "measurements.y.noise = 1e-4\n"
TANK = SIGNALS + 'paths = [{ input = "u", output = "y", gain = 0.002, integrating = true }]\n'


def lags(*times, dead_time=0):
    constants = [f"{time} s" for time in times]
    path = f'input = "u", output = "y", gain = 2, time_constants = {constants}, dead_time = "{dead_time} s"'
    return f"{SIGNALS}paths = [{{ {path} }}]\n"


def tuned_loop(folder, model, told=QUIET, kind="pid", robustness=1.0):
    return tune(kind, write_files(folder, model, HEAD + IDLE + told)[0].plant, robustness).table["loops"]["y"]


def in_seconds(text):
    return float(text.removesuffix(" s"))


@pytest.mark.parametrize(("kind", "law"), mostly_slow([("pid", "loops"), ("observer", "observer")], 0))
def test_a_noisy_level_left_to_its_defaults_moves_the_valve_as_stated_and_within_the_limit(tmp_path, kind, law):
    controller = f'{HEAD}measurements.y.noise = 0.3\nlaws.main.type = "{law}"\n'
    plant = 'scan_time = "0.5 s"\nduration = "1 h"\nsensors.y.noise = 0.3\n'
    design, scenario = write_files(tmp_path, TANK, controller, plant)
    stated = invoke_json("loopwright", "tune", design.path, "--law", kind)["laws"][kind]["valve_noise"]["u"]
    valve = run_trial(design, scenario).valves["u"]
    assert np.abs(np.diff(valve)).sum() == pytest.approx(stated["travel_per_hour"], rel=0.02)
    assert valve.std() == pytest.approx(stated["scatter"], rel=0.05)
    assert 0.05 < np.abs(np.diff(valve)).mean() < 0.26  # a quarter of a percent each sample, and not needlessly less


def test_the_text_gives_the_travel_and_owns_up_to_an_assumed_noise(tmp_path):
    path = write_files(tmp_path, lags(20, dead_time=4), HEAD + IDLE)[0].path
    text = invoke("loopwright", "tune", path, "--law", "pid").stdout
    assert "full strokes an hour" in text and "measurements.y.noise is not given; 0.2 is assumed" in text
    assert "assumed" not in invoke("loopwright", "tune", path, "--law", "pid", "--set", "measurements.y.noise=1").stdout


def test_two_lags_get_the_simc_pid(tmp_path):
    loop = tuned_loop(tmp_path, lags(30, 12, dead_time=6), robustness=0.75)
    # Skogestad (2003), in the standard form and with half a sample in θ. τc is the search's second, 1.5 × 0.75 θ.
    gain, factor = 30 / (2 * 2.125 * 6.25), 1 + 12 / 30
    found = loop["gain"], in_seconds(loop["integral_time"]), in_seconds(loop["derivative_time"])
    assert found == pytest.approx((gain * factor, 30 * factor, 12 / factor), rel=0.002)


@pytest.mark.parametrize("model", [lags(30, dead_time=6), lags(30, 2, dead_time=20)])
def test_there_is_no_derivative_where_the_dead_time_rules(tmp_path, model):
    assert "derivative_time" not in tuned_loop(tmp_path, model)


@pytest.mark.parametrize("kind", ["pid", "smith"])
def test_a_valves_lag_counts_as_one_of_the_plants(tmp_path, kind):
    told = tuned_loop(tmp_path, lags(30, dead_time=4), QUIET + 'valves.u.lag = "8 s"\n', kind)
    assert told == tuned_loop(tmp_path, lags(30, 8, dead_time=4), kind=kind)


def test_a_slow_stroke_gets_a_loop_that_does_not_outrun_it(tmp_path):
    plant = 'scan_time = "0.5 s"\nduration = "900 s"\nvalves.u.max_rate = 0.2\n'
    plant += 'events = [{ at = "1 s", setpoint.y = 55 }]\n'
    model = TANK.replace("0.002", "0.02")

    def swing(told):
        trial = run_trial(*write_files(tmp_path, model, f'{HEAD}{QUIET}{told}laws.main.type = "loops"\n', plant))
        return np.abs(np.diff(trial.outputs["y"])).sum()

    assert swing("valves.u.max_rate = 0.2\n") < 1.5 * 5 < 30 * 5 < swing("")


def test_gain_that_holds_a_runaway_is_not_given_up_for_an_assumed_noise(tmp_path):
    model = 'states.x = { rate = "(x * x - x + (u - 50) / 10) / 60", nominal = 0 }\n'  # unstable over x = 0.5
    model += 'inputs.u = { nominal = 50, range = [0, 100] }\noutputs.y = { value = "x", range = [-1, 2] }\n'
    assumed, quiet, told = (tuned_loop(tmp_path, model, it) for it in ("", QUIET, "measurements.y.noise = 0.006\n"))
    assert assumed == quiet and "filter_time" in told and "filter_time" not in quiet


@pytest.mark.parametrize("share", [0.0, 0.3, 0.8])
def test_ringing_is_the_sum_of_a_geometric_series(share):
    moves = ((-share) ** np.arange(200))[:, None]
    assert ringing_of(moves) == pytest.approx(share**2 / (1 - share))
    assert ringing_of(np.array([[1.0], [-0.9], [-0.1], [0.0]])) == 0  # a kick that is taken back once


MIXER = """
inputs.u = { nominal = 5, range = [0, 10] }
inputs.v = { nominal = 5, range = [0, 10] }
outputs.y = { nominal = 10, range = [0, 20] }
outputs.z = { nominal = 40, range = [10, 60] }
paths = [
  { input = "u", output = "y", gain = 1, time_constants = ["5 s"] },
  { input = "v", output = "y", gain = 1, time_constants = ["5 s"] },
  { input = "u", output = "z", gain = -2.4, time_constants = ["5 s"], dead_time = "8 s" },
  { input = "v", output = "z", gain = 1.6, time_constants = ["5 s"], dead_time = "8 s" },
]
"""
MIXING = HEAD + 'measurements.z.node = "i=3"\nvalves.v.node = "i=4"\ntransfer_time = "0 s"\n'
PAIRED = 'laws.main = { type = "observer", loops = { y.valve = "u", z.valve = "v" } }\n'


def test_a_state_is_taken_at_the_horizon_of_the_row_that_reads_it(tmp_path):
    timed = PAIRED.replace("y.valve", 'y.response_time = "9 s", z.response_time = "9 s", y.valve')
    law = write_files(tmp_path, MIXER, MIXING + timed)[0].build_law("main")
    assert law.state_horizons({0: [0], 16: [1]}) == {0: [0, 0, 16, 16], 16: [0, 0, 16, 16]}


@pytest.mark.slow
def test_a_tuned_observer_does_not_ring_when_one_measurement_is_far_later(tmp_path):
    plant = 'scan_time = "0.5 s"\nduration = "60 s"\nevents = [{ at = "5 s", setpoint.y = 10.5 }]\n'
    for valve in run_trial(*write_files(tmp_path, MIXER, MIXING + PAIRED, plant)).valves.values():
        # Out to its peak and back is twice its swing at most.
        assert np.abs(np.diff(valve)).sum() < 2 * np.ptp(valve)
