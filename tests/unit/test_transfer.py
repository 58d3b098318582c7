"""Changes of mode and law, on a plant that is not the model and without noise."""

import itertools

import numpy as np
import pytest

from controller.unit.messages import Mode
from tests.support import QUIET, cfstr, in_auto, mostly_slow, run_for

OFF_MODEL = [*QUIET, "operating_point={ activity = 0.92, UA = 10.6, Ti = 353 }", 'scan_time="100 ms"']
LAWS = list(cfstr()[0].settings.laws)
SPAN = 20


def settled(controller=()):
    rig = in_auto(*cfstr(["law=pid", *controller], OFF_MODEL))
    run_for(rig, 500)
    return rig


def test_at_the_setpoints_no_change_of_mode_or_law_moves_a_valve():
    rig = settled()
    rest = list(rig.plant.plc.applied)
    assert abs(rest[0] - 10) > 0.3, "the plant is off the model"
    for before, after in itertools.permutations(LAWS, 2):
        moves = []
        for law, mode in ((before, Mode.Auto), (after, Mode.Auto), (after, Mode.Manual), (before, Mode.Tracking)):
            rig.unit.set_law(law)
            rig.unit.set_target(mode)
            moves += run_for(rig, 10 if mode == Mode.Auto else 1)
            assert rig.unit.actual == mode
        assert np.abs(np.array(moves) - rest).max() < SPAN / 1000


@pytest.mark.parametrize("law", mostly_slow(LAWS, 0, 1))
def test_a_law_that_has_barely_tracked_moves_no_valve_however_long_it_runs(law):
    _, scenario = cfstr(plant=OFF_MODEL)
    here = [f"measurements.{name}.setpoint={value}" for name, value in zip("CT", scenario.point.outputs)]
    rig = in_auto(cfstr([f"law={law}", *here])[0], scenario, [law])
    assert np.abs(np.array(run_for(rig, 200)) - [10, 5]).max() < SPAN / 1000


def first_moves(law, transfer_time, filter_time="0 s"):
    away = ["measurements.C.setpoint=0.15", "measurements.T.setpoint=462"]
    times = [f'transfer_time="{transfer_time}"', f'laws.chen.loops.T.filter_time="{filter_time}"']
    rig = in_auto(*cfstr([f"law={law}", *times, *away], OFF_MODEL), [law])
    return np.array([[10, 5], list(rig.plant.plc.applied), *run_for(rig, 2)])


def test_a_pids_output_filter_does_not_multiply_the_offset_of_a_transfer():
    faded, abrupt = first_moves("chen", "2 s", "0.5 s"), first_moves("chen", "0 s", "0.5 s")
    assert faded[:, 1].min() > abrupt[:, 1].min() - 1


@pytest.mark.parametrize("law", ["observer", "two_dof", "chen", "pid"])
def test_away_from_the_setpoints_the_valves_start_where_they_were(law):
    faded, abrupt = first_moves(law, "2 s"), first_moves(law, "0 s")
    assert faded[1] == pytest.approx([10, 5], abs=1e-9)
    assert np.abs(np.diff(faded, axis=0)).max() < np.abs(np.diff(abrupt, axis=0)).max() / 5


@pytest.mark.parametrize("law", mostly_slow(LAWS, 1, 5))
def test_recovery_does_not_depend_on_how_long_a_valve_was_saturated(law):
    def recovery(saturated_for):
        limited = [f"law={law}", "valves.Q.limits=[9, 10.4]", "supervisor.enabled=false"]
        rig = in_auto(*cfstr(limited, [*QUIET, 'scan_time="100 ms"']), [law])
        home = rig.unit.setpoints.values[0]
        rig.unit.set_setpoint("C", 0.18)
        assert run_for(rig, saturated_for)[-1][0] == pytest.approx(10.4)
        rig.unit.set_setpoint("C", home)
        feed = [valves[0] for valves in run_for(rig, 80)]
        assert feed[10] < 10.39, "it leaves the limit within a second"
        assert rig.plant.outputs[0] == pytest.approx(home, abs=3e-4)
        return feed

    assert recovery(300) == pytest.approx(recovery(150), abs=0.05)
