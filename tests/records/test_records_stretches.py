"""Files, windows and gaps cut a record into stretches. The plant is a first-order lag, in closed form."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from controller import load_model
from controller.identification.parameter_fit import fit_parameters
from controller.records import Record, read_record
from controller.records.options import ReadOptions
from controller.support.errors import BadInput

START = datetime(2026, 5, 3, 23, 58)
ROWS = [(t, 40 + 10 * (t // 50 % 2), t + 0.5) for t in range(300)]  # the output tells which row it is
MODEL = """
version = 1
time_unit = "s"
parameters = { gain = 1.5, lag = 30 }
states.x = { rate = "(gain * u - x) / lag", nominal = 75 }
inputs.u = { nominal = 50, range = [0, 100] }
outputs.y = { value = "x", range = [0, 200] }
"""


def dated(seconds, form="%Y-%m-%d %H:%M:%S"):
    return (START + timedelta(seconds=seconds)).strftime(form)


def save(path, rows=ROWS, time=dated, head="Time,u,y"):
    path.write_text("\n".join([head, *(f"{time(t)},{u},{y}" for t, u, y in rows)]))
    return path


def read(paths, **options):
    return read_record(paths, ["u"], ["y"], ReadOptions(**options))


def spans(record):
    assert record.times[0] == 0 and (np.diff(record.times) > 0).all()
    return [(int(part[0]), int(part[-1])) for part in np.split(record.outputs["y"], record.starts[1:])]


def test_a_long_gap_begins_a_stretch_and_is_closed(tmp_path):
    record = read(save(tmp_path / "a", [(t + 9e5 * (t >= 120), u, y) for t, u, y in ROWS]))
    assert spans(record) == [(0, 119), (120, 299)] and record.times[-1] < 310
    assert "10.4 d between rows 121 and 122" in record.notes[0]


def test_a_few_lost_rows_and_a_slower_rate_are_no_gap(tmp_path):
    assert spans(read(save(tmp_path / "a", ROWS[:60] + ROWS[70:]))) == [(0, 299)]
    slower = [(t if t < 200 else 200 + 60 * (t - 200), u, y) for t, u, y in ROWS]
    assert spans(read(save(tmp_path / "a", slower))) == [(0, 299)]


def test_stray_rows_are_dropped_with_a_note(tmp_path):
    record = read(save(tmp_path / "a", [(-9e6, 40, 1), *ROWS, (9e5, 40, 2), (9e5 + 1, 40, 3)]))
    assert spans(record) == [(0, 299)] and any("3 stray row(s)" in note for note in record.notes)


def test_a_quiet_spell_in_values_stored_on_change_is_no_gap(tmp_path):
    times = np.arange(6000)
    valve = 40 + 10 * (times >= 2000) - 10 * (times >= 4000)
    level = 60 + sum(size * -np.expm1(-np.maximum(times - at, 0) / 30) for at, size in ((2000, 20), (4000, -20)))
    rows = list(zip(times.tolist(), valve, level.round(1)))
    stored = [row for row, before in zip(rows, [(0, 0, 0), *rows]) if row[1:] != before[1:]]
    record = read(save(tmp_path / "a", stored))
    assert list(record.starts) == [0] and list(record.times) == [t for t, _, _ in stored]


@pytest.mark.parametrize("word", ["Bad", "", -9999])
def test_a_long_spell_without_an_input_ends_a_stretch(tmp_path, word):
    rows = [(t, word if 110 <= t < 170 or 10 <= t < 15 else u, y) for t, u, y in ROWS]
    record = read(save(tmp_path / "a", rows))
    assert spans(record) == [(0, 109), (170, 299)] and any("u is not known for 60 s" in it for it in record.notes)


def test_tags_stamped_a_moment_apart_have_no_gaps_between_scans(tmp_path):
    lines = [f"{tag},{t + late},{x}" for t, u, y in ROWS for tag, late, x in (("y", 0, y), ("u", 0.002, u))]
    (tmp_path / "a").write_text("\n".join(["Tag,Time (s),Value", *lines]))
    record = read(tmp_path / "a")
    assert list(record.starts) == [0] and len(record.times) == 600


def test_a_wrong_order_of_day_and_month_does_not_pass_for_a_gap(tmp_path):
    path = save(tmp_path / "a", time=lambda t: dated(t, "%m/%d/%Y %H:%M:%S"))
    with pytest.raises(BadInput, match="--date-order mdy"):
        read(path, date_order="dmy")
    assert spans(read(path, date_order="mdy")) == [(0, 299)]


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        (["1 min"], [], [(60, 299)]),
        ([], ["100 s"], [(0, 100)]),
        (["200 s", "10 s"], ["250 s", "1 min"], [(10, 60), (200, 250)]),
        (["0 s", "200 s"], ["50 s"], [(0, 50), (200, 299)]),
        (["23:59"], ["00:01:30"], [(60, 210)]),
        (["00:00:10"], [], [(130, 299)]),
        (["2026-05-03 23:59:30"], ["04.05.2026 00:01"], [(90, 180)]),
        (["2026-05-04"], [], [(120, 299)]),
    ],
)
def test_windows(tmp_path, start, end, expected):
    assert spans(read(save(tmp_path / "a"), start=start, end=end)) == expected


@pytest.mark.parametrize("start", ["1 min", "23:59"])
def test_a_stray_row_is_not_the_files_start(tmp_path, start):
    assert spans(read(save(tmp_path / "a", [(-9e6, 40, 1), *ROWS]), start=[start])) == [(60, 299)]


def test_a_bare_number_is_in_the_files_own_time(tmp_path):
    path = save(tmp_path / "a", time=lambda t: 5000 + 1000 * t, head="t (ms),u,y")
    assert spans(read(path, start=["25000"], end=["1 min"])) == [(20, 60)]
    with pytest.raises(BadInput, match="no clock times"):
        read(path, start=["10:00"])


def test_a_clock_time_is_in_the_given_zone_where_the_file_counts_from_1970(tmp_path):
    path = save(tmp_path / "a", time=lambda t: 1773741600 + t)  # from 10:00 UTC
    assert spans(read(path, start=["10:01"])) == [(60, 299)]
    assert spans(read(path, start=["11:01"], end=["2026-03-17T10:02:00Z"], timezone="Europe/Berlin")) == [(60, 120)]


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        (["2 h"], [], "runs from 2026-05-03 23:58:00 to 2026-05-04 00:02:59"),
        (["2 min"], ["1 min"], "ends before it begins"),
        (["00:02"], ["00:01"], "ends before it begins"),
        (["1 min", "2 min"], [], "overlaps"),
        (["soon"], [], "is no time"),
        (["60"], [], "add a unit"),
    ],
)
def test_a_wrong_window_is_refused(tmp_path, start, end, words):
    with pytest.raises(BadInput, match=words):
        read(save(tmp_path / "a"), start=start, end=end)


def test_several_files_are_joined_and_share_the_windows(tmp_path):
    first = save(tmp_path / "a", ROWS[:150])
    second = save(tmp_path / "b", [(t, y, u) for t, u, y in ROWS[150:]], head="Time,y,u")
    assert spans(read([first, second])) == [(0, 149), (150, 299)]
    assert spans(read([first, second], start=["1 min"])) == [(60, 149), (210, 299)]
    late = read([first, second], start=["00:01"])
    assert spans(late) == [(180, 299)] and late.notes == ["a: none of its rows is used"]
    with pytest.raises(BadInput, match="another order"):
        read_record([first, second], ["2"], ["3"], ReadOptions())


@pytest.mark.parametrize("from_rest", [0, 15])
def test_a_fit_of_parameters_starts_each_stretch_afresh(tmp_path, from_rest):
    (tmp_path / "model.toml").write_text(MODEL)
    times, valve, level = np.arange(100.0), [], []
    for first, step, offset in ((40, 10, 0), (70, -20, from_rest)):
        valve.append(first + step * (times >= 30))
        level.append(2 * first - 2 * step * np.expm1(-np.maximum(times - 30, 0) / 20) + offset * np.exp(-times / 20))
    seen = np.concatenate(level) + np.random.default_rng(1).normal(0, 0.05, 200)
    record = Record(np.r_[times, times + 102], {"u": np.concatenate(valve)}, {"y": seen}, {}, [], (0, 100))
    found = fit_parameters(load_model(tmp_path / "model.toml"), record, ["gain", "lag"])
    assert [value for value, _ in found.parameters.values()] == pytest.approx([2, 20], rel=0.01)
    assert any("did not start at rest" in note for note in found.notes) == bool(from_rest)
