"""The step test of the layouts, as serial logs, recorders and databases write it, and in a file for each tag."""

import json

import numpy as np
import pytest

from controller.records import read_record
from controller.records.options import ReadOptions
from controller.support.errors import BadInput
from tests.records.test_records_layouts import (
    CHANGES,
    ISO,
    ROWS,
    START,
    assert_clean,
    at,
    days,
    long,
    read,
    table,
)

CLOCK, EPOCH = "%H:%M:%S.{ms:03}", START.timestamp()


def stamped(form, head="Time,Valve,Temp", between=","):
    return table(head, lambda t, u, y: between.join([at(t, form), str(u), str(y)]))


def counted(head, time):
    return table(head, lambda t, u, y: f"{time(t)},{u},{y}")


FORMS = {
    "a terminal's clock": table("23:59:39.000 -> Valve,Temp", lambda t, u, y: f"{at(t, CLOCK)} -> {u},{y}"),
    "a terminal's date": table(f"[{at(-1)}] Valve\tTemp", lambda t, u, y: f"[{at(t)}] {u}\t{y}"),
    "names before values": table(
        "Booting",
        lambda t, u, y: f"{at(t, CLOCK)} -> Valve: {u} %  Temp: {y} C" + f"\n{at(t, CLOCK)} -> Link lost" * (t == 9),
    ),
    "names and equals signs": table("", "t={}, Valve={}, Temp={}".format),
    "a JSON object to a line": table("", lambda t, u, y: json.dumps({"time": at(t, ISO), "Valve": u, "Temp": y})),
    "each value after its tag": table("", lambda t, u, y: f"{at(t)};plc.Valve;{u};plc.Temp;{y};"),
    "whole lines in quotes": table('"Time,""Valve"",""Temp"""', lambda t, u, y: f'"{at(t)},{u},{y}"'),
    "cells as formulas": counted("Time,Valve,Temp", lambda t: f'="{at(t)}"'),
    "headings as a comment": table("# Valve,Temp,t", "{1},{2},{0}".format),
    "units apart from their headings": table("% t [min] Valve [%] Temp [K]", lambda t, u, y: f"{t / 60} {u} {y}"),
    "one heading for date and clock": stamped("%m/%d/%Y %I:%M:%S.%f %p", "Time Valve Temp", " "),
    "headings of two words": table("Time  Load  Valve  Temp  Set point", lambda t, u, y: f"{at(t)}  1  {u}  {y}  70"),
    "a zone and units in the headings": stamped(
        "%m/%d/%y %I:%M:%S.%f %p", '"Date Time, GMT+02:00","Valve, % (No: 4)","Temp, °F (No: 4)"'
    ),
    "labels in the headings": counted('Time,"Valve{job=""a""}","Temp{job=""a""}"', at),
    "a legend and a row of units": table(
        "CH1,Valve\nCH2,Temp\nNumber,Date&Time,CH1,CH2,Alarm\nNo.,Time,V,degC,A1",
        lambda t, u, y: f"{2 * t:.0f},{at(t)},+ {u},+ {y},LL",
    ),
    "alarms between the rows": counted("Time,Valve,Temp", lambda t: f"{at(t)},Alarm 1 on\n" * (t == 9) + at(t)),
    "separators in the tags": long("Tag,Time,Value", lambda t, tag, x: f"ns=2;s=Unit|{tag},{at(t)},{x}"),
    "a server's port": long("name,instance,time,value", lambda t, tag, x: f"{tag},plc1:9100,{EPOCH + t},{x}"),
    "a network card": counted("time,device,Valve,Temp", lambda t: f"{EPOCH + t},a4:c1:38:12:45:0b"),
    "a state that flips": counted("Time,Mode,Valve,Temp", lambda t: f"{at(t)},{'heat' if t % 1 else 'idle'}"),
    "a filler between changes": table(
        "Time,Valve,Temp", lambda t, u, y: f"{at(t)},{u if (t, u, y) in CHANGES else 'NaN'},{y}"
    ),
    "the time's unit below its heading": counted("Time,Valve,Temp\nminutes,V,C", lambda t: t / 60),
    "the time's unit above its heading": counted("min,V,C\nTime,Valve,Temp", lambda t: t / 60),
    "the time's unit first": counted("Minutes elapsed,Valve,Temp", lambda t: t / 60),
    "the time's unit after a comma": counted('"Time,h",Valve,Temp', lambda t: t / 3600),
    "the time's unit as a word in the cells": counted("Time,Valve,Temp", lambda t: f"{t} sec"),
    "a count from 1970 under another heading": counted("last_updated_ts,Valve,Temp", lambda t: EPOCH + t),
    "days before the clock": counted("Time,Valve,Temp", lambda t: f"{int(t >= 20)} days {at(t, CLOCK)}"),
    "a column for each part of the clock": stamped("%Y-%m-%d,%H,%M,%S.%f", "Date,Hour,Minute,Second,Valve,Temp"),
    "fractions of a second apart": stamped("%Y/%m/%d,%H:%M:%S,0.{ms:03}", "Date,Time,sec,Valve,Temp"),
    **{
        form: stamped(form)
        for form in (
            "%Y-%m-%d-%H.%M.%S.%f",
            "%Y-%m-%d_%H-%M-%S.%f",
            "%Y%m%d%H%M%S{ms:03}",
            "%Y年%m月%d日 %H:%M:%S.%f",
            "%Y/%m/%d %p %I:%M:%S.%f",
            "%Y-%m-%dT%H:%M:%S.%f+01:00[Europe/Berlin]",
            "%a %b %d %Y %H:%M:%S.%f GMT+1 (Central European Time)",
        )
    },
}
# The headings, a good row and a row whose Temp is bad.
QUALITIES = {
    "hexadecimal": ("Valve,Temp,Quality", "{},{},0xC0", "{},0,0x18"),
    "128 for good": ("Valve,Temp,Quality", "{},{},128", "{},0,20"),
    "OPC UA": ("Valve,Temp,StatusCode", "{},{},0x00000000", "{},0,0x80310000"),
    "several verdicts": ("Valve,Temp,Quality,OPCQuality", "{},{},0,192", "{},0,1,24"),
    "the name of a fault": ("Valve,Temp,Status", "{},{},Good", "{},0,Comm Failure"),
    "true or false": ("Valve,Temp,Good,Questionable", "{},{},True,False", "{},0,False,False"),
    "before each value": ("Status,Valve,Status,Temp", "Good,{},Good,{}", "Good,{},Bad,0"),
    "named after its tag": ("Valve,Temp,Valve.Quality,Temp.Quality", "{},{},Good,Good", "{},0,Good,Bad"),
    "under its tag": ("Valve,,Temp,\n,Quality,Value,Quality,Value", "192,{},192,{}", "192,{},0,0"),
    "a NaN as Windows prints it": ("Valve,Temp", "{},{}", "{},-1.#IND"),
    "a lost probe": ("Valve,Temp", "{},{}", "{},-127"),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_reads_with_no_flag(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("form", QUALITIES)
def test_a_value_that_is_not_good_is_a_gap(tmp_path, form):
    head, good, bad = QUALITIES[form]
    record = read(
        tmp_path, table(f"Time,{head}", lambda t, u, y: f"{at(t)},{(bad if 20 <= t < 22 else good).format(u, y)}")
    )
    assert list(record.inputs["Valve"]) == [u for _, u, _ in ROWS]
    assert record.outputs["Temp"] == pytest.approx([np.nan if 20 <= t < 22 else y for t, _, y in ROWS], nan_ok=True)


@pytest.mark.parametrize("heading", ["Good", "Air quality"])
def test_a_measurement_is_not_taken_for_a_verdict(tmp_path, heading):
    assert_clean(read(tmp_path, table(f"t,Valve,Temp,{heading}", lambda t, u, y: f"{t},{u},{y},{t * t // 2:.0f}")))


def test_units_are_found_above_a_row_of_other_remarks(tmp_path):
    text = counted("TIMESTAMP,RECORD,Valve,Temp\nTS,RN,%,Deg C\n,,Smp,Avg", lambda t: f"{at(t)},{2 * t:.0f}")
    assert read(tmp_path, text, ("3", "4")).units == {"Valve": "%", "Temp": "Deg C"}


def test_a_clock_without_colons(tmp_path):
    record = read(tmp_path, counted("Time,Valve,Temp", lambda t: at(4 * t, "%H%M%S.00")))
    assert record.times == pytest.approx(2 * np.arange(100))


@pytest.mark.parametrize("before", [693_960, -46_000])
def test_a_count_of_days_is_known_or_pointed_out(tmp_path, before):
    text = counted("Time,Valve,Temp", lambda t: days(t) + before)
    unasked = read(tmp_path, text)
    assert ("a count of days" if before > 0 else "puts the rows 5.7") in unasked.notes[0]
    assert_clean(unasked if before > 0 else read(tmp_path, text, time_unit="d"))


def test_a_reading_before_the_first_step_and_one_after_may_share_a_time(tmp_path):
    record = read(tmp_path, table("t,Valve,Temp", "{},{},{}".format, [(0, 7, 59.9), *ROWS]))
    assert list(record.inputs["Valve"][:2]) == [7, ROWS[0][1]] and record.times[1] < 1e-3


def test_a_logger_that_was_reset_gives_two_stretches(tmp_path):
    record = read(tmp_path, counted("millis,Valve,Temp", lambda t: 1000 * t + 7 if t < 25 else 1000 * (t - 25)))
    assert list(record.starts) == [0, 50] and list(record.outputs["Temp"]) == [y for *_, y in ROWS]
    assert "starts again at row 52" in record.notes[0]


def test_exports_that_overlap_are_no_reset(tmp_path):
    assert_clean(read(tmp_path, table("t,Valve,Temp", "{},{},{}".format, ROWS[:70] + ROWS[30:])))


def test_twelve_hours_without_am_or_pm_are_pointed_out(tmp_path):
    record = read(tmp_path, counted("Time,Valve,Temp", lambda t: at(t + 13 * 3600, "%Y-%m-%d %I:%M:%S.%f")))
    assert "AM or PM" in record.notes[0]


def test_rows_of_two_devices_are_told_apart(tmp_path):
    text = table("Time,Device,Valve,Temp", lambda t, u, y: f"{at(t)},A,{u},{y}\n{at(t + 0.1)},B,7,{y + 9}")
    assert "such as Valve@A" in read(tmp_path, text).notes[0]
    assert_clean(read(tmp_path, text, ("Valve@A", "Temp@A")))


def test_two_columns_of_one_heading_are_given_names(tmp_path):
    text = table("t,PV,PV", "{},{},{}".format)
    with pytest.raises(BadInput, match="such as PV_2=2"):
        read(tmp_path, text, ("2", "3"))
    assert_clean(read(tmp_path, text, ("PV_2=2", "3")))


def valve(head="Time,Valve", time=at, rows=CHANGES):
    return table(head, lambda t, u, _: f"{time(t)},{u}", rows)


def temp(head="Time,Temp", time=at):
    return table(head, lambda t, _, y: f"{time(t)},{y}")


def read_files(tmp_path, files, **options):
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    return read_record([tmp_path / f"{name}.csv" for name in files], ["Valve"], ["Temp"], ReadOptions(**options))


SHARED_OUT = {
    "headings": {"a": valve(rows=ROWS), "b": temp()},
    "a valve stored on change": {"a": temp(), "b": valve()},
    "the tag in the header": {"a": valve("Tag:,Valve\nTime,Value"), "b": temp("Tag:,Temp\nTime,Value")},
    "the tag in each row": {
        "a": valve("Tag,Time,Value", lambda t: f"Valve,{at(t)}"),
        "b": temp("Tag,Time,Value", lambda t: f"Temp,{at(t)}"),
    },
    "the tag in the file's name": {"valve": valve("Time,Value"), "temp": temp("")},
    "a count from 1970 and dates in UTC": {"a": valve(time=lambda t: EPOCH + t), "b": temp(time=lambda t: at(t, ISO))},
}
NOT_JOINED = {
    "no dates": {"a": valve(time=str), "b": temp(time=str)},
    "not of the same time": {"a": valve(time=lambda t: at(t - 3600)), "b": temp()},
    "both have 'Temp'": {"a": valve(), "b": temp(), "c": temp()},
    "c.csv: it has none": {"a": valve(), "b": temp(), "c": temp("Time,Level")},
    "none of .* has 'Valve'": {"a": temp(), "b": temp()},
}


@pytest.mark.parametrize("form", SHARED_OUT)
def test_a_file_for_each_signal(tmp_path, form):
    assert_clean(read_files(tmp_path, SHARED_OUT[form]))


@pytest.mark.parametrize("words", NOT_JOINED)
def test_files_that_cannot_be_joined_safely_are_refused(tmp_path, words):
    with pytest.raises(BadInput, match=words):
        read_files(tmp_path, NOT_JOINED[words])


def test_local_times_are_joined_to_utc_only_with_their_zone(tmp_path):
    files = {"a": valve(time=lambda t: at(t + 3600)), "b": temp(time=lambda t: EPOCH + t)}
    with pytest.raises(BadInput, match="--timezone"):
        read_files(tmp_path, files)
    assert_clean(read_files(tmp_path, files, timezone="Europe/Berlin"))
    late = read_files(tmp_path, files, timezone="Europe/Berlin", start=["01:00"])
    assert list(late.outputs["Temp"]) == [y for t, _, y in ROWS if t >= 20]
