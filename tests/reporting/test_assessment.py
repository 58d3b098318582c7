"""Which loop needs work, on records whose fault is known because it was put there."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from controller.reporting import stretches
from controller.reporting.minimum_variance import MinimumVariance
from controller.reporting.needs import needs_work
from controller.reporting.oscillation import oscillations
from controller.reporting.stiction import positions
from tests.reporting.loops import Process
from tests.reporting.test_report import Site
from tests.support import write_files

LAG, LEVEL = Process(), Process(lag=20, integrates=True)
TIMES = np.arange(2400)
STEADY, SWINGING = np.full(len(TIMES), 1.3), 3 * np.sin(2 * np.pi * TIMES / 60)


def autoregression(pole, count, seed=1):
    return lfilter([1], [1, -pole], np.random.default_rng(seed).normal(size=count))


def site_of(folder, process, series):
    site = Site(folder)
    write_files(folder, *process.files())
    site.record(0, len(series["y.PV"]), series)
    return site


@pytest.mark.parametrize("delay", [1, 2, 6])
def test_the_index_of_a_first_order_autoregression(delay):
    """Its impulse response is pᵏ, so the first d terms hold 1 − p²ᵈ of the variance."""
    variance = MinimumVariance(delay)
    variance.add(autoregression(0.9, 100_000), 1.0)
    assert variance.figures()["index"] == approx(1 - 0.9 ** (2 * delay), rel=0.03)


def test_setpoint_changes_bad_readings_and_manual_are_left_out(tmp_path, monkeypatch):
    """Four samples of dead time make a delay of five, in which the errors add up to √Σ 0.5²ᵏ."""
    monkeypatch.setattr(stretches, "WINDOW_ROWS", 2000)
    monkeypatch.setattr("controller.reporting.batches.BATCH_ROWS", 500)
    setpoints, modes = np.repeat([50.0, 70.0], 2500), np.full(5000, 2)
    readings = setpoints + autoregression(0.5, 5000)
    readings[2500:2520], readings[900], readings[4600:], modes[4600:] = 50, np.nan, 0, 1
    series = {"y.PV": readings.tolist(), "y.Setpoint": setpoints.tolist(), "Mode.Actual": modes.tolist()}
    found = site_of(tmp_path, LAG, series).report()
    loop = found["loops"]["y"]
    assert (loop["delay"], loop["oscillation"], found["needs_work"]) == (5, None, [])
    assert [loop["minimum_variance"][it] for it in ("spread", "least_spread")] == approx([0.75**-0.5] * 2, rel=0.04)


def test_a_sluggish_loop_is_named(tmp_path):
    site = site_of(tmp_path, replace(LAG, delay=0), {"y.PV": (10 + autoregression(0.99, 3000)).tolist()})
    assert site.report()["loops"]["y"]["minimum_variance"]["least_spread"] == approx(1, rel=0.04)
    assert site.said().startswith("y most needs work: its spread is")


def test_a_cycle_is_found_in_the_quarter_that_has_it_and_none_in_noise():
    values = np.random.default_rng(2).normal(size=8000)
    values[2000:4000] += 1.5 * np.sin(2 * np.pi * np.arange(2000) / 37)
    assert list(oscillations(values)) == [(slice(2000, 4000), approx(37, rel=0.02))]
    assert not any(list(oscillations(autoregression(pole, 8000, seed))) for pole in (0, 0.9, 1) for seed in range(10))


def test_a_valve_on_a_ramp_climbs_by_static_less_sliding_friction():
    ramp = np.arange(0, 20, 0.001)
    path = positions(ramp, np.array(3.0), np.array(1.0), np.array(0.0))
    assert np.unique(path) == approx(np.arange(0, 20, 2), abs=0.02)


@pytest.mark.parametrize("process", [LAG, LEVEL])
def test_a_loop_at_its_ultimate_gain_cycles_with_the_ultimate_period(tmp_path, process):
    reset = process.simc()[1]
    gain, period = process.ultimate(reset)
    cycle = site_of(tmp_path, process, process.run(gain, reset, STEADY)).report()["loops"]["y"]["oscillation"]
    assert (cycle["cause"], cycle["period"]) == ("tuning", approx(period, rel=0.03))


@pytest.mark.parametrize("process", [LAG, LEVEL])
def test_a_sticking_valve_is_named(tmp_path, process):
    said = site_of(tmp_path, process, process.run(*process.simc(), STEADY, stick=4)).said()
    assert said.startswith("y most needs work: it oscillates") and "stiction in u" in said


def test_a_sticking_valve_is_named_without_a_regular_cycle(tmp_path):
    loads = 0.3 * autoregression(0.995, 6000)
    site = site_of(tmp_path, LAG, LAG.run(*LAG.simc(), loads, stick=4))
    loop = site.report()["loops"]["y"]
    assert (loop["oscillation"], loop["stiction"]["valve"]) == (None, "u")
    assert site.said().startswith("y most needs work: it swings without a regular period. Likely cause: stiction in u")


@pytest.mark.parametrize("process", [LAG, LEVEL])
@pytest.mark.parametrize("period", [30, 60, 200])
def test_a_load_that_switches_is_not_taken_for_stiction(tmp_path, process, period):
    loads = np.where(TIMES % period < period / 2, 4.0, -4.0)
    loop = site_of(tmp_path, process, process.run(*process.simc(), loads)).report()["loops"]["y"]
    assert (loop["oscillation"]["cause"], loop["stiction"]) == ("cannot_tell", None)


@pytest.mark.parametrize(
    ("recorded", "manual", "cause"),
    [({"d.PV": SWINGING.tolist()}, 0, "load"), ({}, 800, "load"), ({"d.PV": 1.3}, 0, "cannot_tell")],
)
def test_a_load_is_blamed_only_on_evidence(tmp_path, recorded, manual, cause):
    """Its amplitude in the loop is 3·|G / (1 + G·C)|."""
    (gain, reset), s = LAG.simc(), 2j * math.pi / 60
    plant = 1 / (10 * s + 1)
    amplitude = 3 * abs(plant / (1 + plant * np.exp(-4.5 * s) * gain * (1 + 1 / (reset * s))))
    site = site_of(tmp_path, LAG, LAG.run(gain, reset, SWINGING, manual=manual) | recorded)
    cycle = site.report()["loops"]["y"]["oscillation"]
    assert (cycle["cause"], cycle["period"], cycle["amplitude"]) == (cause, approx(60, 0.01), approx(amplitude, 0.02))


@pytest.mark.parametrize(("manual", "cause"), [(0, "cannot_tell"), (800, "tuning")])
def test_with_a_wrong_model_tuning_shows_only_when_the_cycle_stops(tmp_path, manual, cause):
    series = LAG.run(LAG.ultimate(10)[0], 10, STEADY, noise=0.005, manual=manual)
    cycle = site_of(tmp_path, replace(LAG, gain=0.3), series).report()["loops"]["y"]["oscillation"]
    assert cycle["cause"] == cause


def test_loops_are_ranked_by_kind_and_then_by_share_of_the_range():
    def loop(span, amplitude=None, index=1.0):
        cycle = amplitude and {"amplitude": amplitude, "period": 60, "share": 1, "evidence": "none", "signal": None}
        variance = {"index": index, "spread": 9, "least_spread": 9 * index**0.5, "offset": 0}
        return {"range": span, "noise": 0.1, "oscillation": cycle, "stiction": None, "minimum_variance": variance}

    loops = {"sound": loop(10), "wide": loop(10, index=0.01), "slight": loop(1000, 5), "worst": loop(10, 1)}
    others = {name: {"unit": "", "verdict": "better"} for name in loops}
    ranked = needs_work({"loops": loops, "measurements": others, "model": {"measurements": others}})
    assert [it["name"] for it in ranked] == ["worst", "slight", "wide"]
