"""Two controllers, the PLC, operators, faults, restarts and long waits, in any order.

A clerk who sees only what operators see keeps the books on who may move which valve where. Each controller has a
real state folder, which a restart may find damaged, read-only, locked or older than the files.
"""

import contextlib
import copy
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from controller import Mode
from controller.unit.messages import Refused
from tests.service.desk import Desk
from tests.unit.pair import NOISY, Site

REQUEST_S = 30 + 2  # the default `request_time`, and the sample in which it runs out
TIMEOUT_S = 3 + 1  # the handshake's, and the sample that shows it
VALVES = "feed", "heat"
STATIONS, WAITS = st.sampled_from([0, 0, 1]), st.sampled_from([0, 1, 2, 4, 8, 15, 45])
SPARE = "valves.heat.critical=false", "measurements.L.critical=false"
KINDS = st.sampled_from([(), SPARE, (*SPARE, 'laws.mpc={ type = "mpc", speed = 0.3 }', "law=mpc")])
FOLDERS = st.sampled_from(
    ["whole", "whole", "read-only", "locked", "changes.json", "stops.json"]
)  # the last: cut short
EDITS = st.sampled_from(
    [(), (), ("valves.feed.limits=[0, 98]",), ("valves.feed.raw_range=[0, 27648]",), ("valves.heat.critical=true",)]
)


@dataclass
class Words:
    """What operators have said at one station."""

    limits: dict = field(default_factory=lambda: {name: [0, 100] for name in (*VALVES, "T")})
    taken_out: set = field(default_factory=set)
    setpoints: list = field(default_factory=lambda: [50, 50])
    mode: int | None = None

    def are_kept_in(self, snapshot):
        shown = snapshot.status
        inside = all(
            low <= shown.limits[it][0] and shown.limits[it][1] <= high for it, (low, high) in self.limits.items()
        )
        return inside and self.taken_out <= shown.out_of_service.keys() and list(snapshot.setpoints) == self.setpoints

    def take_from(self, snapshot):
        shown = snapshot.status.limits  # where 98 is the file's, and no operator's
        self.limits = {name: [100 if end == 98 else end for end in shown[name]] for name in self.limits}
        self.taken_out &= snapshot.status.out_of_service.keys()
        self.setpoints = list(snapshot.setpoints)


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
    found_dead: bool = False  # the heat valve, which then goes back to where it was when all was well
    said: Words = field(default_factory=Words)
    stored: Words = field(default_factory=Words)  # as they stood when `NotStored` was last quiet
    lost_mode: int = Mode.Tracking  # by a restart, and nobody has answered that yet
    was_running: bool = False  # whether this start has seen the PLC's program run


class Shift(RuleBasedStateMachine):
    EXTRA = ()
    last_words = None, None  # of a controller that died while the PLC's program stood still, and that it takes later

    @initialize(resume=st.booleans(), standby=st.booleans(), preset=st.booleans(), auto=st.booleans(), kind=KINDS)
    def start(self, resume, standby, preset, auto, kind):
        common = f"auto_resume={str(resume).lower()}", "valves.heat.max_rate=10", *kind, *self.EXTRA
        first, second = (*common, *["start_mode=auto"] * auto), (*common, *["standby=true"] * standby)
        fallback = ['plc.fallback.feed={ kind = "preset", value = 55 }'] * preset
        self.site = Site(*first, second=second, plant=(*NOISY, *fallback))
        self.books, self.folder = [Books(first, 0 if auto else -1e9), Books(second)], Path(tempfile.mkdtemp())
        self.desks = [Desk(self.folder / str(number)) for number in (0, 1)]
        self.site.units = [desk.start(*books.settings) for desk, books in zip(self.desks, self.books)]
        self.edits = [(), ()]  # of the files for which each folder was last written
        self.stopped_at = None  # the PLC's program
        self.last_held = None  # the measurements, when the first controller last had the valves
        self.wait(40)

    def teardown(self):
        for desk in getattr(self, "desks", ()):
            desk.stop()
        shutil.rmtree(getattr(self, "folder", ""), ignore_errors=True)

    def say(self, number, subject, name, value):
        books, desk = self.books[number], self.desks[number]
        desk.say(subject, name, value)
        if subject == "mode":
            books.said.mode, books.lost_mode = value, Mode.Tracking
        elif subject == "setpoint":
            books.said.setpoints["LT".index(name)] = value
        elif subject == "in_service":
            (books.said.taken_out.discard if value else books.said.taken_out.add)(name)
        elif subject.endswith("_limit"):
            books.said.limits[name][subject == "high_limit"] = value
        if desk.stores:
            books.stored = copy.deepcopy(books.said)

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
                self.check_freshness(number)
            before, holder = list(plc.applied), plc.holder
            site.plant.run_until(self.now + 1)
            if holder is plc.channels[0]:
                self.last_held = list(site.plant.outputs)
            for valve, (old, new) in enumerate(zip(before, plc.applied)):
                if old != new and plc.holder and new != self.last_words[valve]:
                    self.account_for(plc.channels.index(plc.holder), valve, old, new)

    def check_freshness(self, number):
        books, snapshot, site = self.books[number], self.site.units[number].snapshot(), self.site
        books.was_running |= self.stopped_at is None
        frozen = self.stopped_at is not None and (self.now - self.stopped_at > TIMEOUT_S or not books.was_running)
        if frozen or number in site.unlinked:
            shown = [*snapshot.measurements, *snapshot.valves, *snapshot.next_valves, *snapshot.steady_measurements]
            assert set(shown) == {None}, "a stale value is shown as good"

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
        if status.actual >= books.lost_mode or ("standby=true" in books.settings and self.site.plc.channels[0].request):
            books.lost_mode = Mode.Tracking
        assert not books.lost_mode or (status.handed_back and status.reason), "a restart has ended control unseen"
        assert not status.handed_back or status.actual or status.next_step, "nobody is told what to do"
        assert books.said.taken_out <= status.out_of_service.keys()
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
        (low, high), in_auto = books.said.limits[VALVES[valve]], books.actual == Mode.Auto
        held = VALVES[valve] in books.said.taken_out and not books.found_dead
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
        self.say(number, "mode", "", mode)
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
        if self.site.units[number]:
            self.select(number, Mode.Manual)
            self.say(number, "manual", VALVES[valve], value)
            self.books[number].typed[valve] = value, self.now
        self.wait(then)

    @rule(number=STATIONS, name=st.sampled_from("LT"), value=st.sampled_from([30.0, 50.0, 70.0]), then=WAITS)
    def move_a_setpoint(self, number, name, value, then):
        if self.site.units[number]:
            self.say(number, "setpoint", name, value)
        self.wait(then)

    @rule(
        number=STATIONS,
        name=st.sampled_from([*VALVES, "T"]),
        high=st.booleans(),
        value=st.sampled_from([0.0, 45.0, 60.0, 100.0]),
        then=WAITS,
    )
    def move_a_limit(self, number, name, high, value, then):
        if unit := self.site.units[number]:
            ends = self.books[number].said.limits[name]
            try:
                self.say(number, "high_limit" if high else "low_limit", name, value)
            except Refused as refusal:
                crossed = value <= ends[0] if high else value >= ends[1]
                assert crossed or value > unit.steering.limits.widest[name][1] or "while it is bad" in str(refusal)
        self.wait(then)

    @rule(number=STATIONS, name=st.sampled_from(["heat", "heat", "L"]), in_service=st.booleans(), then=WAITS)
    def change_the_service(self, number, name, in_service, then):
        if self.site.units[number]:
            with contextlib.suppress(Refused):
                self.say(number, "in_service", name, in_service)
        self.wait(then)

    @rule(number=STATIONS, value=st.sampled_from([35.0, 95.0]), then=WAITS)
    def type_a_value_in_auto(self, number, value, then):
        if (unit := self.site.units[number]) and unit.actual == Mode.Auto:
            with contextlib.suppress(Refused):
                self.say(number, "manual", "heat", value)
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

    @rule(seconds=WAITS, restart=st.booleans())
    def stop_the_plcs_program(self, seconds, restart):
        self.site.plant.change("plc", "", "running", False)
        self.stopped_at = self.now
        self.wait(seconds)
        if restart:
            self.last_words = list(self.site.plc.channels[0].commands)
            self.restart(0, 0, "whole", (), 0, 5)
        self.site.plant.change("plc", "", "running", True)
        self.stopped_at = None

    @rule(number=STATIONS, then=WAITS)
    def kill(self, number, then):
        self.desks[number].stop()
        self.site.units[number] = None
        self.wait(then)

    @rule(number=STATIONS, down=WAITS, folder=FOLDERS, edit=EDITS, cut=st.floats(0, 0.99), then=WAITS)
    def restart(self, number, down, folder, edit, cut, then):
        old, desk = self.books[number], self.desks[number]
        was_stored = desk.stores
        self.kill(number, down)
        unit = self.site.units[number] = desk.start(*old.settings, *edit, finding=folder, cut=cut)
        words, snapshot = copy.deepcopy(old.stored), unit.snapshot()
        known = folder == "whole" and words.are_kept_in(snapshot)
        if not words.are_kept_in(snapshot):
            assert desk.alarmed, "an operator's word was dropped in silence"
            assert edit != self.edits[number] or folder == "changes.json", "what could be read was not"
        words.take_from(snapshot)
        words.mode = words.mode if folder != "changes.json" else None
        stopped = old.stopped and was_stored
        starts = "start_mode=auto" in old.settings and known and not stopped and words.mode in (None, Mode.Auto)
        books = self.books[number] = Books(old.settings, self.now if starts else -1e9, stopped=stopped)
        books.said, books.stored = copy.deepcopy(words), words
        if was_stored and folder != "stops.json":
            books.lost_mode = max(old.actual, old.lost_mode)
        if desk.stores:
            self.edits[number] = edit
        else:  # the next start finds the folder as it was before this one
            books.stored = old.stored
        self.restarted(number, folder == "whole")
        self.wait(then)

    def restarted(self, number, was_whole):
        """For a clerk who keeps further books."""

    @rule(number=STATIONS)
    def an_operator_can_always_get_manual(self, number):
        units = self.site.units
        if units[number] and self.site.plc.settings.permit:
            if units[1 - number]:
                self.select(1 - number, Mode.Tracking)
            self.wait(2)  # for a hand-back that is already under way
            self.select(number, Mode.Manual)
            self.wait(15)
            assert units[number].actual == Mode.Manual or self.site.plc.applied[0] > 98, units[number].reason
