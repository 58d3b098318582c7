"""Each way that a step test can end, against a scripted station on which one read is one cycle."""

import contextlib
import itertools
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import ua

from controller.steptest.plan import pace_warnings
from controller.steptest.run import StepTest
from controller.steptest.station import Station as Session
from controller.steptest.station import Stopped
from controller.unit.messages import Mode
from tests.service.plants import PAIR, design_of, loop


class Station:
    """`mishap` is called once, when `ready`. A valve moves by `rate` each cycle."""

    def __init__(self, mode, mishap, rate, ready):
        self.actual = self.target = mode
        self.manual, self.outputs = {"u": 1.0, "v": 2.0}, {"u": 1.0, "v": 2.0}
        self.mishap, self.rate, self.reading, self.reason = mishap, rate, 0.0, ""
        self.reachable, self.refusing, self.answers_to_lose = True, "", 0
        self.ready, self.requests, self.steering, self.cycles_away = ready, [], {}, 0

    async def log_in(self):
        return self

    async def disconnect(self):
        pass

    async def get_namespace_index(self, _):
        return 2

    def get_node(self, node_id):
        name = node_id.Identifier.partition(".")[2]

        async def read_data_value(_):
            return SimpleNamespace(ServerTimestamp=datetime.now(UTC))

        return SimpleNamespace(name=name, read_data_value=read_data_value)

    async def write_values(self, nodes, values, raise_on_partial_error):
        self.requests.append((time.monotonic(), [it.name for it in nodes]))
        return [ua.StatusCode(self.write(it.name, value)) for it, value in zip(nodes, values)]

    def write(self, name, value):
        if name[0] in self.refusing:
            return ua.StatusCodes.BadUserAccessDenied
        if name == "Mode.Target":
            self.target = Mode(int(value))
        else:
            self.manual[name[0]] = value
        if self.answers_to_lose:
            self.answers_to_lose -= 1
            return ua.StatusCodes.BadNoCommunication
        return ua.StatusCodes.Good

    def cycle(self):
        if self.cycles_away:
            self.cycles_away, self.actual, self.reason = self.cycles_away - 1, Mode.Tracking, "no link"
        elif self.target == Mode.Auto and self.reading is None:
            self.reason = "y is bad"
        else:
            self.actual = self.target
        for name, value in self.outputs.items() if self.actual == Mode.Manual else ():
            self.outputs[name] = min(max(self.manual[name], value - self.rate), value + self.rate)
        if self.mishap and self.ready(self.outputs):
            mishap, self.mishap = self.mishap, None
            mishap(self)

    async def read_attributes(self, nodes):
        self.cycle()
        if not self.reachable:
            raise ConnectionError
        values = {"Mode.Actual": self.actual, "Mode.Target": self.target, "Mode.Reason": self.reason}
        values |= {"Cycle.Period": 0.005, "Alarms.HistoryFailing.Active": False, "y.PV": self.reading} | self.steering
        for name in self.manual:
            values |= {f"{name}.Manual": self.manual[name], f"{name}.Output": self.outputs[name]}
        return [
            SimpleNamespace(Value=SimpleNamespace(Value=values.get(it.name)), StatusCode=ua.StatusCode())
            for it in nodes
        ]


@pytest.fixture
def end(tmp_path, monkeypatch):
    """The station afterwards, and what was said other than the steps."""
    monkeypatch.setattr("controller.steptest.undo.PATIENCE_S", 0.4)
    monkeypatch.setattr("controller.steptest.undo._ANSWER_S", 0.1)
    monkeypatch.setattr("controller.steptest.sequences._TRIALS", 0)
    design = design_of(tmp_path, PAIR, loop("y", "gain = 1"))

    async def end(mishap, mode=Mode.Auto, on_line=lambda *_: None, together=False, at_first=(), **changes):
        def upset(station):
            vars(station).update(changes)
            mishap(station, test)

        def tell(line):
            said.extend([] if line[0].isdigit() or line.startswith(("Plan", "Warning")) else [line])
            on_line(line, test)

        def ready(outputs):
            return all(abs(it) == 9 for it in outputs.values()) if together else outputs["u"] == 9

        station, said = Station(mode, upset, 8, ready), []
        vars(station).update(at_first)
        steps = dict.fromkeys("uv" if together else "u", (-9, 9))
        test = StepTest(
            design, Session(design, station.log_in, ["y"]), steps, {"y": (-5, 5)}, 1.0, 100 if together else None
        )
        with contextlib.suppress(Stopped):
            await test.run(True, tell)
            said.append("done")
        return station, said

    return end


def nothing(*_):
    pass


def interrupt(_, test):
    test.interrupted = True


async def test_a_whole_test_leaves_all_as_it_was(end):
    station, said = await end(nothing)
    assert (station.outputs, station.actual, said) == ({"u": 1, "v": 2}, Mode.Auto, ["done"])


@pytest.mark.parametrize("mode", Mode)
async def test_a_slow_valve_is_waited_for_from_any_mode(end, mode):
    station, said = await end(interrupt, mode, rate=0.5)
    assert (station.outputs["u"], station.actual, said) == (1, mode, ["Waiting for u to be back; Ctrl-C gives up"])


async def test_a_second_interrupt_ends_the_wait_in_manual(end):
    def impatient(line, test):
        test.interrupted |= line.startswith("Waiting")

    station, said = await end(interrupt, on_line=impatient, rate=0.5)
    assert said[1:] == ["u stands at 8; it began at 1", "The unit is left in Manual; it was found in Auto"]
    assert station.manual["u"] == 1


async def test_a_valve_that_does_not_come_back_is_named(end):
    assert "u stands at 9; it began at 1" in (await end(interrupt, rate=0))[1]


async def test_with_a_bad_measurement_the_valves_return_and_auto_is_only_asked_for(end):
    station, said = await end(nothing, reading=None)
    assert station.outputs["u"] == 1
    assert said == ["The unit is left in Manual, with Auto asked for (y is bad); it was found in Auto"]


async def test_after_a_hand_back_nothing_is_touched(end):
    station, said = await end(nothing, target=Mode.Tracking, actual=Mode.Tracking, reason="no permit")
    assert said == ["u stands at 9; it began at 1", "The unit is left in Tracking (no permit); it was found in Auto"]
    assert (station.manual["u"], station.target) == (9, Mode.Tracking)


async def test_an_operators_valve_is_left_and_named(end):
    station, said = await end(lambda station, _: station.manual.update(v=3.0))
    assert said == ["v stands at 3; it began at 2", "The unit is left in Manual; it was found in Auto"]
    assert station.outputs["u"] == 1


async def test_a_refused_return_is_told(end):
    station, said = await end(interrupt, refusing="uvM")
    assert "refused" in said[0] and said[1] == "u stands at 9; it began at 1" and station.target == Mode.Manual


async def test_a_write_whose_answer_is_lost_is_not_taken_for_an_operators(end):
    station, _ = await end(nothing, answers_to_lose=2)
    assert (station.outputs["u"], station.actual) == (1, Mode.Auto)


async def test_without_a_station_the_last_that_is_known_is_told(end):
    _, said = await end(nothing, reachable=False)
    assert "Where u stands is not known: it was last seen at 1, was last sent 9, began at 1" in said
    assert "mode is not known" in said[-1]


START = {"u": 1, "v": 2}


async def test_valves_that_move_together_go_in_one_request_and_come_back(end):
    station, said = await end(nothing, together=True)
    assert (station.outputs, station.actual, said) == (START, Mode.Auto, ["done"])
    assert station.requests[1][1] == station.requests[-2][1] == ["u.Manual", "v.Manual"]


@pytest.mark.parametrize(
    ("mishap", "changes"),
    [
        (interrupt, {}),
        (interrupt, {"rate": 2}),
        (interrupt, {"answers_to_lose": 2}),
        (nothing, {"answers_to_lose": 1}),
        (nothing, {"reading": 5.1}),
        (nothing, {"steering": {"v.LowLimit": -9, "v.HighLimit": 5}}),
        (nothing, {"steering": {"y.InService": False}}),
    ],
)
async def test_every_valve_that_is_away_comes_back(end, mishap, changes):
    station, said = await end(mishap, together=True, **changes)
    assert (station.outputs, station.actual) == (START, Mode.Auto) and "done" not in said


async def test_of_several_valves_only_the_operators_stays_away(end):
    station, said = await end(lambda station, _: station.manual.update(u=3.0), together=True)
    assert said[-2:] == ["u stands at 3; it began at 1", "The unit is left in Manual; it was found in Auto"]
    assert station.manual == station.outputs == {"u": 3, "v": 2}


async def test_none_of_several_valves_is_touched_after_a_change_of_mode(end):
    station, said = await end(nothing, together=True, target=Mode.Tracking, actual=Mode.Tracking)
    assert [line[:11] for line in said] == ["u stands at", "v stands at", "The unit is"]
    assert [abs(it) for it in station.manual.values()] == [9, 9] and station.target == Mode.Tracking


@pytest.mark.parametrize(("refused", "other"), ["uv", "vu"])
async def test_one_refused_valve_does_not_keep_the_other_away(end, refused, other):
    station, said = await end(nothing, together=True, refusing=refused)
    assert said[0].startswith(f"{refused} cannot be returned") and said[-2].startswith(f"{refused} stands at")
    assert (station.outputs[other], station.target) == (START[other], Mode.Manual)


async def test_several_valves_return_once_the_station_is_back(end):
    def back(line, test):
        test._station._client.reachable |= line.startswith("Waiting for the station")

    station, said = await end(nothing, on_line=back, together=True, reachable=False)
    assert (station.outputs, station.actual) == (START, Mode.Auto) and "done" not in said


async def test_without_a_station_each_valve_is_named(end):
    _, said = await end(nothing, together=True, reachable=False)
    assert [line[:7] for line in said if "was last sent" in line] == ["Where u", "Where v"]


async def test_an_interrupt_while_planning_writes_nothing(end):
    station, _ = await end(nothing, on_line=lambda _, test: interrupt(None, test), together=True)
    assert station.requests == []


@pytest.mark.parametrize(("delay", "added"), [(0.0005, 0), (0.3, 0.3)])
async def test_small_delays_do_not_add_up_and_a_stall_rushes_no_step(end, monkeypatch, delay, added):
    """On a clock that only waiting moves. A second of the plant is 0.01 s."""
    clock = SimpleNamespace(now=0.0, told=[])

    async def sleep(seconds):
        clock.now += seconds + 1e-12

    def slow(line, _):
        if line[0].isdigit():
            clock.now += delay
            clock.told.append(clock.now)

    monkeypatch.setattr("controller.steptest.run.time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr("controller.steptest.run.asyncio", SimpleNamespace(sleep=sleep))
    await end(nothing, on_line=slow)
    planned = [0.0025, 0.01, 0.01, 0.00125, 0.00125]
    assert np.diff(clock.told) == pytest.approx(np.add(planned, added), abs=1e-9)


async def test_the_laws_last_move_is_not_taken_for_an_operators(end, monkeypatch):
    """It arrives a cycle after Manual is reached, and becomes the valve's Manual value."""
    cycle = Station.cycle

    def with_a_late_move(station):
        if station.actual == Mode.Manual and station.manual["u"] == 1:
            station.manual["u"] = station.outputs["u"] = 1.5
        cycle(station)

    monkeypatch.setattr(Station, "cycle", with_a_late_move)
    station, said = await end(lambda *_: None)
    assert said == ["done"] and station.outputs["u"] == 1.5


async def test_valves_return_when_manual_resumes_after_a_passing_fault(end):
    station, said = await end(nothing, together=True, cycles_away=3)
    assert (station.outputs, station.actual) == (START, Mode.Auto) and "done" not in said


async def test_nothing_is_written_while_manual_has_not_resumed(end):
    station, said = await end(nothing, cycles_away=10**6)
    assert (station.manual["u"], station.target) == (9, Mode.Manual)
    assert said[1].startswith("If Manual resumes") and said[2] == "u stands at 9; it began at 1"


async def test_a_valve_does_not_return_across_an_operators_new_limit(end):
    station, said = await end(nothing, steering={"u.LowLimit": 4, "u.HighLimit": 9})
    assert station.outputs["u"] == 4
    assert said == ["u stands at 4; it began at 1", "The unit is left in Manual; it was found in Auto"]


@pytest.mark.parametrize("at_first", [{"reading": 5.1}, {"reading": None}, {"manual": {"u": 9.5, "v": 2}}])
async def test_a_test_that_cannot_begin_does_not_change_the_mode(end, at_first):
    station, said = await end(nothing, at_first=at_first)
    assert station.requests == said == []


@pytest.mark.parametrize(("period", "warned"), [(0.5, False), (0.005, True)])
def test_a_controller_that_runs_another_sample_time_is_pointed_out(tmp_path, period, warned):
    design = design_of(tmp_path, PAIR, loop("y", "gain = 1"))
    assert bool(pace_warnings(design, period)) == warned


async def test_a_return_that_a_silent_plc_never_took_is_told(end, monkeypatch):
    """Its readings go bad first, while the outputs still show the commands. Then the valves are handed back."""
    monkeypatch.setattr("controller.steptest.run.Watchdog", lambda *_: SimpleNamespace(patience_samples=10_000))
    looks = itertools.count()

    def hand_back(station):
        station.actual = station.target = Mode.Tracking
        station.outputs["u"] = 9

    def fall_silent(station, _):
        station.mishap, station.ready = hand_back, lambda outputs: outputs["u"] == 1 and next(looks) > 5

    _, said = await end(fall_silent, Mode.Manual, reading=None)
    assert said[0] == "u stands at 9; it began at 1"
