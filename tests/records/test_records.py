"""One record, saved in the ways that people save it."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from controller.records import read_record
from controller.records.options import ReadOptions
from controller.station.history.database import Writer
from controller.support.errors import BadInput
from tests.support import CFSTR, invoke

ROWS = [(90 * row, 40 + 2.5 * (row > 10), round(1200 + row**1.1, 2)) for row in range(200)]
SPRING, AUTUMN, PLAIN = (datetime(2026, *day, 22, tzinfo=UTC) for day in ((3, 28), (10, 24), (5, 3)))


def text(time=str, number=str, between=",", head=("time (s)", "u", "y (°C)"), rows=ROWS):
    lines = [*([head] if head else []), *((time(t), number(u), number(y)) for t, u, y in rows)]
    return "\n".join(map(between.join, lines)) + "\n"


def dated(form, start=PLAIN, zone="Europe/Berlin", rows=ROWS):
    local = ZoneInfo(zone)
    return text(
        lambda t: (start + timedelta(seconds=t)).astimezone(local).strftime(form), head=("Stamp", "u", "y"), rows=rows
    )


def comma(number):
    return str(number).replace(".", ",")


def read(tmp_path, data, columns=("u", "y"), **options):
    (tmp_path / "data").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_record(tmp_path / "data", columns[:1], columns[1:], ReadOptions(**options))


def assert_clean(record):
    assert (
        pytest.approx(np.array(ROWS), abs=1e-3)
        == np.array([record.times, *record.inputs.values(), *record.outputs.values()]).T
    )


ISO = "%Y-%m-%d %H:%M:%S"
SAME = {
    "tabs": (text(between="\t"), {}),
    "spaces": (text(between="  ", head=("time", "u", "y")), {}),
    "semicolons and decimal commas": (text(number=comma, between=";"), {}),
    "quoted decimal commas": (text(number=lambda x: f'"{comma(x)}"'), {}),
    "thousands": (text(number=lambda x: f'"{x:,.2f}"'), {}),
    "German thousands": (text(number=lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")), between=";"), {}),
    "byte-order mark and CRLF": (text().replace("\n", "\r\n").encode("utf-8-sig"), {}),
    "UTF-16": (text(between="\t").encode("utf-16"), {}),
    "Windows code page": (text().encode("cp1252"), {}),
    "titles and a footer": (f"Reactor 1, step test\nExported,2026-01-05\n\n{text()}\nEnd of report\n", {}),
    "a row of units": (text(lambda t: str(t / 60), head=("Time", "u", "y")).replace("\n", "\nmin,%,°C\n", 1), {}),
    "reversed": (text(rows=ROWS[::-1]), {}),
    "repeated and shuffled": (text(rows=random.Random(1).sample(ROWS + ROWS[50:70], 220)), {}),
    "last row cut short": (text() + "18000,4", {}),
    "ISO with offsets": (dated("%Y-%m-%dT%H:%M:%S%z", AUTUMN), {}),
    "day first": (dated("%d.%m.%Y %H:%M:%S"), {}),
    "American": (dated("%m/%d/%Y %I:%M:%S %p", zone="UTC"), {"date_order": "mdy"}),
    "month by name": (dated("%d-%b-%y %H:%M:%S.%f", zone="UTC"), {}),
    "clock alone, past midnight": (dated("%H:%M:%S", zone="UTC"), {}),
    "date and clock apart": (dated("%Y-%m-%d,%H:%M:%S").replace("Stamp", "Date,Time"), {}),
    "spring": (dated(ISO, SPRING), {"timezone": "Europe/Berlin"}),
    "autumn": (dated(ISO, AUTUMN), {"timezone": "Europe/Berlin"}),
    "autumn, reversed": (dated(ISO, AUTUMN, rows=ROWS[::-1]), {"timezone": "Europe/Berlin"}),
    "a flow per minute before the time": (
        text(head=("Flow L/min,Time", "u", "y"), time=lambda t: f"{9e5 - t * t},{t}"),
        {},
    ),
    "spreadsheet days in spring": (
        text(lambda t: str(46109 + (23 * 3600 + t + 3600 * (t >= 10800)) / 86400), head=("Time", "u", "y")),
        {"time_unit": "d", "timezone": "Europe/Berlin"},
    ),
    "microseconds": (text(lambda t: str(t * 10**6), head=("Time (µs)", "u", "y")), {}),
    "a stray row from 1970": (dated(ISO).replace("\n", "\n1970-01-01 00:00:00,0,0\n", 1), {}),
    "spreadsheet days": (text(lambda t: str(46000 + t / 86400), head=("Time", "u", "y")), {"time_unit": "d"}),
}
AMBIGUOUS = {
    "spring": (dated(ISO, SPRING), "--timezone"),
    "autumn": (dated(ISO, AUTUMN), "--timezone"),
    "day or month": (dated("%m/%d/%Y %H:%M:%S", zone="UTC"), "--date-order"),
    "seconds lost": (dated("%Y-%m-%d %H:%M", rows=[(t / 9, u, y) for t, u, y in ROWS]), "with their seconds"),
    "thousands or decimals": (text(number=lambda x: f"{round(x):,}", between=";"), "--decimal"),
    "decimal commas among commas": (text(number=comma), "semicolons"),
    "spreadsheet days": (SAME["spreadsheet days"][0], "--time-unit"),
    "no time": (text(head=("Row", "u", "y")), "--time"),
    "a typing slip": (text().replace("42.5", "42.5.", 1), "row 13, u"),
    "a lost cell": (text().replace(",42.5", "", 1), "row 13 has 2 cells"),
    "a misspelt heading": (text(head=("time", "uu", "y")), "did you mean 'uu'"),
    "twelve hours without AM or PM": (dated("%I:%M:%S", zone="UTC"), "starts again"),
    "an unknown unit of time": (text(head=("Time (cycles)", "u", "y")), "--time-unit"),
    "dots for thousands": (
        text(between="\t", rows=[(t, 7, f"{t // 90 + 900:,}".replace(",", ".")) for t, _, _ in ROWS]),
        "--decimal",
    ),
    "empty": ("", "fewer than 20 rows"),
    "a damaged workbook": (b"PK\x03\x04" + bytes(99), "damaged"),
}


@pytest.mark.parametrize("form", SAME)
def test_it_reads_as_the_clean_file(tmp_path, form):
    assert_clean(read(tmp_path, SAME[form][0], **SAME[form][1]))


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_what_is_unclear_is_refused_with_the_cure(tmp_path, form):
    with pytest.raises(BadInput, match=f"data: .*{AMBIGUOUS[form][1]}"):
        read(tmp_path, AMBIGUOUS[form][0])


def test_without_headings_and_in_another_code_page(tmp_path):
    assert_clean(read(tmp_path, text(head=None), ("2", "3")))
    russian = text(head=("time", "Клапан", "y")).encode("cp1251")
    assert_clean(read(tmp_path, russian, ("u=Клапан", "y"), encoding="cp1251"))


def test_words_and_empty_cells_are_gaps_and_are_counted(tmp_path):
    rows = [*ROWS[:50], (4500, "Bad", "I/O Timeout"), (4590, -999, -9999), (4680, "", 0), *ROWS[53:]]
    marked = [(t, u, f"{y},{'Bad' if y == 0 else 'Good'}") for t, u, y in rows]
    record = read(tmp_path, text(head=("time", "u", "y,Quality"), rows=marked))
    assert list(np.flatnonzero(np.isnan(record.outputs["y"]))) == [50, 51, 52] and set(record.inputs["u"]) == {40, 42.5}
    assert all(word in " ".join(record.notes) for word in ("'Bad'", "'I/O Timeout'", "-9999", "quality"))


def test_a_signal_keeps_the_name_that_was_asked_for(tmp_path):
    assert list(read(tmp_path, text(head=("TIME", "U", "Y"))).inputs) == ["u"]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Step test"],
        [],
        ["Time", "u", "y"],
        *([datetime(2026, 5, 3) + timedelta(seconds=t), u, y] for t, u, y in ROWS),
    ):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert_clean(read(tmp_path, (tmp_path / "book.xlsx").read_bytes()))


def test_our_own_export(tmp_path):
    Writer(tmp_path, ["y.PV", "y.Setpoint", "u.Output"]).write([(1.8e9 + t, y, None, u) for t, u, y in ROWS], [])
    assert_clean(
        read(tmp_path, invoke("loopwright", "export", CFSTR / "controller.toml", "--state-dir", tmp_path).stdout)
    )
