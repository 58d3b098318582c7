"""Two controllers, the PLC, operators, faults, restarts and long waits, in any order.

A clerk who sees only what operators see keeps the books on who may move which valve where.
"""

import contextlib
from dataclasses import dataclass, field

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from controller import Mode, Unit
from controller.unit.messages import Refused
from tests.unit.pair import NOISY, Site, design

REQUEST_S = 30 + 2  # the default `request_time`, and the sample in which it runs out
VALVES = "feed", "heat"
STATIONS, WAITS = st.sampled_from([0, 0, 1]), st.sampled_from([0, 1, 2, 4, 8, 15, 45])
SPARE = "valves.heat.critical=false", "measurements.L.critical=false"
KINDS = st.sampled_from([(), SPARE, (*SPARE, 'laws.mpc={ type = "mpc", speed = 0.3 }', "law=mpc")])


@dataclass
class Books:
    """Of one station."""

    settings: tuple
    asked_for_auto_at: float = -1e9
    may_resume: bool = False
    actual: int = Mode.Tracking
    typed: dict = field(default_factory=dict)  # the value and its time, for each valve
    in_auto: list = field(default_factory=list)  # where the valves stood since Auto began
    stopped: bool = False
    returning_for: int = 0  # samples; in the first, the law's own last move goes out
    limits: dict = field(default_factory=lambda: {"feed": [0, 100], "heat": [0, 100]})
    taken_out: set = field(default_factory=set)
    found_dead: bool = False  # the heat valve, which then goes back to where it was when all was well


class Shift(RuleBasedStateMachine):
    @initialize(resume=st.booleans(), standby=st.booleans(), preset=st.booleans(), auto=st.booleans(), kind=KINDS)
    def start(self, resume, standby, preset, auto, kind):
        common = f"auto_resume={str(resume).lower()}", "valves.heat.max_rate=10", *kind
        first, second = (*common, *["start_mode=auto"] * auto), (*common, *["standby=true"] * standby)
        fallback = ['plc.fallback.feed={ kind = "preset", value = 55 }'] * preset
        self.site = Site(*first, second=second, plant=(*NOISY, *fallback))
        self.books, self.stops = [Books(first, 0 if auto else -1e9), Books(second)], [None, None]
        self.last_held = None  # the measurements, when the first controller last had the valves
        self.wait(40)

    @property
    def now(self):
        return self.site.plant.time

    @rule(seconds=st.sampled_from([5, 40, 250]))
    def wait(self, seconds):
        site, plc = self.site, self.site.plc
        for _ in range(seconds):
            for number in (number for number, unit in enumerate(site.units) if unit):
                site.cycle(number)
                self.note_mode(number)
            before, holder = list(plc.applied), plc.holder
            site.plant.run_until(self.now + 1)
            if holder is plc.channels[0]:
                self.last_held = list(site.plant.outputs)
            for valve, (old, new) in enumerate(zip(before, plc.applied)):
                if old != new and plc.holder:
                    self.account_for(plc.channels.index(plc.holder), valve, old, new)

    def note_mode(self, number):
        books, snapshot = self.books[number], self.site.units[number].snapshot()
        status = snapshot.status
        if status.actual == Mode.Auto and books.actual != Mode.Auto:
            asked = self.now - books.asked_for_auto_at <= REQUEST_S
            agrees = "standby=true" in books.settings and self.last_held == pytest.approx(snapshot.setpoints, abs=2)
            assert asked or ((books.may_resume or agrees) and not books.stopped), "nobody chose Auto"
            books.in_auto, books.stopped = [], False
            books.may_resume = "auto_resume=true" in books.settings
        if status.actual == Mode.Manual and books.actual != Mode.Manual:
            books.typed = {valve: it for valve, it in books.typed.items() if self.now - it[1] <= REQUEST_S}
        if status.actual != books.actual and (books.actual == Mode.Manual or status.actual == Mode.Tracking):
            books.typed = {}
        assert books.taken_out <= status.out_of_service.keys()
        books.found_dead = status.out_of_service.get("heat", "").startswith("valve heat")
        if status.actual == Mode.Auto:
            books.in_auto.append(list(self.site.plc.applied))
        books.stopped |= bool(status.suspects)
        books.actual = status.actual
        books.returning_for = books.returning_for + 1 if "; returning" in status.reason else 0

    def account_for(self, number, valve, old, new):
        books, unit = self.books[number], self.site.units[number]
        assert unit, "a dead controller moved a valve"
        assert valve == 0 or abs(new - old) <= 10 + 1e-9
        (low, high), in_auto = books.limits[VALVES[valve]], books.actual == Mode.Auto
        held = VALVES[valve] in books.taken_out and not books.found_dead
        if in_auto and not held and not (valve and books.found_dead):
            assert min(old, low) <= new <= max(old, high), "a law went beyond an operator's limit"
        if in_auto and books.returning_for > 1 and not held:
            been = [old, *(min(max(valves[valve], low), high) for valves in books.in_auto)]
            been += [books.typed[valve][0]] if valve in books.typed else []
            assert min(been) - 0.2 <= new <= max(been) + 0.2, "a return goes only where the valve has been"
        elif held or not in_auto:
            assert books.actual != Mode.Tracking and valve in books.typed, "nobody chose this move"
            assert min(old, books.typed[valve][0]) <= new <= max(old, books.typed[valve][0])

    def select(self, number, mode):
        books = self.books[number]
        self.site.units[number].set_target(mode)
        books.asked_for_auto_at = self.now if mode == Mode.Auto else -1e9
        books.may_resume &= mode == Mode.Auto

    @rule(number=STATIONS, mode=st.sampled_from([*Mode, Mode.Auto]), then=WAITS)
    def select_a_mode(self, number, mode, then):
        if self.site.units[number]:
            try:
                self.select(number, mode)
            except Refused as refusal:
                assert "being returned" in str(refusal)
        self.wait(then)

    @rule(number=STATIONS, valve=st.sampled_from([0, 1]), value=st.sampled_from([0.0, 35.0, 95.0]), then=WAITS)
    def type_a_value(self, number, valve, value, then):
        if unit := self.site.units[number]:
            self.select(number, Mode.Manual)
            unit.set_manual(VALVES[valve], value)
            self.books[number].typed[valve] = value, self.now
        self.wait(then)

    @rule(number=STATIONS, name=st.sampled_from("LT"), value=st.sampled_from([30.0, 50.0, 70.0]), then=WAITS)
    def move_a_setpoint(self, number, name, value, then):
        if unit := self.site.units[number]:
            unit.set_setpoint(name, value)
        self.wait(then)

    @rule(
        number=STATIONS,
        name=st.sampled_from([*VALVES, "T"]),
        high=st.booleans(),
        value=st.sampled_from([0, 45, 60, 100]),
        then=WAITS,
    )
    def move_a_limit(self, number, name, high, value, then):
        if unit := self.site.units[number]:
            ends = self.books[number].limits.setdefault(name, [0, 100])
            try:
                unit.steering.set_limit(name, high, value)
                ends[high] = value
            except Refused:
                assert value <= ends[0] if high else value >= ends[1]
        self.wait(then)

    @rule(number=STATIONS, name=st.sampled_from(["heat", "heat", "L"]), in_service=st.booleans(), then=WAITS)
    def change_the_service(self, number, name, in_service, then):
        if unit := self.site.units[number]:
            with contextlib.suppress(Refused):
                unit.steering.set_in_service(name, in_service)
                (self.books[number].taken_out.discard if in_service else self.books[number].taken_out.add)(name)
        self.wait(then)

    @rule(number=STATIONS, value=st.sampled_from([35.0, 95.0]), then=WAITS)
    def type_a_value_in_auto(self, number, value, then):
        if (unit := self.site.units[number]) and unit.actual == Mode.Auto:
            with contextlib.suppress(Refused):
                unit.set_manual("heat", value)
                assert "heat" in unit.snapshot().status.out_of_service
                self.books[number].typed[1] = value, self.now
        self.wait(then)

    @rule(name=st.sampled_from("LT"), fault=st.sampled_from(["none", "none", "bad", "frozen"]), then=WAITS)
    def change_a_sensor(self, name, fault, then):
        self.site.fail(name, fault)
        self.wait(then)

    @rule(name=st.sampled_from(VALVES), stuck=st.booleans())
    def change_a_valve(self, name, stuck):
        self.site.plant.change("valves", name, "stiction", 1e9 * stuck)

    @rule(allowed=st.sampled_from([True, True, False]), then=WAITS)
    def change_the_permit(self, allowed, then):
        self.site.permit(allowed)
        self.wait(then)

    @rule(number=STATIONS, seconds=WAITS)
    def lose_a_link(self, number, seconds):
        self.site.unlinked.add(number)
        self.wait(seconds)
        self.site.unlinked.clear()

    @rule(number=STATIONS, seconds=st.integers(1, 5))
    def answer_late(self, number, seconds):
        self.site.late.add(number)
        self.wait(seconds)
        self.site.late.clear()

    @rule(number=STATIONS, then=WAITS, comes_back=st.booleans())
    def kill(self, number, then, comes_back):
        units, books = self.site.units, self.books[number]
        self.stops[number] = units[number].stops.now if units[number] else self.stops[number]
        units[number] = None
        self.wait(then)
        if comes_back:
            units[number] = Unit(design(*books.settings))
            units[number].restore(self.stops[number])
            starts = "start_mode=auto" in books.settings and not books.stopped
            self.books[number] = Books(books.settings, self.now if starts else -1e9, stopped=books.stopped)
            self.books[number].limits, self.books[number].taken_out = books.limits, books.taken_out
            for name, ends in books.limits.items():
                for high, value in enumerate(ends):
                    units[number].steering.set_limit(name, high, value)
            for name in books.taken_out:
                units[number].steering.set_in_service(name, False, whatever_the_law=True)

    @rule(number=STATIONS)
    def an_operator_can_always_get_manual(self, number):
        units = self.site.units
        if units[number] and self.site.plc.settings.permit:
            if units[1 - number]:
                self.select(1 - number, Mode.Tracking)
            self.wait(2)  # for a hand-back that is already under way
            self.select(number, Mode.Manual)
            self.wait(15)
            assert units[number].actual == Mode.Manual, units[number].reason


@pytest.mark.parametrize("examples", [60, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.timeout(600)
def test_a_valve_moves_only_on_somebodys_word(examples):
    # Shrinking a failure would outlast the test's time, and hide it.
    chosen = settings(max_examples=examples, stateful_step_count=25, phases=[Phase.generate])
    run_state_machine_as_test(Shift, settings=chosen)
