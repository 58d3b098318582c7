"""Wild readings, and what is learnt of a sensor's noise and refresh."""

import math

import numpy as np
import pytest

from controller import Readings
from controller.unit.inputs import Inputs
from plant_sim import run_trial
from tests.support import CFSTR, invoke
from tests.unit.loop import events, loop

NOISE = 0.05


def noisy(count, level=NOISE):
    return 50 + level * np.random.default_rng(1).standard_normal(count)


def feed(values, settings=(), lag=20, valve=None, load=None):
    """The sensing afterwards, and the places of the readings that were kept from the laws, and that were stale."""
    inputs, aside, stale = Inputs(loop(settings, lag=lag)[0]), [], []
    for place, value in enumerate(map(float, values)):
        signals = {"y": value, "load": load[place] if load else 0.0}
        sample = inputs.take(Readings(signals, []), [valve[place] if valve else 50.0], [50], 1)
        aside += [place] * (sample.measurements[0] is None)
        stale += [place] * (0 in sample.stale)
        assert not inputs.signal_problem({0}, riding_through=True)
    inputs.review()
    return inputs, aside, stale


@pytest.mark.parametrize("refresh", [1, 10])
@pytest.mark.parametrize("wild", [[51], [0], [1e30], [math.inf], [70, 70.1], [80, 20], [-1e9, 55]])
def test_one_or_two_wild_readings_are_set_aside_and_counted(wild, refresh):
    values = noisy(60)
    values[40 : 40 + len(wild)] = wild
    inputs, aside, _ = feed(values.repeat(refresh))
    assert aside == list(range(40 * refresh, (40 + len(wild)) * refresh))
    assert inputs.figures[0].wild_readings == len(wild) and inputs.figures[0].noise < 1.4 * NOISE


def test_operators_keep_the_last_believed_value():
    assert feed([50, 50, 90])[0].measurements == [50]


@pytest.mark.parametrize("level", [0, NOISE])
def test_a_true_step_is_followed_two_samples_later(level):
    inputs, aside, _ = feed(noisy(100, level) + 20 * (np.arange(100) >= 50))
    assert aside == [50, 51] and inputs.figures[0].wild_readings == 0


def test_a_steep_ramp_is_held_up_only_at_its_start():
    assert feed(noisy(80) + np.maximum(np.arange(80) - 49, 0))[1] == [50, 51]


@pytest.mark.parametrize("lag", [0, 0.3])
def test_a_jump_that_a_valve_or_a_measured_load_explains_is_not_held_up(lag):
    values, step = noisy(100) + 10 * (np.arange(100) >= 50), [0.0] * 47 + [10.0] * 53
    values[90] = 75
    assert feed(values, lag=lag, valve=[50 + it for it in step])[1] == [90]
    assert feed(values, ["disturbances.load.node=s=d"], lag, load=step)[1] == [90]


def test_noise_alone_is_never_wild_and_is_learnt():
    inputs, aside, stale = feed(noisy(20_000))
    assert aside == stale == [] and not inputs.advice
    assert inputs.figures[0] == (pytest.approx(NOISE, rel=0.15), 0.5, 0)


def test_the_learnt_noise_rises_quickly():
    assert feed(noisy(40, 3 * NOISE))[0].figures[0].noise > 2 * NOISE


@pytest.mark.parametrize(("level", "word"), [(0.1, "noisier"), (0.005, "quieter")])
def test_the_user_is_told_what_noise_to_write(level, word):
    advice = feed(noisy(2000, level))[0].advice["y"]
    assert word in advice and float(advice.partition("measurements.y.noise = ")[2]) == pytest.approx(level, rel=0.2)


@pytest.mark.parametrize("counts", [0, 0.004])
def test_a_held_reading_is_stale(counts):
    values = noisy(100)
    values = (values / counts).round() * counts if counts else values
    inputs, _, stale = feed(values.repeat(6))
    assert {it for it in range(60, 600) if it % 6} <= set(stale) and not any(it % 6 == 0 for it in stale)
    assert inputs.figures[0].refresh_interval == 3 and "analyser = true" in inputs.advice["y"]
    assert not feed(values.repeat(6), ["measurements.y.analyser=true"])[0].advice


def test_a_refresh_between_two_sample_counts_is_learnt():
    inputs, _, stale = feed(noisy(200)[(np.arange(800) / 4.4).astype(int)])
    assert inputs.figures[0].refresh_interval in (2, 2.5) and len(stale) > 0.7 * 800


@pytest.mark.parametrize(
    "values",
    [
        [50] * 300,
        [50] * 30 + [55] * 30 + [52] * 240,
        np.minimum(np.arange(300) // 7, 20) + 40,
        (noisy(3000, 0.3) + 0.4).round(),
        (noisy(3000) * 20).round() / 20,
    ],
    ids=["rest", "steps", "a count's ramp", "flicker", "noise of a count"],
)
def test_a_steady_or_coarse_signal_is_still_news(values):
    inputs, aside, stale = feed(values)
    assert len(stale) <= len(values) / 200 and len(aside) <= 4 and inputs.figures[0].refresh_interval == 0.5


@pytest.mark.parametrize("law", ["main", "two_dof", "observer"])
def test_wild_readings_do_not_move_the_valve(law):
    glitch = events((60, "sensors.y.bias = -40"), (61, "sensors.y.bias = 0"))
    trial = run_trial(*loop(plant=[glitch, 'duration="90 s"']), law)
    assert np.ptp(trial.valves["u"]) < 1e-6 and not trial.notes
    assert trial.remarks == ["2 wild readings of y set aside"]


def test_a_trial_prints_its_advice():
    plant = "events=[]", 'duration="40 s"', "sensors.T.noise=0.1"
    flags = [part for it in plant for part in ("--set-plant", it)]
    printed = invoke("plant-sim", "trial", CFSTR / "controller.toml", CFSTR / "plant.toml", "--law", "pid", *flags)
    assert "pid: T is noisier" in printed.stdout and "C is" not in printed.stdout


def test_a_lost_link_costs_a_slow_tag_only_the_gap_that_it_cut():
    """Reports come every 6 samples. Those at 12, 18 and 24 give the two whole gaps that make an interval."""
    inputs, learnt = Inputs(loop()[0]), []
    for place, value in enumerate(noisy(5).repeat(6)):
        if place == 8:
            inputs.forget()
        inputs.take(Readings({"y": value}, []), [50.0], [50], 1)
        learnt.append(inputs.noise_estimates[0].refresh.samples)
    assert learnt.index(6) == 24
