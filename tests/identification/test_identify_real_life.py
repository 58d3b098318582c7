"""Records as plants make them: under control, with loads, in pieces, and with paths that no simple form fits."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter

from controller import load_design, load_model
from controller.identification.fitting.feedback import find_feedback
from controller.identification.linear_fit import fit_linear
from controller.records import Record
from controller.support.errors import BadInput, LoopwrightError
from plant_sim import load_scenario
from tests.identification.random_plants import Truth
from tests.identification.test_identify import save
from tests.support import invoke, invoke_json, mostly_slow

ROWS = np.arange(900.0)
LAG = Truth(2.0, [20.0], None, 4.0, True)


def steps(*pairs):
    return sum(size * (at <= ROWS) for at, size in pairs)


def under_control(setpoints, seed, every=1, gains=(0.8, 0.04), kick=1.0, load=0.0):
    """LAG under a PI controller, with noise and a coloured load, logged every so many of its samples."""
    random, kept = np.random.default_rng(seed), np.exp(-1 / 20)
    loads = lfilter([0.04], [1, -0.97], random.standard_normal(len(ROWS))) + load
    state, integral, valve, seen = 0.0, 0.0, [0.0] * 4, []
    for setpoint, push in zip(setpoints, loads):
        seen.append(state + 0.03 * random.standard_normal())
        integral += gains[1] * (setpoint - seen[-1])
        valve.append(gains[0] * (kick * setpoint - seen[-1]) + integral)
        state = kept * state + (1 - kept) * 2 * (valve[-5] + push)
    valve, seen = (np.round(50 + np.array(it), 2)[::every] for it in (valve[4:], seen))
    return Record(ROWS[::every], {"u": valve}, {"y": seen}, {}, [])


@pytest.mark.parametrize("how", mostly_slow([{}, {"kick": 0.0}, {"every": 3}, {"gains": (1.2, 0.0)}], 1))
def test_setpoint_moves_show_the_plant_in_closed_loop(how):
    fit = fit_linear(under_control(steps((50, 3), (300, -5), (550, 4), (750, -2)), 1, **how))
    (path,) = fit.paths
    assert (path.gain, sum(path.time_constants) + path.dead_time) == pytest.approx((2, 24), rel=0.1)


@pytest.mark.parametrize(
    "how", mostly_slow([{}, {"load": steps((200, 2), (600, -3))}, {"every": 3}, {"every": 8}, {"gains": (0, 0.01)}], 2)
)
def test_a_closed_loop_without_setpoint_moves_cannot_tell(how):
    fit = fit_linear(under_control(0 * ROWS, 2, **how))
    assert not fit.paths and "closed loop" in fit.refusal


def test_no_model_is_written_from_such_a_record(tmp_path):
    record = under_control(0 * ROWS, 3)
    data = save(tmp_path / "data.csv", time=ROWS, **record.inputs, **record.outputs)
    with pytest.raises(LoopwrightError, match=r"closed loop: u follows y .* step the setpoint"):
        invoke("loopwright", "identify", data, "--inputs", "u", "--outputs", "y", "-o", tmp_path / "model.toml")
    assert not list(tmp_path.glob("*.toml"))


@pytest.mark.slow
def test_an_oscillating_path_and_a_measured_load_reach_the_files(tmp_path):
    random = np.random.default_rng(4)
    valve, load = steps((40, 5), (300, -10), (600, 5)), lfilter([0.3], [1, -0.98], random.standard_normal(len(ROWS)))
    seen = Truth(1.5, [8.0], 0.3, 2.0, True).respond(valve) + LAG.respond(load) + 0.05 * random.standard_normal(900)
    data = save(tmp_path / "data.csv", time=ROWS, u=50 + valve, feed=20 + load, y=70 + seen)
    flags = "--inputs", "u", "--disturbances", "feed", "--outputs", "y", "-o", tmp_path / "model.toml"
    found = invoke_json("loopwright", "identify", data, *flags)
    assert found["unseen_rmse"]["y"] == pytest.approx(0.05, rel=0.02)
    swinging, fed = (file := load_model(tmp_path / "model.toml").file).paths
    assert (swinging.gain, *swinging.time_constants, swinging.damping, fed.gain) == pytest.approx(
        (1.5, 8, 0.3, 2), 0.03
    )
    assert list(file.disturbances) == ["feed"] and "s=feed.PV" in (tmp_path / "controller.toml").read_text()
    assert (tmp_path / "model.html").read_text().count("<svg width") == 2
    scores = invoke_json("plant-sim", "trial", tmp_path / "controller.toml", tmp_path / "plant.toml")
    errors = scores["laws"]["mpc"]["measurements"]["y"]
    assert abs(errors["final_error"]) < errors["peak_error"] / 20


def test_damping_has_the_poles_and_the_zero_of_its_transfer_function(tmp_path):
    text = """inputs.u = { nominal = 1, range = [0, 2] }\noutputs.y = { nominal = 0, range = [-9, 9] }
    [[paths]]\ninput = "u"\noutput = "y"\ngain = 3\nlead = "2 s"\ndamping = 0.25\n"""
    (tmp_path / "model.toml").write_text(text + 'time_constants = ["10 s", "4 s"]')
    found = invoke_json("loopwright", "analyze", tmp_path / "model.toml")
    expected = control.tf([6, 3], np.polymul([100, 5, 1], [4, 1]))
    assert np.sort_complex([complex(*it) for it in found["poles"]]) == pytest.approx(np.sort_complex(expected.poles()))
    assert (found["zeros"][0][0], found["gain"][0][0]) == pytest.approx((-0.5, 3))
    (tmp_path / "model.toml").write_text(text + "integrating = true")
    with pytest.raises(BadInput, match="damping needs a time constant"):
        load_model(tmp_path / "model.toml")


def test_each_stretch_has_its_own_level_start_and_drift():
    valve = steps((30, 4), (170, -6), (290, 9), (420, -5), (585, -7), (700, 3), (810, 4))
    seen = LAG.respond(valve) + 0.05 * np.random.default_rng(5).standard_normal(len(ROWS))
    seen += steps((250, 7), (550, -15)) + 0.004 * ROWS
    kept = np.flatnonzero(ROWS % 300 < 230)
    record = Record(ROWS[: len(kept)], {"u": valve[kept]}, {"y": seen[kept]}, {}, [], (0, 230, 460))
    (path,) = fit_linear(record).paths
    assert (path.gain, *path.time_constants, path.dead_time) == pytest.approx((2, 20, 4), rel=0.02)


def test_a_response_that_no_path_can_follow_is_not_called_good():
    """An echo, as through a recycle."""
    valve = np.repeat(np.random.default_rng(6).choice([-1.0, 1.0], 30), 30)
    seen = Truth(1.0, [3.0], None, 2.0, True).respond(valve) + Truth(0.8, [3.0], None, 45.0, True).respond(valve)
    fit = fit_linear(Record(ROWS, {"u": valve}, {"y": seen + 0.02 * np.sin(ROWS**2)}, {}, []))
    assert fit.paths[0].verdict != "good" and any("single paths fit poorly" in note for note in fit.notes)


def test_a_weak_test_is_told_how_to_improve():
    valve = steps((100, 0.1), (300, -0.2), (500, 0.2), (700, -0.1))
    seen = LAG.respond(valve) + 0.5 * np.random.default_rng(7).standard_normal(len(ROWS))
    (path,) = fit_linear(Record(ROWS, {"u": valve}, {"y": seen}, {}, [])).paths
    assert path.verdict != "good" and "times as large" in path.advice
    assert abs(path.gain - 2) < path.uncertainty["gain"]


@pytest.mark.parametrize("levels", [[-1, 0, 1], np.linspace(-1, 1, 40)])
def test_a_busy_open_loop_test_is_not_taken_for_a_closed_loop(levels):
    """Its steps alternate, so the output foretells the direction of the next one."""
    random = np.random.default_rng(8)
    sizes = np.abs(random.choice(levels, 150)) * np.resize([1, -1], 150)
    valve = np.repeat(sizes, random.integers(6, 20, 150))[: len(ROWS)]
    fit = fit_linear(Record(ROWS, {"u": valve}, {"y": LAG.respond(valve) + 0.02 * random.standard_normal(900)}, {}, []))
    assert fit.paths[0].gain == pytest.approx(2, rel=0.005) and not any("closed loop" in it for it in fit.notes)


@pytest.mark.slow
def test_two_files_and_an_output_that_a_stretch_lacks(tmp_path):
    valve, noise = steps((30, 4), (170, -6), (490, 9), (620, -5)), 0.05 * np.sin(ROWS**2)
    seen = {"y": LAG.respond(valve) + noise, "z": np.where(ROWS < 400, np.nan, noise - LAG.respond(valve))}
    files = [
        save(tmp_path / name, time=ROWS[rows], u=valve[rows], **{key: it[rows] for key, it in seen.items()})
        for name, rows in (("a.csv", slice(0, 380)), ("b.csv", slice(380, None)))
    ]
    (path,) = invoke_json("loopwright", "identify", *files, "--inputs", "u", "--outputs", "y")["paths"]
    assert path["gain"] == pytest.approx(2, rel=0.002)
    record = Record(ROWS, {"u": valve}, seen, {}, [], (0, 390))
    assert [it.gain for it in fit_linear(record).paths] == pytest.approx([2, -2], rel=0.002)


def noisy(values, size=0.05):
    return values + size * np.random.default_rng(9).standard_normal(len(values))


def only_path(valve, seen):
    (path,) = fit_linear(Record(ROWS[: len(valve)], {"u": valve}, {"y": seen}, {}, [])).paths
    return path


EVEN = np.where(ROWS < 60, 0, np.where(ROWS // 30 % 2, -1.0, 1.0))


def test_even_steps_do_not_turn_the_sign():
    assert only_path(EVEN, noisy(2 * EVEN)).gain == pytest.approx(2, rel=0.003)
    late = only_path(EVEN, noisy(Truth(2.0, [5.0], None, 100.0, True).respond(EVEN)))
    assert (late.gain, late.dead_time) == pytest.approx((2, 100), rel=0.005)


@pytest.mark.slow
def test_one_step_with_a_slow_tail_is_not_called_good():
    step = steps((5, 1))[:300]
    tail = Truth(1.0, [10.0], None, 2.0, True).respond(step) + Truth(1.0, [200.0], None, 2.0, True).respond(step)
    path = only_path(step, noisy(tail, 0.03))
    assert path.verdict != "good" or path.gain == pytest.approx(2, rel=0.1)


@pytest.mark.slow
def test_a_sine_tells_the_gain_only_by_its_beginning():
    sine = np.sin(np.arange(1200) / 15)
    seen = noisy(LAG._replace(dead_time=15).respond(sine))
    running, from_rest = only_path(sine[300:], seen[300:]), only_path(sine[:900], seen[:900])
    assert running.verdict == "test again" and "one sine" in running.advice
    assert from_rest.verdict != "test again" and from_rest.gain == pytest.approx(2, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "verdict"), [(0.35, "test again"), (5, "good")])
def test_a_coarse_sensor_needs_large_steps(size, verdict):
    valve = size * steps((20, 1), (150, -2), (300, 2), (480, -2), (600, 2), (760, -2))
    path = only_path(valve, np.round(LAG.respond(valve)))
    assert path.verdict == verdict and ("reads in steps of 1" in path.advice) == (verdict != "good")


@pytest.mark.slow
@pytest.mark.parametrize("rows", [500, 800])
@pytest.mark.parametrize("step_at", [1, 3])
def test_a_brief_test_that_steps_at_once(step_at, rows):
    """Too few rows come first to show that it rests. The heater loses more as it warms, and is read in notches."""
    valve, heater, seen = 50.0 * (ROWS[:rows] >= step_at), 0.0, [0.0]
    for power in valve[:-1]:
        heater += (0.8 * power - heater - 0.004 * heater**2) / 170
        seen.append(seen[-1] + (heater - seen[-1]) / 20)
    settled = max(np.roots([0.004, 1, -0.8 * 50]))
    path = only_path(valve, 0.32 * np.round(noisy(np.array(seen)) / 0.32))
    assert path.gain == pytest.approx(settled / 50, rel=0.1) and path.dead_time < 25


def test_a_level_that_drifts_is_an_integrator():
    valve = steps((20, 1), (90, -2), (200, 2), (340, -2), (420, 2), (600, -2), (700, 2))
    path = only_path(valve, noisy(lfilter([0] * 6 + [0.02], [1, -1], valve) + 0.01 * ROWS))
    assert path.integrating and path.gain == pytest.approx(0.02, rel=0.01)


def test_a_spike_and_a_sensor_at_its_end_are_left_out():
    valve = steps((20, 1), (150, -2), (300, 2), (480, -2), (600, 2), (760, -2))
    seen = noisy(LAG.respond(valve))
    assert only_path(valve, np.minimum(seen, 0.8)).gain == pytest.approx(2, rel=0.01)
    assert only_path(valve, np.where(ROWS == 400, -30, seen)).gain == pytest.approx(2, rel=0.003)


@pytest.mark.slow
def test_a_guessed_range_does_not_scale_the_valves_tag(tmp_path):
    """The record's 47 to 53 must reach the tag as 47 to 53, at the PLC and at the simulator alike."""
    data = save(tmp_path / "data.csv", time=ROWS, u=50 + 3 * EVEN, y=noisy(LAG.respond(3 * EVEN)))
    for _ in "no model yet", "the model holds the first guess":
        found = invoke_json(
            "loopwright", "identify", data, "--inputs", "u", "--outputs", "y", "-o", tmp_path / "model.toml"
        )
        assert any("--range u=0:100" in note for note in found["notes"])
        assert load_design(tmp_path / "controller.toml").settings.valves["u"].raw_range is None
        assert not load_scenario(tmp_path / "plant.toml").settings.plc.valves_in_percent
        for name in "controller.toml", "plant.toml":
            (tmp_path / name).unlink()


@pytest.mark.slow
def test_inputs_that_share_a_swing_and_a_quick_answer():
    """No single path has both. Expected: the sums of the gains that made the record."""
    random, inputs, seen = np.random.default_rng(10), {}, 0 * ROWS
    for name, quick, swinging in ("u", 3.0, -2.0), ("v", -1.0, 2.5), ("w", 2.0, -3.0):
        inputs[name] = np.repeat(random.choice([-1.0, 1.0], 30), 30) * (ROWS > 10)
        seen += Truth(quick, [2.0], None, 0.0, True).respond(inputs[name])
        seen += Truth(swinging, [9.0], 0.15, 12.0, True).respond(inputs[name])
    fit = fit_linear(Record(ROWS, inputs, {"y": noisy(seen)}, {}, []))
    assert [fit.responses[name, "y"].gain for name in inputs] == pytest.approx([1, 1.5, -1], rel=0.01)
    assert sum(it.gain for it in fit.paths if it.input == "v") == pytest.approx(1.5, rel=0.005)


def test_ramps_with_a_jittering_readback_are_no_closed_loop():
    random = np.random.default_rng(11)
    sides = np.repeat(np.resize([1.0, -1.0], 70), random.choice([10, 20, 30], 70))[: len(ROWS)]
    valve = np.convolve(sides, [0.5, 0.5])[: len(ROWS)] + random.choice([0, 2e-6], len(ROWS))
    assert find_feedback(ROWS, valve, {"y": noisy(LAG.respond(valve))}) is None
