"""The machine's clock is set, ahead or back, while the station runs or before it starts."""

import csv
import shutil
from contextlib import closing
from types import SimpleNamespace

import pytest

from controller.station.alarms import Alarms
from controller.station.history.database import JournalEntry, Reader, Writer
from controller.station.history.recorder import Recorder
from controller.unit.messages import CycleHealth, Report
from tests.support import CFSTR, ROOT, invoke

HOUR, DAY, NOW = 3600, 86400, 1_800_000_000
STEPS = [40 * DAY, HOUR, 20, -20, -HOUR, -40 * DAY, -NOW]


def record(writer, start, numbers, every=10):
    """A sample and an event for each number, which tells them apart."""
    rows = [(start + every * place, number) for place, number in enumerate(numbers)]
    for first in range(0, len(rows), 5):
        batch = rows[first : first + 5]
        writer.write(batch, [JournalEntry(at, "change", str(number), "") for at, number in batch])


def kept(folder):
    with Reader(folder) as reader:
        samples = [value for _, value in reader.samples_as_recorded(["a"], 0, 2**33)]
        assert [int(event.what) for event in reader.events(0, 2**33)] == samples
    return samples


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("batch", [1, 5])
def test_a_delay_is_neither_stretched_nor_cut(greet, step, batch):
    greeting = greet(['alarms.T={ high = 470, delay = "5 s" }'])[1]
    alarms, hot = Alarms(greeting), greeting.snapshot._replace(measurements=[0.153, 471])
    raised = []
    alarms.listeners.append(lambda alarm: raised.append((alarm.name, alarm.since)))
    for first in range(0, 100, batch):
        samples = [(NOW + cycle / 10 + step * (cycle > 22), hot) for cycle in range(first, first + batch)]
        alarms.take(Report(samples, CycleHealth(first + batch, 0, 0, 0)))
    assert raised == [("T.High", pytest.approx(NOW + step + 5, abs=0.11, rel=0))]


def test_skipped_cycles_count_towards_a_delay(greet):
    greeting = greet(['alarms.T={ high = 470, delay = "5 s" }'])[1]
    alarms, hot = Alarms(greeting), greeting.snapshot._replace(measurements=[0.153, 471])
    for health in (CycleHealth(1, 0, 0, 0), CycleHealth(2, 55, 0, 0)):
        alarms.take(Report([(NOW, hot)], health))
    assert alarms.all["T.High"].active


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("restart", [False, True])
def test_a_step_deletes_nothing_and_rows_leave_in_the_order_they_came(tmp_path, step, restart):
    writer = Writer(tmp_path, ["a"])
    for part, error in enumerate((0, step, 0)):
        if restart:
            writer.close()
            writer = Writer(tmp_path, ["a"])
        record(writer, NOW + 1000 * part + error, range(100 * part, 100 * part + 100))
        writer.prune(HOUR, 1e9)
    assert kept(tmp_path) == list(range(300))
    # A row is recorded every 10 s, but the one break between two parts may count for up to 30 s, or for nothing.
    for max_age, oldest in ((2500, 50), (1500, 150), (500, 250)):
        writer.prune(max_age, 1e9)
        left = kept(tmp_path)
        assert left == list(range(int(left[0]), 300)) and left[0] == pytest.approx(oldest, abs=3)
    writer.close()


@pytest.mark.parametrize("step", [4000 * DAY, -NOW])
def test_the_size_limit_takes_the_oldest_whatever_their_times(tmp_path, step):
    with closing(Writer(tmp_path, ["a"])) as writer:
        record(writer, NOW + step, range(50))
        record(writer, NOW, range(50, 5000))
        writer.prune(30 * DAY, 400_000)
    left = kept(tmp_path)
    assert 1000 < len(left) < 4900 and left == list(range(5000 - len(left), 5000))


def test_a_time_that_came_twice_shows_its_later_pass_and_exports_both(tmp_path):
    with closing(Writer(tmp_path, ["a"])) as writer:
        record(writer, NOW, [1] * 720)
        record(writer, NOW + HOUR + 3, [2] * 180, every=20)
        writer.write([], [JournalEntry(NOW + HOUR, "mode", "last", "")])
    with Reader(tmp_path) as reader:
        start, end = NOW + HOUR + 900, NOW + HOUR + 3500
        assert {value for _, value in reader.samples(["a"], start, end)} == {2}
        for length in (300, 2600, 20_000, 500_000):  # one for each table that trends are drawn from
            assert reader.trend(["a"], start, start + length)["series"]["a"][0] == (2, 2)
        assert set(reader.trend(["a"], start, end)["series"]["a"]) == {(2, 2)}
        assert set(reader.trend(["a"], NOW, NOW + HOUR - 1)["series"]["a"]) == {(1, 1)}
        assert [event.what for event in reader.latest_events(2).values()] == ["last", "2"]
    text = invoke("loopwright", "export", CFSTR / "controller.toml", "--state-dir", tmp_path).stdout
    assert [float(row["a"]) for row in csv.DictReader(text.splitlines())] == [1] * 720 + [2] * 180


def test_a_live_trend_does_not_end_in_the_earlier_pass(tmp_path):
    with closing(Writer(tmp_path, ["a"])) as writer:
        record(writer, NOW, [1] * 300, every=0.1)
        record(writer, NOW + 10, [2] * 50, every=0.1)
    with Reader(tmp_path) as reader:
        assert reader.trend(["a"], NOW - 284, NOW + 16)["series"]["a"][-1] == (2, 2)


def test_the_released_history_ages_from_its_end_and_then_goes(tmp_path):
    shutil.copy(ROOT / "tests/released/v1/history.sqlite", tmp_path)

    def counts():
        with Reader(tmp_path) as reader:
            return len(list(reader.samples_as_recorded(["T.PV"], 0, 2**32))), len(list(reader.events(0, 2**32)))

    assert counts() == (32, 9)
    with closing(Writer(tmp_path, ["a"])) as writer:
        for max_age, left in ((HOUR, (32, 9)), (500, (0, 0))):
            record(writer, 2**32 + 5000 - max_age, range(100))
            writer.prune(max_age, 1e9)
            assert counts() == left


def test_a_step_is_in_the_audit(greet, tmp_path, monkeypatch):
    clock = SimpleNamespace(lead=NOW)
    fake = SimpleNamespace(monotonic=lambda: 100.0, time=lambda: 100.0 + clock.lead)
    monkeypatch.setattr("controller.station.history.recorder.time", fake)
    recorder = Recorder(greet()[1])
    for step in (0.01, -HOUR, 0, 2):
        clock.lead += step
        recorder.watch_clock()
    recorder.close()
    recorder._thread.join()
    with Reader(tmp_path) as reader:
        assert [it.text for it in reader.events(0, 2**32)] == [
            "It was set back by 3600.0 s",
            "It was set ahead by 2.0 s",
        ]
