"""The calculation against the running law, and what `type = "mpc"` alone does on a wrong model."""

import numpy as np
import pytest

from controller import load_design
from controller.commissioning.inspection import Inspection
from controller.linear.frequency import BACK, StepError, unstable_modes, unstable_zeros
from controller.model.sample import Sample
from controller.model.stepping import DelayedModel
from controller.tuning.margins import examine
from plant_sim import load_scenario, run_trial
from tests.laws.mpc.single_loops import SHAPES, iae, random_shape, trial_of
from tests.support import CASES, CFSTR, NO_STATE, mostly_slow, write_files


def case(folder, scenario="plant", controller=(), plant=()):
    design = load_design(CASES / folder / "controller.toml", controller)
    return design, load_scenario(CASES / folder / f"{scenario}.toml", plant)


def span_at_rest(trial):
    return max(np.ptp(moves[-len(moves) // 5 :]) for moves in trial.valves.values())


@pytest.mark.parametrize(("lag", "dead_time"), [(50, 20), (300, 200), (2, 100)])
def test_the_iae_from_a_frequency_response_is_the_dead_time_and_the_lag(lag, dead_time):
    left = np.exp(-1 / lag)
    error = 1 - BACK ** (dead_time + 1) * (1 - left) / (1 - left * BACK)
    assert StepError(30_000)(error) == pytest.approx(dead_time + 1 / (1 - left), rel=0.03)


@pytest.mark.parametrize("share", [0.95, 1.05])
def test_nyquists_test_finds_the_limit_of_an_integrator_with_a_delay(share):
    """Levin and May (1976): x ← x − k·x(n samples ago) is stable for k under 2·cos(nπ/(2n + 1))."""
    difference = 1 + share * 2 * np.cos(20 * np.pi / 41) * BACK**21 / (1 - BACK)
    assert unstable_zeros(difference) == 2 * (share > 1)
    assert unstable_modes((0.5 * share * (difference - 1) + 1)[:, None, None] * np.eye(30)) == 0


def after_a_false_reading(design, output, samples):
    """What that sensor shows, and the valves, under the running law on its model."""
    plant, law, truth, point = design.plant, design.build_law("mpc"), DelayedModel(design.plant), design.plant.point
    valves, size = len(plant.limits), 1e-3 * plant.model.output_spans[output]
    sample = Sample(
        point.outputs, point.outputs, point.values[:valves], point.values[valves : -len(plant.parameters) or None]
    )
    for _ in range(law.structure.warm_up):
        law.step(sample)
    seen, moves = [], []
    for count in range(samples):
        sample.measurements = list(truth.readings)
        sample.measurements[output] += size * (count == 0)
        seen.append((sample.measurements[output] - point.outputs[output]) / size)
        sample.applied = law.step(sample).demands
        moves.append(np.subtract(sample.applied, point.values[:valves]) / size)
        truth.advance([*sample.applied, *point.values[valves:]])
    return np.array(seen), np.array(moves)


FILES = [CASES / name for name in ("trials/fallback", "plants/wood-berry", "plants/surge", "plants/exothermic-cstr")]


@pytest.mark.parametrize("folder", mostly_slow([*FILES, CFSTR], 0, 1))
def test_the_calculated_margins_and_noise_are_those_of_the_running_law(folder):
    design = load_design(folder / "controller.toml", ['laws.mpc={ type = "mpc" }'])
    response = design.build_law("mpc").structure.response
    for output, margins in response.margins.items():
        seen, moves = after_a_false_reading(design, output, 1500)
        assert margins.peak_sensitivity == pytest.approx(np.abs(np.fft.rfft(seen, 12_000)).max(), rel=0.03)
        scatters = design.plant.usual_noise(output) * np.linalg.norm(moves, axis=0)
        assert np.sqrt(response.scatters[output]) == pytest.approx(scatters, abs=0.12 * scatters.max())


@pytest.mark.parametrize(("name", "highest"), [("first-order", 57), ("noise-at-rest", 56), ("fallback", 57.5)])
def test_it_is_sound_and_calm_on_ordinary_plants(name, highest):
    trial = run_trial(*case(f"trials/{name}"))
    assert trial.ended_in_auto and not trial.notes
    assert span_at_rest(trial) < 4 and trial.extremes["y"][1] < highest


@pytest.mark.parametrize("name", mostly_slow(list(SHAPES), 0, 5, 10))
def test_single_loops_beat_simc_and_bear_half_as_much_again(name):
    shape = SHAPES[name]
    assert iae(trial_of(shape)) < 1.1 * iae(trial_of(shape, "simc"))
    for delay in 0.5, 1.5:
        trial = trial_of(shape, gain=1.5, delay=delay)
        part = len(trial.times) // 6
        late, last = (np.abs(trial.outputs["y"][start:][:part] - 55).mean() for start in (-2 * part, -part))
        assert not trial.notes and last < max(0.7 * late, 0.1)


@pytest.mark.parametrize("seed", mostly_slow([*range(10), 1022], 0))
def test_a_random_loop_comes_back_at_each_corner_of_its_errors(seed):
    shape = random_shape(np.random.default_rng(seed))
    for gain, delay in (1.5, 0.5), (1.5, 1.5), (0.5, 1.5):
        trial = trial_of(shape, gain=gain, delay=delay)
        assert not trial.notes and abs(trial.outputs["y"][-20:].mean() - 55) < 1.5


@pytest.mark.parametrize("noise", [0.02, 0.5, 2])
def test_the_valve_at_rest_is_quiet_on_any_noise_that_is_told(noise):
    assert span_at_rest(trial_of(SHAPES["lag 200, dead time 5"], noise=noise)) < 5


def test_a_sensor_that_is_a_minute_later_than_told_does_not_stop_the_heater():
    trial = run_trial(*case("heater", "late-sensor"))
    assert trial.ended_in_auto and not trial.notes and trial.extremes["Tout"][1] < 364


@pytest.mark.slow
def test_a_reading_every_eight_hours_holds_the_column():
    trial = run_trial(*case("column", "lab", ["model=lab-model.toml", 'measurements.top.delay="2 h"']))
    assert trial.ended_in_auto and not trial.notes and max(trial.extremes[it][1] for it in ("top", "btm")) < 1.2


TWO_LOOPS = """
inputs = { u = { nominal = 50, range = [0, 100] }, v = { nominal = 50, range = [0, 100] } }
outputs = { y = { nominal = 50, range = [0, 100] }, z = { nominal = 50, range = [0, 100] } }
paths = [
  { input = "u", output = "y", gain = GAIN, time_constants = ["60 s"], dead_time = "5 s" },
  { input = "v", output = "z", gain = 1, time_constants = ["60 s"], dead_time = "5 s" },
]
"""
WIRED = """
sample_time = "1 s"
measurements = { y = { node = "i=1", noise = 0.1 }, z = { node = "i=2", noise = 0.1 } }
valves = { u.node = "i=3", v.node = "i=4" }
laws.main.type = "mpc"
"""
LOADS = """
scan_time = "1 s"
duration = "4000 s"
sensors = { y.noise = 0.1, z.noise = 0.1 }
events = [{ at = "600 s", valves = { u.bias = 5, v.bias = 5 } }]
"""


@pytest.mark.parametrize(("every", "declared"), mostly_slow([(10, False), (30, True), (120, True), (300, True)], 0, 2))
def test_a_slow_analyser_is_allowed_for_and_slows_no_other_loop(tmp_path, every, declared):
    write_files(tmp_path, TWO_LOOPS.replace("GAIN", "1"), WIRED, LOADS)
    (tmp_path / "true.toml").write_text(TWO_LOOPS.replace("GAIN", "1.5"))
    design = load_design(tmp_path / "controller.toml", [f"measurements.y.analyser={str(declared).lower()}"])
    quick, slow = (
        run_trial(design, load_scenario(tmp_path / "plant.toml", ['model="true.toml"', *reports]))
        for reports in ([], [f'sensors.y.report_every="{every} s"'])
    )
    assert not slow.notes and slow.outputs["y"][-500:] == pytest.approx(50, abs=0.4)
    assert slow.outputs["z"] == pytest.approx(quick.outputs["z"], abs=1e-3)


UNSTABLE = """
inputs.u = { nominal = 0, range = [-50, 50] }
states.x = { rate = "(x + u) / 20", nominal = 0 }
outputs.y = { value = "x", range = [-50, 50] }
"""


def test_an_unstable_plant_gets_a_warning_with_its_margin(tmp_path):
    """No law has a peak sensitivity under e^(pθ) − 1 for a pole p behind a delay θ (Skogestad and Postlethwaite)."""
    controller = 'sample_time = "1 s"\nmeasurements.y = { node = "i=1", delay = "12 s" }\nvalves.u.node = "i=2"\n'
    plant = 'duration = "600 s"\nsensors.y.delay = "12 s"\nevents = [{ at = "30 s", valves.u.bias = 2 }]'
    design, scenario = write_files(tmp_path, UNSTABLE, controller + 'laws.main.type = "mpc"', plant)
    peak, found = (
        examine(design.settings.laws["main"], design.plant).margins[0].peak_sensitivity,
        Inspection(design, NO_STATE),
    )
    assert np.exp(12 / 20) - 1 < peak < 3.2 and run_trial(design, scenario).outputs["y"][-1] == pytest.approx(
        0, abs=0.1
    )
    assert any(f"its peak sensitivity is {peak:.3g}" in it and "the plant is unstable" in it for it in found.warnings)
    assert "law main suits the model" not in found.passed


@pytest.mark.parametrize("speed", mostly_slow([0.02, 0.15], 1))
def test_a_low_speed_takes_no_feedback_from_a_plant_that_needs_it(tmp_path, speed):
    controller = 'sample_time = "1 s"\nmeasurements.y = { node = "i=1", delay = "2 s" }\nvalves.u.node = "i=2"\n'
    plant = 'duration = "600 s"\nsensors.y.delay = "2 s"\nevents = [{ at = "30 s", valves.u.bias = 10 }]'
    trial = run_trial(
        *write_files(tmp_path, UNSTABLE, controller + f'laws.main = {{ type = "mpc", speed = {speed} }}', plant)
    )
    assert not trial.notes and trial.extremes["y"][1] < 20 and trial.outputs["y"][-1] == pytest.approx(0, abs=0.1)


def test_the_margins_of_a_limit_are_those_with_the_limit_reached():
    design = case("trials/ramp-limit")[0]
    ramp = examine(design.settings.laws["mpc"], design.plant).margins[design.model.output_names.index("ramp")]
    assert ramp.peak_sensitivity > 1.05 and np.isfinite(ramp.delay_margin)


def test_check_prints_the_margins_of_the_law_as_written():
    plain, tuned = (
        Inspection(case("trials/first-order", "plant", it)[0], NO_STATE)
        for it in ([], ["laws.mpc.weights.y=30", 'laws.mpc.estimation_time="4 s"'])
    )
    assert "law mpc suits the model" in plain.passed and not [it for it in plain.warnings if "margins" in it]
    assert any(it.startswith("law mpc, y: peak sensitivity 1.") and "delay margin" in it for it in plain.passed)
    assert any("laws.mpc: its margins are thin" in it for it in tuned.warnings)


@pytest.mark.slow
def test_ten_valves_by_thirteen_measurements_are_sized_soundly():
    design = load_design(CASES / "trials/ten-by-thirteen/controller.toml")
    assert max(it.peak_sensitivity for it in examine(design.settings.laws["mpc"], design.plant).margins.values()) < 1.85
