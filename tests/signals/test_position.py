"""Position feedback names a stuck valve, clears a slow one, and costs nothing when it is wrong itself."""

import math

import pytest

from controller import Mode, Readings
from controller.diagnostics.window import Window
from controller.plc.tags import TagSet
from controller.support.errors import BadInput
from controller.unit.inputs import Inputs
from plant_sim import run_trial
from tests.support import cfstr, in_auto, mostly_slow, run_for
from tests.unit.loop import events, loop

TAG = "valves.u.position=s=p"
STEPS = events((10, "setpoint.y = 65"), (150, "set.load = 25"))


def test_the_simulated_position_lags_and_does_not_see_the_bias():
    rig = in_auto(*loop([TAG], ['valves.u={ lag = "4 s", bias = 7, position_bias = 1 }']), ["main"])
    rig.unit.set_target(Mode.Manual)
    rig.unit.set_manual("u", 60)
    run_for(rig, 4.5)
    assert rig.unit.snapshot().positions == [pytest.approx(61 - 10 / math.e, abs=0.01)]


def test_laws_get_a_position_only_where_it_is_good():
    def positions(settings, found):
        readings = Readings({"C": 0.153, "T": 460.0}, [10, 5], positions=found)
        return Inputs(cfstr(settings)[0]).take(readings, readings.valves, [0.153, 460], 1).positions

    assert positions([], {}) == ()
    for reading, given in ((5.2, 5.2), ("its status is Bad", None), (math.nan, None), (25.0, None)):
        assert positions(["valves.Qc.position=s=p"], {"Qc": reading}) == [None, given]


def test_it_is_scaled_like_the_command_unless_it_has_its_own_raw_range():
    both = ["valves.Q.position=s=a", "valves.Qc.position=s=b", "valves.Qc.position_raw_range=[4, 20]"]
    design = cfstr(both)[0]
    tags = TagSet(design).positions
    for (tag, ends), span in zip(((tags["Q"], (0, 100)), (tags["Qc"], (4, 20))), design.model.input_ranges):
        assert [tag.offset + tag.gain * raw for raw in ends] == pytest.approx(span)


@pytest.mark.parametrize(
    ("setting", "words"), [("position=s=u", "command's own tag"), ("position_raw_range=[4, 20]", "add position")]
)
def test_a_position_that_is_no_feedback_is_refused(setting, words):
    with pytest.raises(BadInput, match=words):
        loop([f"valves.u.{setting}"])


@pytest.mark.parametrize(("law", "noise"), mostly_slow([(a, b) for a in ("pid", "two_dof") for b in (0.1, 0)], 0))
def test_a_stuck_valve_is_named_sooner(law, noise):
    stuck = [f"valves.Qc={{ stiction = 100, position_noise = {noise}, position_bias = 0.5 }}"]
    plant = [*stuck, events((10, "set.Ti = 355")), 'duration="70 s"', 'scan_time="100 ms"']
    told, untold = (run_trial(*cfstr(tags, plant), law) for tags in (["valves.Qc.position=s=p"], []))
    assert "valve Qc is stuck" in told.notes[0][1] and told.notes[0][0] < 0.7 * untold.notes[0][0]
    assert [it[-1] for it in told.valves.values()] == pytest.approx([10, 5], abs=0.5)


def test_a_valve_that_jams_on_its_way_is_named():
    jam = events((10, "setpoint.y = 90"), (14, "valves.u.max_rate = 1e-9"))
    trial = run_trial(*loop([TAG], ["valves.u.max_rate=2", jam]))
    assert "valve u is stuck: its position is 58" in trial.notes[0][1] and trial.valves["u"][-1] == 50


@pytest.mark.parametrize(
    ("told", "truth"),
    [
        ([], "max_rate = 0.5"),
        ([], 'lag = "15 s", position_bias = -12, position_noise = 0.5'),
        ([], "stiction = 4, position_bias = 5"),
        (['valves.u.delay="15 s"', "laws.main.loops.y.gain=0.5"], 'delay = "20 s"'),
        (["valves.u.max_rate=0.05"], "max_rate = 0.05"),
    ],
)
def test_a_slow_or_sticky_valve_follows(told, truth):
    rig = in_auto(*loop([TAG, *told], [f"valves.u={{ {truth} }}", "sensors.y.noise=0.05", STEPS]), ["main"])
    for _ in range(600):
        rig.sample()
        assert rig.unit.actual == Mode.Auto and not rig.unit.snapshot().status.bad_signals


@pytest.mark.parametrize("law", mostly_slow(["main", "observer", "two_dof"], 0))
@pytest.mark.parametrize("fault", ['fault = "bad"', 'fault = "nan"', 'fault = "frozen"', "bias = 30", "bias = 500"])
def test_a_bad_position_tag_does_not_cost_auto(fault, law):
    trial = run_trial(*loop([TAG], [f"valves.u={{ position_{fault} }}", "sensors.y.noise=0.05", STEPS]), law)
    assert trial.ended_in_auto and not trial.notes
    assert [it.partition(":")[0] for it in trial.remarks] == ["u.Position is not used"]


def test_a_valve_that_follows_is_not_blamed_for_a_frozen_sensor():
    plant = [events((5, 'sensors.y.fault = "frozen"'), (10, "setpoint.y = 70"))]
    told, untold = (run_trial(*loop(tags, plant)).notes[0][1] for tags in ([TAG], []))
    assert "measurement y stands still" in told and "stuck" not in told and "valve u is stuck" in untold


def test_the_watch_expects_a_told_lag():
    """Two equal lags in series have covered 1 − 2/e of a step after one time constant."""
    design = loop(['valves.u.lag="20 s"'])[0]
    inputs, window = Inputs(design), Window(design.plant)
    for sample in range(window.stride + 40):
        window.take(inputs.take(Readings({"y": 50.0}, []), [50.0 if sample < window.stride else 60.0], [50], 1))
        window.add_rows()
    assert window.expected(1)[0, 0, 0] == pytest.approx(0.1 * (1 - 2 / math.e), rel=0.02)
