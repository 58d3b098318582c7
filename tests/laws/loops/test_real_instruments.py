"""Single loops behind lagging valves and sensors that report now and then. Expected values are closed forms."""

import numpy as np
import pytest

from controller import load_design
from controller.model.sample import Sample
from plant_sim import run_trial
from tests.support import write_files

WIDE = "{ nominal = 0, range = [-100, 100] }"
ONE_LOOP = f"""
inputs.u = {WIDE}
outputs.y = {WIDE}
paths = [{{ input = "u", output = "y", gain = 2, time_constants = ["5 s"], dead_time = "3 s" }}]
"""
HEAD = """sample_time = "0.05 s"
transfer_time = "0 s"
supervisor.enabled = false
measurements.y.node = "i=1"
valves.u.node = "i=2"
laws.main.type = "loops"
"""
STEP = 'scan_time = "0.05 s"\nduration = "40 s"\nevents = [{ at = "1 s", setpoint.y = 1 }]\n'
CHEN = 'type = "chen", loop_gain = 1e5, correction = 0.4, correction_time = "4 s"'


def loop(figures):
    return f'laws.main.loops.y = {{ valve = "u", {figures} }}\n'


def demands(law, readings, every):
    """With the valve stuck at 0, and a report of `readings` each `every` samples."""
    return np.array(
        [
            law.step(
                Sample([0.0], [readings[k - k % every]], [0.0], [], 1, frozenset([0] if k % every else []))
            ).demands[0]
            for k in range(len(readings))
        ]
    )


@pytest.mark.parametrize("block", ["pid", "smith"])
def test_the_derivative_of_a_ramp_is_its_slope_however_seldom_it_is_reported(tmp_path, block):
    figures = f'type = "{block}", gain = 3, derivative_time = "2 s"'
    design = write_files(tmp_path, ONE_LOOP, HEAD + loop(figures))[0]
    samples = np.arange(600)
    ramp = 0.1 * 0.05 * np.minimum(samples, 400)
    derivative = demands(design.build_law("main"), ramp, 40) + 3 * ramp[samples - samples % 40]
    assert derivative[100:440] == pytest.approx(-3 * 2 * 0.1, rel=1e-3)
    assert derivative.min() > -0.601 and derivative[-1] == pytest.approx(0, abs=1e-6)


def test_the_first_report_after_tracking_covers_the_time_spent_tracking(tmp_path):
    figures = 'type = "pid", gain = 1, derivative_time = "2 s", derivative_filter = 1e6'
    law = write_files(tmp_path, ONE_LOOP, HEAD + loop(figures))[0].build_law("main")
    for sample in range(40):
        law.track(Sample([0.0], [0.0], [0.0], [], 1, frozenset([0] if sample else [])))
    # A change of 1 in 2 s: 1 from the proportional term, and 1 from the derivative.
    assert law.step(Sample([0.0], [1.0], [0.0], [])).demands[0] == pytest.approx(-2, rel=1e-3)


SMITH = 'type = "smith", gain = 1, integral_time = "5 s"'


@pytest.mark.parametrize("figures", [SMITH, CHEN.replace("1e5", "3") + ', model = "dynamic"'])
def test_with_a_true_model_held_readings_do_not_change_the_response(tmp_path, figures):
    model = ONE_LOOP.replace(', dead_time = "3 s"', "")
    controller = HEAD + loop(figures) + "measurements.y.analyser = true\n"
    steady, held = (
        run_trial(*write_files(tmp_path, model, controller, f'{STEP}sensors.y.report_every = "{every} s"'))
        for every in (0, 2)
    )
    assert held.valves["u"] == pytest.approx(steady.valves["u"], abs=5e-4)


def lagging(tmp_path, model, controller, told):
    plant = STEP + 'valves.u.lag = "2 s"\n'
    return run_trial(*write_files(tmp_path, model, controller + 'valves.u.lag = "2 s"\n' * told, plant))


def test_a_smith_predictor_told_of_the_lag_gives_the_delay_free_loop_delayed(tmp_path):
    told, untold = (lagging(tmp_path, ONE_LOOP, HEAD + loop(SMITH), told) for told in (True, False))
    # The integral cancels the plant's lag, which leaves 0.4/(2s² + s + 0.4).
    t, damping, wave = np.maximum(told.times - 4, 0), 0.25, np.sqrt(0.2 - 0.25**2)
    expected = 1 - np.exp(-damping * t) * (np.cos(wave * t) + damping / wave * np.sin(wave * t))
    assert np.abs(told.outputs["y"] - expected).max() < 0.012 < 0.17 < np.abs(untold.outputs["y"] - expected).max()


def test_chens_compensator_does_not_take_a_told_lag_for_a_load(tmp_path):
    model = f'inputs.u = {WIDE}\noutputs.y = {{ value = "2 * u", range = [-100, 100] }}\n'
    told, untold = (lagging(tmp_path, model, HEAD + loop(CHEN), told) for told in (True, False))
    assert told.valves["u"][told.times > 1.2] == pytest.approx(0.5, abs=0.003) and untold.valves["u"].max() > 0.65


def test_direct_synthesis_counts_a_lag_as_dead_time(tmp_path):
    model = f'states.x = {{ rate = "(x + u) / 10", nominal = 0 }}\ninputs.u = {WIDE}\n'
    model += 'outputs.y = { value = "x", range = [-100, 100] }\n'
    path = write_files(tmp_path, model, HEAD + loop('type = "direct_synthesis", response_time = "4 s"'))[0].path
    ideal, lag, delay = (
        demands(load_design(path, told).build_law("main"), np.arange(5.0), 1)
        for told in ([], ['valves.u.lag="1 s"'], ['valves.u.delay="1 s"'])
    )
    assert lag == pytest.approx(delay) and lag != pytest.approx(ideal, rel=0.01)


@pytest.mark.parametrize(("own", "other", "left"), [(1, 3, 0.03), (3, 1, 0.03), (2, 0, 0.03), (0, 2, 0.4)])
def test_a_decoupler_shields_the_other_loop_behind_unequal_valves(tmp_path, own, other, left):
    gains = {("u", "y"): 2, ("v", "y"): 0.5, ("u", "z"): 1, ("v", "z"): 2}
    paths = [
        f'{{ input = "{u}", output = "{y}", gain = {k}, time_constants = ["5 s"] }}' for (u, y), k in gains.items()
    ]
    model = "".join(f"{name} = {WIDE}\n" for name in ("inputs.u", "inputs.v", "outputs.y", "outputs.z"))
    model += f"paths = [{', '.join(paths)}]"
    controller = HEAD + 'measurements.z.node = "i=3"\nvalves.v.node = "i=4"\nlaws.main.decoupler.kind = "simplified"\n'
    controller += loop('type = "pid", gain = 0.5, integral_time = "5 s"')
    controller += 'laws.main.loops.z = { valve = "v", type = "pid", gain = 0.01 }\n'
    lags = f'valves.u.lag = "{own} s"\nvalves.v.lag = "{other} s"\n'
    told, untold = (
        np.abs(run_trial(*write_files(tmp_path, model, controller + extra, STEP + lags)).outputs["z"]).max()
        for extra in (lags, "")
    )
    assert told < left * untold
