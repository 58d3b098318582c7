import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import Mode, Readings, Unit
from controller.laws.base import Decision, LawFailed
from controller.unit.messages import Refused
from plant_sim.port import SimulatedPort
from plant_sim.rig import Rig
from tests.support import QUIET, cfstr, in_auto, run_for

LIMITED = ["valves.Q.limits=[6, 14]", "valves.Qc.limits=[1, 12]", "valves.Q.max_rate=3"]
PLANTS = {resume: cfstr([*LIMITED, f"auto_resume={str(resume).lower()}"], ["events=[]"]) for resume in (False, True)}
anything = st.floats() | st.sampled_from([0.0, 1e300, -1e300])
ACTIONS = st.one_of(
    st.tuples(st.just("mode"), st.sampled_from([0, 1, 2, 2, 2, 7])),
    st.tuples(st.just("law"), st.sampled_from([*PLANTS[False][0].settings.laws, "none"])),
    st.tuples(st.just("setpoint"), st.just("C"), st.floats(0.12, 0.2) | anything),
    st.tuples(st.just("setpoint"), st.just("T"), st.floats(455, 466) | anything),
    st.tuples(st.just("manual"), st.sampled_from(["Q", "Qc"]), st.floats(0, 20) | anything),
    st.tuples(st.just("sensors"), st.sampled_from("CT"), st.just("fault"), st.sampled_from(["bad", "nan", "frozen"])),
    st.tuples(st.just("sensors"), st.sampled_from("CT"), st.just("bias"), st.floats(-50, 50) | st.just(1e30)),
    st.tuples(st.just("plc"), st.just(""), st.sampled_from(["permit", "running"]), st.just(False)),
    st.tuples(st.just("plc"), st.just(""), st.just("ignore_writes"), st.just(True)),
    st.tuples(st.just("link"), st.integers(1, 30)),
    st.tuples(st.just("stall"), st.integers(1, 300)),
    st.tuples(st.just("other channel"), st.just(0)),
)


@settings(max_examples=60)
@given(st.booleans(), st.lists(st.tuples(ACTIONS, st.integers(1, 15)), min_size=8, max_size=25))
def test_whatever_happens_commands_are_finite_in_limits_and_granted(auto_resume, script):
    rig = in_auto(*PLANTS[auto_resume])
    unit, plant, plc = rig.unit, rig.plant, rig.plant.plc
    setters = {"mode": unit.set_target, "law": unit.set_law, "setpoint": unit.set_setpoint, "manual": unit.set_manual}

    def pass_time(samples):
        rig.samples += samples
        plant.run_until(rig.samples * 0.1)

    def cycle(ticks=1):
        granted, applied, wanted = plc.state(rig.channel) == 1, list(plc.applied), unit.target
        commands = rig.exchange(ticks)
        if commands.valves is not None:
            assert all(map(math.isfinite, commands.valves))
            assert 6 <= commands.valves[0] <= 14 and 1 <= commands.valves[1] <= 12
            assert granted or list(commands.valves) == applied
            assert wanted != Mode.Tracking
            if not plc.settings.ignore_writes and plc.settings.running and in_step[0]:
                assert abs(commands.valves[0] - applied[0]) <= 0.3 + 1e-9
        assert unit.actual == Mode.Tracking or granted
        assert unit.target in (wanted, Mode.Tracking), "only an operator raises the target"
        assert unit.actual == unit.target or unit.reason
        pass_time(1)
        in_step[0] = commands.valves is None or list(commands.valves) == plc.applied

    in_step = [True]
    for (kind, *arguments), samples in script:
        undo, ticks = None, 1
        if kind in setters:
            before = unit.snapshot()
            try:
                setters[kind](*arguments)
            except Refused:
                assert unit.snapshot() == before
        elif kind == "link":
            for _ in range(arguments[0]):
                unit.lose_link("gone")
                pass_time(1)
        elif kind == "stall":
            pass_time(arguments[0])
            ticks += arguments[0]
        elif kind == "other channel":
            plc.channels[1].request ^= 1
        else:
            undo = plant.get(kind, *arguments[:2])
            plant.change(kind, *arguments)
        for _ in range(samples):
            cycle(ticks)
            ticks = 1
        if undo is not None:
            plant.change(kind, *arguments[:2], undo)


def test_a_short_gap_in_a_measurement_is_ridden_through():
    rig = in_auto(*cfstr(plant=QUIET))
    rig.plant.change("sensors", "C", "fault", "bad")
    assert run_for(rig, 0.3)[-1] == pytest.approx([10, 5], abs=1e-6)
    assert rig.unit.actual == Mode.Auto
    rig.sample()
    assert (rig.unit.actual, rig.unit.target, rig.plant.plc.holder) == (Mode.Tracking, Mode.Tracking, None)


@pytest.mark.parametrize("auto_resume", [False, True])
def test_auto_returns_by_itself_only_with_auto_resume(auto_resume):
    rig = in_auto(*PLANTS[auto_resume])
    rig.unit.lose_link("gone")
    run_for(rig, 3)
    assert (rig.unit.actual, rig.unit.reason) == ((Mode.Auto, "") if auto_resume else (Mode.Tracking, "gone"))


def test_a_wish_for_auto_lapses_and_does_not_spring_hours_later():
    rig = Rig(*cfstr(plant=[*QUIET, "plc.permit=false"]), ["pid"])
    rig.unit.set_target(Mode.Auto)
    run_for(rig, 31)
    rig.plant.change("plc", "", "permit", True)
    run_for(rig, 2)
    assert rig.unit.actual == Mode.Tracking
    assert "lapsed: the PLC does not permit" in rig.unit.reason


@pytest.mark.parametrize("failure", [LawFailed("singular"), ZeroDivisionError("zero"), [math.nan, 5.0], [5.0]])
def test_a_failed_law_gives_the_valves_back(failure):
    rig = in_auto(*cfstr(["law=two_dof"], QUIET))

    def step(sample):
        if isinstance(failure, Exception):
            raise failure
        return Decision(failure)

    rig.unit.laws["two_dof"].step = step
    assert rig.sample() == (None, 0, None)
    assert rig.unit.reason.startswith("law two_dof failed")


def test_a_manual_value_for_an_unknown_valve_is_refused_by_name():
    with pytest.raises(Refused, match="there is no valve 'Qx'; choose from Q, Qc"):
        Unit(cfstr()[0], ["pid"]).set_manual("Qx", 5)


def test_a_stall_beyond_the_timeout_gives_the_valves_back():
    rig = in_auto(*cfstr(plant=QUIET))
    assert rig.exchange(ticks=11) == (None, 0, None)
    assert "stalled" in rig.unit.reason


def test_a_valve_outside_its_limits_is_not_taken_over():
    rig = Rig(*cfstr(["valves.Q.limits=[11, 14]"], QUIET), ["pid"])
    rig.unit.set_target(Mode.Auto)
    assert run_for(rig, 2)[-1] == [10, 5]
    assert "outside its limits" in rig.unit.reason


def test_a_law_knows_how_much_time_has_passed():
    """A PI's integral grows by gain · error · time / integral_time."""
    unit = Unit(cfstr(["plc.handshake=none", "start_mode=auto", 'transfer_time="0 s"'])[0], ["pid"])
    signals = {"C": unit.setpoints.values[0] - 0.01, "T": unit.setpoints.values[1]}
    first = unit.step(Readings(signals, [10, 5])).valves
    later = unit.step(Readings(signals, first), ticks=4).valves
    assert later[0] - first[0] == pytest.approx(57.3 * 0.01 * 0.4 / 2.6)


class Pair:
    """Two controllers on one simulated PLC."""

    def __init__(self, second_channel, second_settings):
        self.first = in_auto(*cfstr(["law=pid"], QUIET), ["pid"])
        self.second = Rig(*cfstr(["law=pid", *second_settings], QUIET), ["pid"])
        self.plc = self.first.plant.plc
        self.second.plant, self.second.channel = self.first.plant, self.plc.channels[second_channel]
        self.second.port = SimulatedPort(self.second.unit.design, self.first.plant, second_channel)

    def run(self, samples, first_alive=True):
        applied = []
        for _ in range(samples):
            moves = [self.second.exchange().valves, self.first.exchange().valves if first_alive else None]
            assert [move is None or list(move) == self.plc.applied for move in moves].count(False) <= 1
            self.first.samples += 1
            self.first.plant.run_until(self.first.samples * 0.1)
            applied.append(self.plc.applied[0])
        return applied


@pytest.mark.parametrize(("channel", "told"), [(0, "someone else is moving"), (1, "other channel holds")])
def test_a_second_controller_does_not_disturb_the_first(channel, told):
    pair = Pair(channel, ["start_mode=auto", "measurements.C.setpoint=0.19"])
    assert pair.run(50) == pytest.approx([10] * 50)
    assert (pair.first.unit.actual, pair.second.unit.actual) == (Mode.Auto, Mode.Tracking)
    assert told in pair.second.unit.reason


def test_a_standby_takes_over_from_a_dead_controller_without_a_bump():
    pair = Pair(1, ["standby=true"])
    pair.run(20)
    assert pair.run(60, first_alive=False) == pytest.approx([10] * 60, abs=1e-6)
    assert pair.second.unit.actual == Mode.Auto


def test_a_standby_never_takes_over_after_a_deliberate_hand_back():
    pair = Pair(1, ["standby=true"])
    pair.run(20)
    pair.first.unit.set_target(Mode.Tracking)
    pair.run(1)
    pair.run(60, first_alive=False)
    assert (pair.second.unit.actual, pair.plc.holder) == (Mode.Tracking, None)


def test_a_request_left_by_a_crash_is_cleared():
    pair = Pair(0, ["start_mode=auto"])
    pair.run(25, first_alive=False)
    assert pair.second.unit.actual == Mode.Auto


def test_the_heartbeat_wraps():
    rig = in_auto(*cfstr(plant=QUIET), ["pid"])
    rig.unit._handshake._beat = 32766
    assert [rig.sample().heartbeat for _ in range(3)] == [32767, 0, 1]
    assert rig.unit.actual == Mode.Auto
