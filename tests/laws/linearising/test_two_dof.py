"""`filter_time`, against the transfer functions of the law on a plant G = 1/(20·s + 1) with an exact model."""

import numpy as np
import pytest
from scipy import signal

from plant_sim import run_trial
from tests.unit.loop import events, loop

PLANT_LAG, RESPONSE_TIME, STEP_AT = 20, 10, 1


def response(event, gain, filter_time):
    """The times since the event, and how far y has moved."""
    settings = [f"laws.two_dof.loops.y.{it}" for it in (f"rejection_gain={gain}", f'filter_time="{filter_time} s"')]
    plant = 'scan_time="0.1 s"', 'duration="100 s"', events((STEP_AT, event))
    trial = run_trial(*loop(['sample_time="0.1 s"', *settings], plant), "two_dof")
    assert not trial.notes
    first = np.searchsorted(trial.times, STEP_AT - 0.01)
    return trial.times[first:] - trial.times[first], trial.outputs["y"][first:] - 50


@pytest.mark.parametrize(("gain", "filter_time"), [(0, 5), (2, 0), (2, 5)])
def test_a_load_is_rejected_through_the_filter(gain, filter_time):
    """y = (1 − F·T)·G/(1 + K·F·G)·load, where F is the filter and T the lag of `response_time`."""
    g, f, t = (np.poly1d([time, 1]) for time in (PLANT_LAG, filter_time, RESPONSE_TIME))  # the denominators
    times, moved = response("set.load = 1", gain, filter_time)
    expected = signal.step(((f * t - 1).coeffs, (t * (f * g + gain)).coeffs), T=times)[1]
    assert moved == pytest.approx(expected, abs=0.003)


def test_a_setpoint_does_not_pass_through_the_filter():
    """y = T·setpoint."""
    times, moved = response("setpoint.y = 51", gain=2, filter_time=5)
    assert moved == pytest.approx(1 - np.exp(-times / RESPONSE_TIME), abs=0.003)
