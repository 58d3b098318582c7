"""Taking over moves no valve by a jump: from Manual, on a valve's return to service, and after a law is stopped."""

import numpy as np
import pytest

from controller.unit.messages import Mode
from plant_sim import run_trial
from tests.laws.mpc.test_sizing import case
from tests.support import QUIET, cfstr, in_auto, run_for


@pytest.mark.parametrize("seconds", [2, 6])
def test_from_manual_to_auto_mpc_blends_in_over_the_transfer_time(seconds):
    """The coolant is wanted shut, and gets there on a straight line. No valve moves by over 5 % in a sample."""
    rig = in_auto(*cfstr([f'transfer_time="{seconds} s"'], QUIET), ["mpc"])
    rig.unit.set_target(Mode.Manual)
    rig.unit.set_manual("Qc", 8)
    run_for(rig, 15)
    rig.unit.set_target(Mode.Auto)
    valves = np.array([rig.plant.plc.applied[:], *run_for(rig, seconds)])
    assert valves[1:, 1] == pytest.approx(np.linspace(8, 0, 10 * seconds, endpoint=False), abs=0.05)
    assert np.abs(np.diff(valves, axis=0)).max() < 1.001


def test_a_valve_that_returns_to_service_does_not_throw_the_other():
    rig = in_auto(*cfstr(["valves.Qc.critical=false"], QUIET), ["mpc"])
    rig.unit.steering.set_in_service("Qc", False)
    rig.unit.set_manual("Qc", 7)
    run_for(rig, 40)
    rig.unit.steering.set_in_service("Qc", True)
    valves = np.array([rig.plant.plc.applied[:], *run_for(rig, 2)])
    assert np.abs(np.diff(valves, axis=0)).max() < 1 and np.ptp(valves[:, 1]) > 1


@pytest.mark.parametrize("rate", ["", "valves.u.max_rate=2"])
def test_a_fallback_starts_from_the_middle_of_a_swing(rate):
    """The hot PI is unstable. At rest the valve is at 50 + 5/1.5, and the swing takes it far to either side."""
    hot = 'laws.mpc={ type = "loops", loops.y = { valve = "u", type = "pid", gain = 4, integral_time = "60 s" } }'
    trial = run_trial(
        *case(
            "trials/fallback",
            "plant",
            [hot, *filter(None, [rate])],
            ['duration="2500 s"', 'events=[{ at = "56 s", setpoint.y = 55 }]'],
        )
    )
    stopped = np.searchsorted(trial.times, trial.notes[0][0])
    valve, y = trial.valves["u"], trial.outputs["y"]
    assert trial.fell_back and trial.ended_in_auto and np.ptp(valve[:stopped]) > 60
    assert np.abs(y[stopped + 40 :] - 55).max() < np.abs(y[:stopped] - 55).max() and y[-1] == pytest.approx(55, abs=0.3)
    assert valve[stopped + 60 :] == pytest.approx(53.3, abs=12)
