"""The shift, with wind-up, a profile and lab results too. The clerk also keeps the books on those."""

import contextlib
import copy

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

from controller import Mode
from controller.unit.messages import Refused
from tests.service.desk import at_once_on_disk  # noqa: F401
from tests.unit.shift import WAITS, Shift

SLOPE, TOLERANCE, GAIN = 0.1, 5, 0.7


class ProductionShift(Shift):
    """Profiles and results come at the first station alone."""

    EXTRA = (
        "valves.feed.cannot_raise=s=up",
        "valves.feed.cannot_lower=s=down",
        'profiles.warm.T=[["0 s", 50], ["100 s", 60], ["150 s", 55]]',
        "measurements.T.holdback=4",
        "measurements.L.lab=true",
    )
    seen = None  # the first station's last snapshot
    blocked = False, False  # the feed's way down and up, as the last cycle read them
    aim = 0.0  # of the lab's bias
    stored = None

    def note_mode(self, number):
        feed = self.site.plant.valves["feed"]
        self.blocked = feed.is_limited(False), feed.is_limited(True)
        super().note_mode(number)
        if number == 0:
            self.check_progress()

    def check_progress(self):
        before, now = self.seen, self.site.unit.snapshot()
        if before and before.status.profile.name:
            may_run = now.status.actual == Mode.Auto and not before.status.profile.held
            assert abs(now.setpoints[1] - before.setpoints[1]) <= SLOPE * may_run * 4 + 1e-9  # 3 late answers at most
        elif before:
            assert now.setpoints[1] == before.setpoints[1], "nobody chose this setpoint"
        if before:
            (old,), (new,) = before.lab_biases, now.lab_biases
            assert min(old, self.aim) - 1e-9 <= new <= max(old, self.aim) + 1e-9, "no result asked for this bias"
        self.note_progress()

    def note_progress(self):
        books, desk, self.seen = self.books[0], self.desks[0], self.site.unit.snapshot()
        desk.keep_up()
        books.said.setpoints[1] = self.seen.setpoints[1]
        if desk.stores:
            books.stored = copy.deepcopy(books.said)
            self.stored = self.seen.status.profile.name, self.seen.profile_time, self.aim

    def say(self, number, subject, name, value):
        if number == 0 and (subject, name) == ("setpoint", "T") and self.site.unit.ramps.programmer.lines:
            with pytest.raises(Refused, match="end it first"):
                super().say(number, subject, name, value)
            return
        super().say(number, subject, name, value)
        if number == 0:
            self.note_progress()

    def account_for(self, number, valve, old, new):
        super().account_for(number, valve, old, new)
        if valve == 0 and self.books[number].actual == Mode.Auto and number not in self.site.late:
            assert not self.blocked[new > old], "a law went on into wind-up"

    def restarted(self, number, was_whole):
        if number == 0:
            now, self.aim = self.site.unit.snapshot(), self.site.unit.labs["L"].aim
            assert now.status.profile.held == bool(now.status.profile.name), "a profile goes on unasked"
            assert not was_whole or self.stored in (None, (now.status.profile.name, now.profile_time, self.aim))
            self.note_progress()

    @rule(end=st.sampled_from(["floor", "ceiling"]), value=st.sampled_from([45.0, 55.0, None]), then=WAITS)
    def saturate_the_feed(self, end, value, then):
        for key, free in (("floor", -999.0), ("ceiling", 999.0)):
            self.site.plant.change("valves", "feed", key, value if value and key == end else free)
        self.wait(then)

    @rule(
        word=st.sampled_from(
            [("profile", "warm")] * 2 + [("profile", ""), ("profile_hold", True), ("profile_hold", False)]
        ),
        then=WAITS,
    )
    def steer_the_profile(self, word, then):
        if self.site.unit:
            with contextlib.suppress(Refused):
                self.say(0, word[0], "", word[1])
        self.wait(then)

    @rule(
        off=st.sampled_from([-2, 2, 70]),
        age=st.sampled_from([0, 20]),
        word=st.sampled_from(["", "lab_withdraw"]),
        then=WAITS,
    )
    def enter_a_result(self, off, age, word, then):
        if unit := self.site.unit:
            before, lab = self.aim, unit.labs["L"]
            with contextlib.suppress(Refused):
                self.desks[0].say("lab", "L", (self.site.plant.outputs[0] + off, age))
                assert abs(lab.aim - before) <= GAIN * TOLERANCE * (not lab.status.doubtful)
                if word:
                    self.desks[0].say(word, "L", True)
                    assert lab.aim == before
            self.aim = lab.aim
            self.note_progress()
        self.wait(then)


@pytest.mark.parametrize("examples", [60, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.timeout(600)
@pytest.mark.usefixtures("at_once_on_disk")
def test_a_valve_moves_only_on_somebodys_word(examples):
    # Shrinking a failure would outlast the test's time, and hide it.
    chosen = settings(max_examples=examples, stateful_step_count=25, phases=[Phase.generate])
    run_state_machine_as_test(ProductionShift, settings=chosen)
