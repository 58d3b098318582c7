"""Alarms through a restart of the station, or of the whole controller."""

import dataclasses
import json

import pytest

from controller.station.alarm_store import AlarmStore
from controller.station.alarms import Alarms
from tests.service.desk import at_once_on_disk  # noqa: F401
from tests.station.test_alarms import feed

pytestmark = pytest.mark.usefixtures("at_once_on_disk")


@pytest.fixture
def start(greet):
    greeting = greet()[1]

    def start(run="first", **changes):
        now = dataclasses.replace(greeting, run=run, **changes)
        AlarmStore(alarms := Alarms(now), now).begin()
        return alarms

    start.snapshot = greeting.snapshot
    return start


def listed(alarms):
    return {name: (it.active, it.acknowledged) for name, it in alarms.all.items() if it.shown}


def test_each_state_is_kept_and_an_urgent_alarm_calls_anew(start):
    before = start()
    for name in ("T.High", "T.Low", "C.Deviation", "LinkLost", "BadTag"):
        before.set(name, f"{name} is so")
    for name in ("T.Low", "LinkLost", "BadTag"):
        before.acknowledge(before.all[name], "erik", "seen")
    for name in ("C.Deviation", "BadTag"):
        before.set(name, "")
    after = start("second")
    states = {"LinkLost": (True, False), "C.Deviation": (False, False), "T.High": (True, False), "T.Low": (True, True)}
    assert listed(after) == states
    assert (after.all["T.High"].onset, after.all["T.Low"].comment) == (before.all["T.High"].onset, "seen")
    unread = start.snapshot._replace(measurements=[None, None])
    assert feed(after, unread, 0, 1) == {"T.High", "T.Low"}, "nothing is back to normal without a reading"
    assert feed(after, start.snapshot, 1, 1) == set() and not after.all["T.High"].acknowledged


@pytest.mark.parametrize(("away", "left"), [(600, 3000), (7200, 0), (-86400, 3600)])
def test_a_shelving_runs_on_while_the_station_is_down(start, tmp_path, away, left):
    before = start()
    before.shelve(before.all["T.High"], "erik", 3600)
    stored = json.loads((tmp_path / "alarms.json").read_text())
    (tmp_path / "alarms.json").write_text(json.dumps(stored | {"written": stored["written"] - away}))
    assert start("second").all["T.High"].shelved_for() == pytest.approx(left, abs=60)


def test_what_was_dropped_stands_until_it_is_acknowledged_and_is_told_once(start):
    start(dropped=["the setpoint of T"])
    alarms = start("second", dropped=["the law"])
    alarm = alarms.all["ChangesDropped"]
    assert alarm.active and "the setpoint of T" in alarm.message and "the law" in alarm.message
    alarms.acknowledge(alarm, "erik", "")
    assert listed(alarms) == listed(start("second", dropped=["the law"])) == {}


def test_a_folder_that_another_controller_has_is_read_and_not_written(start, tmp_path):
    start().set("T.High", "T is above 470 K")
    stored = (tmp_path / "alarms.json").read_text()
    assert listed(start("second", state_dir=None, others_dir=tmp_path)) == {"T.High": (True, False)}
    assert (tmp_path / "alarms.json").read_text() == stored


def test_a_lost_alarm_raises_one(start, tmp_path):
    start().set("T.High", "T is above 470 K")
    assert "T is above 470 K" in start("second", alarms={}).all["ChangesDropped"].message
    (tmp_path / "alarms.json").write_text('{"version": 1, "ala')
    assert "alarms.json was damaged" in start("third").all["ChangesDropped"].message
