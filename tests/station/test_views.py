import math
import time
from types import SimpleNamespace

import pytest

from controller.station.commands import PAGE, Commands
from controller.station.control import Control
from controller.station.users import ANONYMOUS, Login
from controller.station.web import views
from controller.unit.messages import Mode, Plan, Refused

ANYONE = Login(ANONYMOUS)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(elapsed=500.0, of_day=1e9)
    both = SimpleNamespace(monotonic=lambda: clock.elapsed, time=lambda: clock.of_day)
    for module in ("alarms", "commands", "web.views"):
        monkeypatch.setattr(f"controller.station.{module}.time", both)
    return clock


@pytest.fixture
def commands(greet, clock):
    control = Control()
    control._receive(greet(state_dir=None)[1])
    commands = Commands(control)
    commands.audit = []
    commands.recorder.note, commands.recorder.problem = commands.audit.append, str
    return commands


def listed(commands):
    return {alarm["name"]: alarm for alarm in views.state(commands, ANYONE)["alarms"]}


@pytest.mark.parametrize(
    ("change", "name", "words"),
    [
        ({"measurements": [None, 460.0]}, "C", "no reading"),
        ({"measurements": [0.15, 1e4]}, "T", "over its high limit"),
        ({"valves": [None, 10.0]}, "Q", "no reading"),
        ({"valves": [10.0, 0.0]}, "Qc", "held by a limit: its low limit"),
    ],
)
async def test_only_the_abnormal_statuses_are_marked(commands, change, name, words):
    assert views.state(commands, ANYONE)["abnormal"] == []
    commands.control.snapshot = commands.control.snapshot._replace(**change)
    state = views.state(commands, ANYONE)
    assert state["statuses"][name] == words and state["abnormal"] == [name]


async def test_a_wound_up_valve_is_abnormal(commands):
    snapshot = commands.control.snapshot
    status = snapshot.status._replace(actual=Mode.Auto, wound_up={"Q": "cannot go up"})
    commands.control.snapshot = snapshot._replace(status=status)
    state = views.state(commands, ANYONE)
    assert state["statuses"]["Q"] == "cannot go up" and state["abnormal"] == ["Q"]


async def test_money_that_is_not_finite_is_sent_as_no_value(commands):
    """JSON has no NaN, and the browser would refuse the whole state."""
    commands.control.snapshot = commands.control.snapshot._replace(cost=math.inf, worths={"Q": math.nan, "T": -2.0})
    state = views.state(commands, ANYONE)
    assert (state["cost"], state["worths"]) == (None, {"Q": None, "T": -2.0})


def refusal(action, *arguments):
    with pytest.raises(Refused) as caught:
        action(*arguments)
    return caught.value.kind


def test_a_shelved_alarm_is_quiet_but_recorded_and_comes_back_on_elapsed_time(commands, clock):
    commands.shelve(ANYONE, PAGE, "T.High", 600)
    assert listed(commands)["T.High"]["shelved_until"] == 1e9 + 600  # listed though it is normal
    commands.alarms.set("T.High", "hot")
    clock.elapsed, clock.of_day = clock.elapsed + 599, 2e9
    commands.review()
    alarm = listed(commands)["T.High"]
    assert (alarm["active"], alarm["acknowledged"], alarm["shelved_until"]) == (True, True, 2e9 + 1)
    clock.elapsed += 1
    commands.review()
    alarm = listed(commands)["T.High"]
    assert (alarm["acknowledged"], alarm["shelved_until"], alarm["onset"]) == (False, None, 1e9)
    assert [(it.kind, it.what, it.new) for it in commands.audit] == [
        ("change", "shelve T.High", "600"),
        ("alarm", "T.High", "active"),
        ("change", "shelve T.High", "0"),
    ]


def test_shelving_has_its_limits(commands, monkeypatch):
    asked = [("T.High", 8 * 3600 + 1), ("T.High", -1), ("T.High", float("nan")), ("T.Hot", 60)]
    assert {refusal(commands.shelve, ANYONE, PAGE, *it) for it in asked} == {"out_of_range"}
    assert refusal(commands.shelve, ANYONE, PAGE, "T.High", True) == "wrong_type"
    assert refusal(commands.shelve, ANYONE, PAGE, "LinkLost", 60) == "wrong_state"
    monkeypatch.setattr(commands.users, "role", lambda _: "viewer")
    assert refusal(commands.shelve, ANYONE, PAGE, "T.High", 60) == "not_permitted"
    assert not listed(commands) and [it.kind for it in commands.audit] == ["refused"] * 7


def test_alarms_are_acknowledged_together_and_keep_their_onset(commands, clock):
    for name in ("T.High", "LinkLost", "Qc.Saturated"):
        commands.alarms.set(name, "so")
    clock.of_day += 30
    commands.alarms.set("Qc.Saturated", "")
    assert refusal(commands.acknowledge_together, ANYONE, PAGE, ["T.High", "T.Hot"]) == "wrong_state"
    assert not listed(commands)["T.High"]["acknowledged"]
    commands.acknowledge_together(ANYONE, PAGE, ["T.High", "T.High", "T.Low", "LinkLost"])
    assert [(name, it["priority"], it["acknowledged"], it["onset"]) for name, it in listed(commands).items()] == [
        ("LinkLost", "urgent", True, 1e9),
        ("T.High", "important", True, 1e9),
        ("Qc.Saturated", "advisory", False, 1e9),
    ]


def test_a_stall_of_the_station_itself_is_not_blamed_on_the_control_process(commands):
    control, active = commands.control, []
    for silent_for in (60, 0, 60, 60):
        control._heard_at = time.monotonic() - silent_for
        commands.review()
        active.append(commands.alarms.all["ControlStopped"].active)
    assert active == [False, False, False, True]


def test_an_alarm_that_has_come_again_since_it_was_shown_is_not_acknowledged(commands):
    commands.alarms.set("T.High", "so")
    seen = views.state(commands, ANYONE)["alarms_seen"]
    for message in ("", "so again"):
        commands.alarms.set("T.High", message)
    assert refusal(commands.acknowledge_together, ANYONE, PAGE, ["T.High"], seen) == "wrong_state"
    commands.acknowledge_together(ANYONE, PAGE, ["T.High"], views.state(commands, ANYONE)["alarms_seen"])
    assert listed(commands)["T.High"]["acknowledged"]


async def test_outside_the_demo_nobody_injects_and_a_stranger_does_not_tune(commands, monkeypatch):
    state = views.state(commands, ANYONE)
    assert state["may"] == {"operate": True, "tune": False, "inject": False}
    assert "Log in as an engineer" in state["why_not"]["tune"] and views.unit(commands.control.greeting)["demo"] is None
    monkeypatch.setattr(commands.users, "role", lambda _: "engineer")
    with pytest.raises(Refused, match="loopwright demo"):
        await commands.inject(ANYONE, PAGE, {"kind": "clear", "name": ""})
    assert [(it.kind, it.what) for it in commands.audit] == [("refused", "inject clear")]


def test_a_plan_is_put_on_the_clock_and_is_dropped_when_stale(greet):
    control = Control()
    control._receive(greet(period=0.01)[1])  # ten times the plant's pace
    control.plan, control.planned_at = Plan([10.0, 20.0], {"T": [461.0, 462.0]}, [0.0], {"Qc": [4.0]}), 1000.0
    control.plan = control.plan._replace(setpoints={"T": [(0.0, 460.0), (30.0, 463.0)]})
    assert views.plan(control)["times"] == pytest.approx([1001, 1002])
    assert views.plan(control)["setpoints"] == {"T": {"times": pytest.approx([1000, 1003]), "values": [460, 463]}}
    control.pipe.closed.set()
    assert views.plan(control) == {"times": [], "measurements": {}, "move_times": [], "valves": {}, "setpoints": {}}
