"""Each history is written here with known figures. The plant is a lag of 2 s with a gain of 2, sampled each second."""

import ctypes
import json
import math
import os
import re
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest
from pytest import approx

from controller.reporting import batches, replay, trends
from controller.reporting.journal import BROKE_OFF, CRASHED
from controller.station.history.database import FILE_NAME, JournalEntry, Writer
from controller.support.errors import BadInput
from tests.support import ROOT, command, invoke, invoke_json, write_files

T0 = 1_700_000_000
MODEL = """
states.x = { rate = "(2 * u - x) / 2", nominal = 10 }
inputs.u = { nominal = 5, range = [0, 10] }
outputs.y = { value = "x", range = [0, 20], unit = "<K>" }
"""
CONTROLLER = """
sample_time = "1 s"
measurements.y = { node = "ns=2;s=y", high_limit = 15 }
valves.u = { node = "ns=2;s=u", limits = [1, 9] }
laws.main = { type = "none" }
"""
USUAL = {"y.PV": 10, "y.Setpoint": 10, "u.Output": 5, "Mode.Actual": 2}


class Site:
    def __init__(self, folder):
        write_files(folder, MODEL, CONTROLLER)
        self.folder, self.page = folder, folder / "page.html"
        self.arguments = "loopwright", "report", folder / "controller.toml", "--state-dir", folder, "-o", self.page

    def record(self, start, count, series=(), events=(), period=1):
        """One run of the station. A series is a value, or a list that repeats."""
        series = {name: it if isinstance(it, list) else [it] for name, it in (USUAL | dict(series)).items()}
        rows = [(T0 + start + k * period, *(it[k % len(it)] for it in series.values())) for k in range(count)]
        with closing(Writer(self.folder, list(series), period)) as writer:
            writer.write(rows, [it._replace(time=T0 + it.time) for it in events])

    def said(self):
        self.page.unlink(missing_ok=True)
        return invoke(*self.arguments).stdout

    def report(self, **ends):
        flags = [f"--{end.strip('_')}={datetime.fromtimestamp(T0 + at, UTC).isoformat()}" for end, at in ends.items()]
        self.page.unlink(missing_ok=True)
        return invoke_json(*self.arguments, *flags)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 50)
    return Site(tmp_path)


def mode(time, name, why=""):
    return JournalEntry(time, "mode", f"{name} under main", why)


def alarm(time, name, state="active", text=""):
    return JournalEntry(time, "alarm", name, text, new=state)


def test_modes_gaps_and_the_ends_of_the_span(site):
    site.record(0, 200, {"Mode.Actual": [0] * 30 + [1] * 20 + [2] * 150})
    site.record(500, 1000, period=0.1)
    assert site.report()["seconds"] == approx(
        {"auto": 250, "manual": 20, "tracking": 30, "not_recorded": 300}, abs=0.01
    )
    assert "Auto for 41.7\xa0% of 10\xa0min" in site.page.read_text()
    assert site.report(from_=-50, to=400)["seconds"]["not_recorded"] == approx(250)
    assert site.report(from_=250, to=400)["samples"] == 0
    assert "Nothing was recorded in this span" in site.page.read_text()


@pytest.mark.parametrize(("start", "text"), [(86_500, "ahead by 86400.0 s"), (40.5, "back by 59.5 s")])
def test_a_clock_that_was_set_neither_loses_time_nor_adds_it(site, start, text):
    site.record(0, 100)
    site.record(start, 100, {"u.Output": 7}, [JournalEntry(start + 0.2, "clock", "clock", f"It was set {text}")])
    found = site.report()
    assert found["seconds"] == approx({"auto": 200, "manual": 0, "tracking": 0, "not_recorded": 0})
    assert found["valves"]["u"]["travel"] == 0


def test_spread_travel_and_advice(site):
    site.record(0, 120, {"y.PV": [11, 9, None, math.inf], "u.Output": [4, 6], "u.Advice": 9})
    site.record(200, 60, {"y.PV": 12, "Mode.Actual": 0, "u.Advice": [5, 8]})
    assert "too little time with control on and off" in site.said()
    site.record(400, 120, {"y.PV": [11, 9]})
    site.record(600, 60, {"y.PV": 12, "Mode.Actual": 1})
    found = site.report()
    loop, valve = found["measurements"]["y"], found["valves"]["u"]
    assert loop["on"] == approx({"seconds": 180, "spread": 1, "offset": 0, "enough": True})
    assert loop["off"] == approx({"seconds": 120, "spread": 2, "offset": 2, "enough": True})
    assert "y (50\xa0% less spread) stayed closer" in site.page.read_text()
    assert "y sat to one side" in site.page.read_text()
    assert (valve["travel"], valve["strokes_per_hour"]) == (238, approx({"on": 360, "off": 0}))
    move = {"seconds": 60, "mean_difference": 1.5, "rms_difference": 4.5**0.5, "agreed": 0.5}
    assert valve["advice"] == approx(move | {"compared": "next_move", "steady_target": None})
    assert "only the law's next move can be compared" in site.said()


def test_advice_is_judged_by_where_the_law_would_settle(site):
    site.record(0, 80, {"Mode.Actual": 0, "u.Advice": 5.1, "u.SteadyTarget": [6.6, 6.6, 6.6, 5]})
    site.record(80, 40, {"u.Advice": 5, "u.SteadyTarget": 5})
    advice = site.report()["valves"]["u"]["advice"]
    assert (advice["compared"], advice["agreed"], advice["mean_difference"]) == ("steady_target", 0.25, approx(0.1))
    assert advice["steady_target"]["mean_difference"] == approx(1.2)
    assert "u for 25\xa0% of the time (it would settle 1.2 higher" in site.page.read_text()


def plotted(site):
    """The plot's lines by their names, and its layout."""
    figure = json.loads(re.search(r'newPlot\("plot\d+", (\{"data".*?)\)</script>', site.page.read_text())[1])
    return {it["name"]: it for it in reversed(figure["data"])}, figure["layout"]


def since_start(stamp):
    return datetime.fromisoformat(stamp).timestamp() - T0


def test_the_plot_keeps_peaks_breaks_at_gaps_and_shades_manual(site, monkeypatch):
    monkeypatch.setattr(trends, "SLOTS", 20)
    readings = [10.0 + k % 2 for k in range(600)]
    readings[333:336] = 19.0, None, 2.0
    site.record(0, 600, {"y.PV": readings, "Mode.Actual": [2] * 110 + [1] * 130 + [2] * 360})
    site.record(900, 100, {"Mode.Actual": 0})
    site.report()
    lines, layout = plotted(site)
    points = [(since_start(x), y) for x, y in zip(lines["Measurement"]["x"], lines["Measurement"]["y"])]
    assert len(points) < 50 and {(333, 19), (335, 2)} < set(points)
    assert [y for x, y in points if 550 < x < 900][-1] is None
    assert [(since_start(it["x0"]), since_start(it["x1"])) for it in layout["shapes"]] == [(110, 240), (900, 1000)]
    assert set(lines) == {"Measurement", "Setpoint", "Limit", "Valve"}


def test_the_operators_limits_count_and_the_files_stand_in(site):
    site.record(0, 40, {"y.PV": [16, 13], "u.Output": [1, 9, 9, 7]})
    site.record(40, 10, {"y.PV": 13, "y.HighLimit": 12, "u.Output": 7, "u.HighLimit": 7})
    found = site.report()
    assert found["measurements"]["y"]["seconds"]["at_high_limit"] == 30
    assert [found["valves"]["u"]["seconds"][f"at_{end}_limit"] for end in ("low", "high")] == [10, 30]


def test_service_before_the_span_and_over_a_restart(site):
    out = "u.OutOfService"
    site.record(0, 100, events=[alarm(10, out), alarm(30, out, "normal"), alarm(90, out)])
    site.record(200, 100, events=[mode(200, "Tracking"), alarm(295, out)])
    assert site.report()["valves"]["u"]["seconds"]["out_of_service"] == 20 + 10 + 5
    assert site.report(from_=25, to=50)["valves"]["u"]["seconds"]["out_of_service"] == 5


def test_reasons_and_alarms_are_ranked_and_stay_text(site):
    events = [mode(0, "Auto"), mode(5, "Manual"), mode(6, "Tracking", "not from Auto")]
    for at in (10, 20):
        events += [mode(at, "Auto"), mode(at + 1, "Tracking", f"<script>y jumped by {at}.5"), alarm(at, "y.High")]
    events += [alarm(21, "y.High", "normal"), alarm(22, "BadTag", text="<img src=x>"), mode(30, "Auto")]
    site.record(0, 50, {"old.PV": 1}, events)
    site.record(100, 50, events=[mode(100, "Tracking")])
    found = site.report()
    reasons = [("<script>y jumped by 20.5", 2), ("an operator selected Manual", 1), (BROKE_OFF, 1)]
    assert [(it["reason"], it["count"]) for it in found["left_auto"]] == reasons
    assert [(it["name"], it["count"]) for it in found["alarms"]] == [("y.High", 2), ("BadTag", 1)]
    assert found["no_longer_in_file"] == ["old"]
    page = site.page.read_text().partition("<h1>")[2]
    assert "&lt;script&gt;y" in page and page.count("<script") == 1  # the plot's
    assert not any(tag in page for tag in ("<img", "<K>"))
    assert plotted(site)[1]["yaxis"]["title"]["text"] == "y (&lt;K&gt;)"


def start(time, what="controller"):
    return JournalEntry(time, "start", what, "")


SILENT, HEARD = alarm(50, "ControlStopped"), alarm(100, "ControlStopped", "normal")


@pytest.mark.parametrize(
    ("events", "exits"),
    [
        ([SILENT, HEARD], []),
        ([SILENT, mode(100, "Tracking", "it stalled"), HEARD], ["it stalled"]),
        ([SILENT], [CRASHED]),
        ([SILENT, start(100), mode(100, "Auto")], [CRASHED]),
        ([start(100), mode(100, "Auto")], [BROKE_OFF]),
        ([start(100, "station"), mode(100, "Auto")], []),
        ([mode(50, "Tracking", "it was stopped"), SILENT, start(100), mode(100, "Auto")], ["it was stopped"]),
    ],
)
def test_a_stall_is_no_exit_from_auto_and_a_crash_is_one(site, events, exits):
    site.record(0, 50, events=[start(0), mode(0, "Auto")])
    site.record(100, 50, events=events)
    assert site.report()["left_auto"] == [{"reason": reason, "count": 1} for reason in exits]


@pytest.mark.parametrize(("events", "exits"), [([SILENT, HEARD], []), ([mode(100, "Auto")], [BROKE_OFF])])
def test_so_too_in_a_history_that_notes_no_starts(site, events, exits):
    site.record(0, 50, events=[mode(0, "Auto")])
    site.record(100, 50, events=events)
    assert [it["reason"] for it in site.report()["left_auto"]] == exits


def test_an_alarm_that_stands_through_a_restart_came_once(site):
    site.record(0, 100, events=[start(0), alarm(90, "u.OutOfService")])
    site.record(200, 100, events=[start(200), alarm(200, "u.OutOfService", "standing")])
    found = site.report()
    assert found["valves"]["u"]["seconds"]["out_of_service"] == 10 + 100 and found["alarms"][0]["count"] == 1


@pytest.mark.parametrize("copied", [(), ("-wal",), ("-wal", "-shm")])
def test_a_backup_in_a_read_only_folder_is_read_whole(site, tmp_path, copied):
    """A copy of a running unit has its newest rows in SQLite's log."""
    site.record(0, 30)
    (backup := tmp_path / "backup").mkdir()
    with closing(Writer(tmp_path, list(USUAL), 1)) as writer:
        writer.write([(T0 + 30 + k, *USUAL.values()) for k in range(20)], [])
        for ending in ("", *copied):
            shutil.copyfile(tmp_path / f"{FILE_NAME}{ending}", backup / f"{FILE_NAME}{ending}").chmod(0o444)
    backup.chmod(0o555)
    arguments = tmp_path / "controller.toml", "--state-dir", backup
    exported = command("loopwright", "export", *arguments, preexec_fn=obey_file_modes)
    assert exported.stdout.count("\n") == 1 + (50 if copied else 30), exported.stderr
    assert len(list(backup.iterdir())) == 1 + len(copied)
    if copied == ("-wal",):
        reported = command("loopwright", "report", *arguments, "--json", preexec_fn=obey_file_modes)
        assert json.loads(reported.stdout)["samples"] == 50
    backup.chmod(0o755)


def obey_file_modes():
    """Root does not, unless it gives up CAP_DAC_OVERRIDE (1) by PR_CAPBSET_DROP (24)."""
    if os.geteuid() == 0:
        assert ctypes.CDLL(None).prctl(24, 1, 0, 0, 0) == 0


@pytest.mark.parametrize(
    ("gain", "period", "most_steps", "share", "verdict"),
    [(2, 1, 9999, 0, "better"), (4, 0.02, 400, 0.5, "better"), (-2, 1, 9999, 2, "no_better")],
)
def test_the_model_misses_by_its_error_of_gain(site, monkeypatch, gain, period, most_steps, share, verdict):
    monkeypatch.setattr(replay, "MOST_STEPS", most_steps)
    moves, readings = ([5] * 13 + [6] * 17) * 40, [10.0]
    for move in moves:  # the lag's exact response
        aim = 10 + gain * (move - 5)
        readings.append(aim + (readings[-1] - aim) * math.exp(-0.5))
    site.record(0, len(moves), {"y.PV": readings, "y.Predicted": readings, "u.Output": moves}, period=period)
    model = site.report()["model"]
    found = model["measurements"]["y"]
    assert (model["horizon"], model["speed"], found["verdict"]) == (10, approx(1 / period, rel=1e-3), verdict)
    assert found["model_error"] / found["no_change_error"] == approx(share, abs=1e-3)
    assert found["forecasts"] <= 1.5 * most_steps


LATE = "u acts on y later than the model says"
WRONG, RIGHT_AGAIN = alarm(30, "y.ModelWrong", text=LATE), alarm(100, "y.ModelWrong", "normal", LATE)


@pytest.mark.parametrize(
    ("last", "events", "verdict"),
    [
        (70, [], "better"),
        (100, [WRONG], "wrong"),
        (100, [WRONG, RIGHT_AGAIN], "better"),
        (50, [WRONG, start(100)], "better"),
        (50, [WRONG, start(100, "station"), alarm(100, "y.ModelWrong", "standing", LATE)], "wrong"),
    ],
)
def test_a_model_is_wrong_while_the_controllers_alarm_stands(site, last, events, verdict):
    moves, readings = ([5] * 13 + [6] * 17) * 4, [10.0]
    for move in moves:
        readings.append(2 * move + (readings[-1] - 2 * move) * math.exp(-0.5))
    health = [None] * 20 + [40] * 40 + [last] * 50 + [None] * 10
    site.record(0, 120, {"y.PV": readings, "u.Output": moves, "y.ModelHealth": health}, events)
    found = site.report()["model"]["measurements"]["y"]
    assert (found["verdict"], found["health"]) == (verdict, {"lowest": 40, "last": last})
    assert set(plotted(site)[0]["Model health"]["y"]) == {None, 40, last}
    said = site.said()
    assert said.startswith(f"y most needs work: its model is wrong: {LATE}") == (verdict == "wrong")
    assert ("better than a guess" in said) == (verdict == "better")


@pytest.mark.parametrize(("begin", "end", "message"), [(0, 20, None), (40, 90, LATE), (40, 110, None)])
def test_the_alarm_counts_as_it_stood_at_the_end_of_the_span(site, begin, end, message):
    site.record(0, 120, events=[WRONG, RIGHT_AGAIN, start(115)])
    found = site.report(from_=begin, to=end)["model"]["measurements"]["y"]
    assert (found["alarm"], found["verdict"] == "wrong") == (message, message is not None)


def test_a_quiet_plant_or_an_unstable_model_is_not_judged(site):
    site.record(0, 200, {"y.PV": [10, 10.1, 9.9]})
    assert site.report()["model"]["measurements"]["y"]["verdict"] == "too_quiet"
    (site.folder / "model.toml").write_text(MODEL.replace("2 * u - x", "x - 2 * u"))
    assert site.report()["model"]["measurements"]["y"]["verdict"] == "unstable"


def test_a_history_in_use_with_one_sample_and_no_signal_of_the_file(site):
    with closing(Writer(site.folder, ["Mode.Actual"])) as writer:
        assert site.report()["samples"] == 0
        writer.write([(T0, 2)], [])
        found = site.report()
    assert (found["seconds"]["auto"], found["measurements"]["y"]["seconds"]["known"]) == (1, 0)


def test_the_history_of_the_release(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/released/v1", tmp_path / "v1"))
    assert (
        "left once. Why: the controller was stopped"
        in invoke("loopwright", "report", "controller.toml", "--state-dir=.").stdout
    )
    assert "R1: did control help?" in (tmp_path / "v1/report.html").read_text()


def test_a_missing_or_damaged_history_is_named(site):
    with pytest.raises(BadInput, match="there is no history"):
        site.report()
    site.record(0, 5)
    with closing(sqlite3.connect(site.folder / FILE_NAME)) as database, database:
        database.execute("UPDATE samples SET c1 = 'text'")
    with pytest.raises(BadInput, match=r"history\.sqlite: cannot be read"):
        site.report()
    (site.folder / FILE_NAME).write_bytes(b"rubbish" * 999)
    with pytest.raises(BadInput, match=r"history\.sqlite: cannot be read"):
        site.report()
    assert not site.page.exists()
