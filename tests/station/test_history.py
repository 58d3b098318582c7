import csv
import sqlite3
import time

import pytest

from controller.station.history.database import FILE_NAME, JournalEntry, Reader, Writer
from controller.station.history.recorder import Recorder
from controller.support.errors import BadInput
from controller.unit.messages import CycleHealth, Report
from tests.hil.harness import until
from tests.support import CFSTR, invoke


def test_a_long_trend_keeps_a_single_peak_and_a_new_series_joins(tmp_path):
    Writer(tmp_path, ["c"]).write([(second, 9.0 if second == 77_777 else 1.0) for second in range(0, 500_000, 7)], [])
    Writer(tmp_path, ["C", "c"]).write([(500_000, 5.0, None)], [])
    with Reader(tmp_path) as reader:
        for start, end in ((0, 600_000), (60_000, 90_000), (77_000, 78_000), (77_700, 77_800)):
            trend = reader.trend(["c"], start, end)
            assert len(trend["times"]) < 1100 and max(high or 0 for _, high in trend["series"]["c"]) == 9
        assert list(reader.samples(["C", "c"], 500_000, 499_990)) == [(500_000, 5, None), (499_996, None, 1)]


def test_age_and_size_are_limited(tmp_path):
    writer = Writer(tmp_path, ["a"])
    for hour in range(12):
        writer.write(
            [(3600 * hour + second, second / 7) for second in range(3600)], [JournalEntry(3600 * hour, "mode", "", "")]
        )
        writer.prune(1e9, 600_000)
    writer.prune(43_199 - 41_000, 1e9)
    writer.close()
    assert (tmp_path / FILE_NAME).stat().st_size < 900_000
    with Reader(tmp_path) as reader:
        assert [row[0] for row in reader.samples(["a"], 0, 1e6)] == list(range(41_000, 43_200))
        assert not list(reader.events(0, 1e6))


def count(folder):
    try:
        with Reader(folder) as reader:
            return len(list(reader.samples(["C.PV"], 0, 2**32)))
    except sqlite3.Error:
        return 0


async def test_a_full_disk_is_reported_and_the_samples_wait(greet, tmp_path, monkeypatch):
    monkeypatch.setattr("controller.station.history.recorder._RETRY_S", 0.05)
    connect, greeting = sqlite3.connect, greet()[1]

    def small(*arguments, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count=12")
        return database

    monkeypatch.setattr(sqlite3, "connect", small)
    recorder = Recorder(greeting)
    recorder.take(Report([(time.time() + k, greeting.snapshot) for k in range(3000)], CycleHealth(0, 0, 0, 0)))
    await until(lambda: "disk is full" in recorder.problem())
    monkeypatch.setattr(sqlite3, "connect", connect)
    await until(lambda: not recorder.problem())
    recorder.close()
    assert count(tmp_path) == 3000


@pytest.mark.parametrize(
    ("field", "names"),
    [("steady_valves", ["Q.SteadyTarget", "Qc.SteadyTarget"]), ("model_health", ["C.ModelHealth", "T.ModelHealth"])],
)
async def test_steady_targets_and_model_health_are_recorded(greet, tmp_path, field, names):
    greeting, now = greet()[1], time.time()
    targets = [None, *range(1, len(names))], [7.0 + k for k in range(len(names))]
    samples = [(now + k, greeting.snapshot._replace(**{field: it})) for k, it in enumerate(targets)]
    recorder = Recorder(greeting)
    recorder.take(Report(samples, CycleHealth(0, 0, 0, 0)))
    await until(lambda: count(tmp_path) == 2)
    recorder.close()
    with Reader(tmp_path) as reader:
        assert tuple(list(row[1:]) for row in reader.samples(names, 0, 2**32)) == targets


async def test_a_damaged_history_is_set_aside_and_a_newer_one_left_alone(greet, tmp_path):
    (tmp_path / FILE_NAME).write_text("not a database" * 100)
    greeting = greet()[1]
    for said in ("set aside", "version 2"):
        recorder = Recorder(greeting)
        await until(lambda: said in recorder.problem())  # noqa: B023
        recorder.close()
        with sqlite3.connect(tmp_path / FILE_NAME) as database:
            database.execute("PRAGMA user_version=2")
    assert (tmp_path / "history.damaged-1.sqlite").read_text() == "not a database" * 100
    assert len(list(tmp_path.glob("*damaged*.sqlite"))) == 1


def test_an_export_is_safe_in_a_spreadsheet(tmp_path):
    def export(*flags):
        text = invoke("loopwright", "export", CFSTR / "controller.toml", "--state-dir", tmp_path, *flags).stdout
        return list(csv.reader(text.splitlines()))

    with pytest.raises(BadInput, match="there is no history"):
        export()
    event = JournalEntry(60, "refused", "law", "-2+3", "@me", "page", "-1.5", '=HYPERLINK("x")')
    Writer(tmp_path, ["C.PV"]).write([(60, -0.25), (61, None)], [event])
    assert export() == [
        ["time", "C.PV"],
        ["1970-01-01T00:01:00.000000+00:00", "-0.25"],
        ["1970-01-01T00:01:01.000000+00:00", ""],
    ]
    assert len(export("--from", "1970-01-01T00:01:01Z")) == 2
    assert export("--events")[1][3:] == ["'-2+3", "'@me", "page", "-1.5", '\'=HYPERLINK("x")']
