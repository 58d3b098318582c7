"""One step test, in the layouts that historians, controllers and loggers export."""

from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pytest

from controller.records import read_record
from controller.records.options import ReadOptions
from controller.support.errors import BadInput
from tests.support import CASES

START = datetime(2026, 3, 17, 23, 59, 40, tzinfo=UTC)
ROWS = [(row / 2, 40 + 10 * (30 <= row < 70), round(60 + row**1.1 / 7, 2)) for row in range(100)]
CHANGES = [ROWS[0], ROWS[30], ROWS[70]]


def at(seconds, form="%Y-%m-%d %H:%M:%S.{ms:03}"):
    moment = START + timedelta(seconds=seconds)
    return moment.strftime(form).format(ms=moment.microsecond // 1000)


def table(head, line, rows=ROWS):
    return head + "\n" + "".join(line(*row) + "\n" for row in rows)


def side_by_side(head, left, right, blank=","):
    return table(head, lambda n: f"{left[n] if n < len(left) else blank},{right[n] if n < len(right) else blank}", ALL)


def long(head, line, inputs=CHANGES):
    entries = sorted([(t, "Valve", u) for t, u, _ in inputs] + [(t, "Temp", y) for t, _, y in ROWS])
    return table(head, line, entries)


def epoch(per_second, before=0):
    return table(
        "time,Valve,Temp", lambda t, u, y: f"{round(2 * (START.timestamp() + before + t)) * per_second // 2},{u},{y}"
    )


def days(seconds):
    return (START.timestamp() + seconds) / 86400 + 25569


ALL = [(n,) for n in range(len(ROWS))]
VALVE, TEMP = [f"{at(t)},{u}" for t, u, _ in CHANGES], [f"{at(t)},{y}" for t, _, y in ROWS]
MEASUREMENT = (
    "LabVIEW Measurement\t\nX_Columns\tNo\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t100\t100\t\n"
    "Date\t2026/03/17\t2026/03/17\t\nTime\t10:00:00\t10:00:00\t\nY_Unit_Label\t%\tK\t\nX0\t0.0\t0.0\t\n"
    "Delta_X\t0.500000\t0.500000\t\n***End_of_Header***\t\t\t\nX_Value\tValve\tTemp\tComment"
)
QUERY = "#group,false,false,true,true,false,false,true,true\n#default,_result,,,,,,,\n"
QUERY += ",result,table,_start,_stop,_time,_value,_field,host"
ISO = "%Y-%m-%dT%H:%M:%S.{ms:03}Z"
LAYOUTS = {
    "a time for each tag": side_by_side("Time,Temp,Time,Valve", TEMP, VALVE),
    "the short tag first": side_by_side("Valve Time,Valve ValueY,Temp Time,Temp ValueY", VALVE, TEMP),
    "tags above their times": side_by_side("Valve,,Temp,\nTimestamp,Value,Timestamp,Value", VALVE, TEMP),
    "no empty cells after a short tag": side_by_side("Time,Temp,Time,Valve", TEMP, VALVE).replace(",,\n", "\n"),
    "values before their times": side_by_side(
        "Valve,Time,Temp,Time", *([",".join(it.split(",")[::-1]) for it in cells] for cells in (VALVE, TEMP))
    ),
    "numeric times for each tag": side_by_side(
        "Name,Scope\n\nName,Valve,Name,Temp\nSampleTime[ms],500,SampleTime[ms],500\nPort,851,Port,851\n",
        [f"{t * 1000:.0f},{u}" for t, u, _ in CHANGES],
        [f"{t * 1000:.0f},{y}" for t, _, y in ROWS],
    ),
    "numbered time columns": side_by_side(
        "Time,Valve,Time.1,Temp", [f"{t},{u}" for t, u, _ in CHANGES], [f"{t},{y}" for t, _, y in ROWS]
    ),
    "a date without marks": table("Time,Valve,Temp", lambda t, u, y: f"{at(t, '%Y%m%d%H%M%S.{ms:03}')},{u},{y}"),
    "the columns backwards": table(
        "Temp,Valve,Millitm,Time,Date", lambda t, u, y: f"{y},{u},{at(t, '{ms},%H:%M:%S,%m/%d/%Y')}"
    ),
    "a space after each comma": table(
        "Temp, Valve, X(ms) [17.03.2026 10:00:00 141 UTC]", lambda t, u, y: f"{y}, {u}, {1000 * t}"
    ),
    **{
        f"date, clock and milliseconds as {form}": table(
            head, lambda t, u, y, form=form: f"{at(t, form)}{u}{form[-1]}{y}"
        )
        for head, form in (
            ("Date;Time;Valve;Temp", "%d.%m.%Y;%H:%M:%S;{ms:03};"),
            ("Time,Valve,Temp", "%d.%m.%Y;%H:%M:%S;{ms:03},"),
            ("Time,Valve,Temp", "%Y-%m-%d:%H:%M:%S:{ms:03},"),
        )
    },
    "file time under a heading of milliseconds": epoch(10**7, 11_644_473_600).replace("time", "SampleTime[ms]"),
    "empty cells between changes": table(
        "Time,Valve,Temp", lambda t, u, y: f"{at(t)},{u if (t, u, y) in CHANGES else ''},{y}"
    ),
    "tag, time and value": long("Tag,Timestamp,Value,Quality", lambda t, tag, x: f"Plant/{tag},{at(t)},{x},Good"),
    "tags without headings": long("", lambda t, tag, x: f"{at(t)};{tag};{x}"),
    "tags listed in the header": long("Tags:,Temp,Valve\n\nTime,Tag,Value", lambda t, tag, x: f"{at(t)},{tag},{x}"),
    "states": long("entity_id,state,last_changed", lambda t, tag, x: f"sensor.{tag.lower()},{x},{at(t, ISO)}"),
    "a column for each type of value": long(
        "tagpath,intvalue,floatvalue,dataintegrity,t_stamp",
        lambda t, tag, x: f"{tag},{f'{x},' if tag == 'Valve' else f',{x}'},192,{(START.timestamp() + t) * 1000:.0f}",
    ),
    "an annotated query": "\n".join(
        table(QUERY, lambda *row, n=n, tag=tag: f",,{n},{at(-9, ISO)},{at(99, ISO)},{at(row[0], ISO)},{row[n]},{tag},a")
        for n, tag in ((1, "Valve"), (2, "Temp"))
    ),
    "days times a million": long(
        "VarName;TimeString;VarValue;Validity;Time_ms",
        lambda t, tag, x: f"{tag};{at(t, '%d.%m.%Y %H:%M:%S')};" + f"{x};1;{days(t) * 1e6:.4f}".replace(".", ","),
    ),
    "one tag after another": table("Tag: ,Valve\nTime,Value", lambda t, u, _: f"{at(t)},{u}", CHANGES)
    + table("\nTag: ,Temp\nTime,Value", lambda t, _, y: f"{at(t)},{y}"),
    "a long header": table("".join(f"Key {n},{n},{n}\n" for n in range(1500)) + "t (s),Valve,Temp", "{},{},{}".format),
    "a legend": table("CH1,Valve,%\nCH2,Temp,K\n\nNo.,Time,CH1,CH2", lambda t, u, y: f"{2 * t:.0f},{at(t)},{u},{y}"),
    "the interval in the header": table(MEASUREMENT, lambda _, u, y: f"\t{u}\t{y}"),
    "a header for each segment": "".join(
        table(MEASUREMENT, lambda _, u, y: f"\t{u}\t{y}", rows) for rows in (ROWS[:50], ROWS[50:])
    ),
    "a marker column": table(
        "Start Time:,03/17/2026,10:00:00;000,,\nHeader:,Date,Time,Valve,Temp",
        lambda t, u, y: f"Data,{at(t, '%m/%d/%Y,%H:%M:%S;{ms:03}')},{u},{y}",
    ),
    "milliseconds after a colon": table("Time,Valve,Temp", lambda t, u, y: f"{at(t, '%H:%M:%S:{ms}')},{u},{y}"),
    "milliseconds apart": table(
        ";Date,Time,Millitm,Marker,Valve,Sts_00,Temp,Sts_01",
        lambda t, u, y: f"{at(t, '%m/%d/%Y,%H:%M:%S,{ms}')},{'B' * (t == 0)},{u},,{y},",
    ),
    "the clock before the date": table(
        "Time;Date;Valve;Temp", lambda t, u, y: f"{at(t, '%H:%M:%S.%f;%d.%m.%Y')};{u};{y}"
    ),
    "a column for each part of the date": table(
        "Year,Month,Day,Hour,Minute,Second,Valve,Temp", lambda t, u, y: f"{at(t, '%Y,%m,%d,%H,%M,%S.%f')},{u},{y}"
    ),
    "a PLC's date and time": table("Time;Valve;Temp", lambda t, u, y: f"{at(t, 'DT#%Y-%m-%d-%H:%M:%S.%f')};{u};{y}"),
    "milliseconds since 1970": epoch(10**3),
    "microseconds since 1970": epoch(10**6),
    "nanoseconds since 1970": epoch(10**9),
    "Windows file time": epoch(10**7, 11_644_473_600),
    "a counter before the time": table(
        "Sample,X(ms) [17.03.2026 10:00:00 141 UTC],Valve[%],Temp[K]", lambda t, u, y: f"{2 * t:.0f},{1000 * t},{u},{y}"
    ),
    "units in the cells": table("Time,Valve,Temp", lambda t, u, y: f"{t} s,{u}%,{y} m3/h"),
    "units that change with the value": table(
        "Time,Valve,Temp", lambda t, u, y: f"{at(t)},{u} %," + (f"{y} kW" if t > 9 else f"{y * 1000:.0f} W")
    ),
    "two exports pasted together": table("t,Valve,Temp", "{},{},{}".format, ROWS[:50])
    + table("t,Temp,Valve", "{0},{2},{1}".format, ROWS[50:]),
}
PLAIN = table("Valve;Temp", "{1};{2}".format)
TWO_HOSTS = "time,host,field,value\n" + "".join(
    long("", lambda t, tag, x, host=host, late=late: f"{at(t + late)},{host},{tag},{x + late}")
    for host, late in (("a", 0), ("b", 0.1))
)
# The file, words of the message, and the options that the message asks for.
AMBIGUOUS = {
    "no time": (PLAIN, '--sample-time "1 s"', {"sample_time": "0.5 s"}),
    "no time and no headings": (PLAIN.replace("Valve;Temp", ""), "--sample-time", {"sample_time": "0.5 s"}),
    "a row counter": (
        table("Row,Valve,Temp", lambda t, u, y: f"{2 * t:.0f},{u},{y}"),
        "--sample-time .* --time$",
        {"sample_time": "500 ms"},
    ),
    "an unknown heading": (table("Czas,Valve,Temp", "{},{},{}".format), "--time 1 for 'Czas'", {"time": "1"}),
    "fractions lost": (
        table("Time,Valve,Temp", lambda t, u, y: f"{at(t, '%H:%M:%S')},{u},{y}"),
        "--sample-time",
        {"sample_time": "0.5 s"},
    ),
    "two times": (
        table("Source,Server,Valve,Temp", lambda t, u, y: f"{at(t)},{at(t * 1.01)},{u},{y}"),
        "--time 1",
        {"time": "1"},
    ),
    "another zone's time among the values": (
        table("Local,Valve,UTC,Temp", lambda t, u, y: f"{at(t)},{u},{at(t - 7200)},{y}"),
        "--time 1",
        {"time": "1"},
    ),
    "running hours among the values": (
        table("Time,Valve,Hours,Temp", lambda t, u, y: f"{t},{u},{900 + t / 3600},{y}"),
        "--time 1",
        {"time": "1"},
    ),
    "two values": (
        long("Tag,Time,Mean,Peak", lambda t, tag, x: f"{tag},{at(t)},{x},{x + 1}"),
        "--value 3",
        {"value": "3"},
    ),
    "a trace without a unit": (
        table("[key]; [value]\n0.Variable; PLC_PRG.Valve\n0.Data;", lambda t, u, _: f"; {t * 1000:.0f}; {u}")
        + table("1.Variable; PLC_PRG.Temp\n1.Color; 4278\n1.Data;", lambda t, _, y: f"; {t * 1000:.0f}; {y}"),
        "--time-unit",
        {"time_unit": "ms"},
    ),
}


def read(tmp_path, text, columns=("Valve", "Temp"), **options):
    (tmp_path / "data").write_text(text, encoding="utf-8")
    return read_record(tmp_path / "data", columns[:1], columns[1:], ReadOptions(**options))


def assert_clean(record):
    assert list(record.starts) == [0]
    found = np.array([record.times, *record.inputs.values(), *record.outputs.values()]).T
    assert found == pytest.approx(np.array(ROWS), abs=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_reads_with_no_flag(tmp_path, layout):
    assert_clean(read(tmp_path, LAYOUTS[layout]))


@pytest.mark.parametrize("layout", AMBIGUOUS)
def test_the_flag_that_a_refusal_names_works(tmp_path, layout):
    text, words, options = AMBIGUOUS[layout]
    columns = ("1", "2") if "no headings" in layout else ("Valve", "Temp")
    with pytest.raises(BadInput, match=words):
        read(tmp_path, text, columns)
    assert_clean(read(tmp_path, text, columns, **options))


@pytest.mark.parametrize(
    ("layout", "columns"),
    [("numeric times for each tag", "24"), ("the interval in the header", "23"), ("a marker column", "45")],
)
def test_columns_by_number_below_a_header(tmp_path, layout, columns):
    record = read(tmp_path, LAYOUTS[layout], tuple(columns))
    assert_clean(record)
    assert list(record.units) == ["Valve", "Temp"]


@pytest.mark.parametrize("time", ["1", "Time"])
def test_one_tags_times_are_not_lent_to_another(tmp_path, time):
    assert_clean(read(tmp_path, LAYOUTS["a time for each tag"], time=time))


def test_tags_are_merged_on_all_their_times(tmp_path):
    record = read(tmp_path, LAYOUTS["a time for each tag"].replace(VALVE[1], f"{at(14.75)},50"))
    assert record.times[29:32] == pytest.approx([14.5, 14.75, 15])
    assert list(record.inputs["Valve"][29:32]) == [40, 50, 50]
    assert list(np.flatnonzero(np.isnan(record.outputs["Temp"]))) == [30]


def test_a_tag_of_two_devices_is_asked_for_with_the_device(tmp_path):
    with pytest.raises(BadInput, match=r"such as (Valve|Temp)@a"):
        read(tmp_path, TWO_HOSTS)
    assert_clean(read(tmp_path, TWO_HOSTS, ("Valve@a", "Temp@a")))


def test_a_misspelt_tag_gets_the_right_one_suggested(tmp_path):
    with pytest.raises(BadInput, match="no tag 'Tmp'; did you mean 'Temp'"):
        read(tmp_path, LAYOUTS["days times a million"], ("Valve", "Tmp"))


def test_units_come_from_the_header_and_from_the_cells(tmp_path):
    assert read(tmp_path, LAYOUTS["the interval in the header"]).units == {"Valve": "%", "Temp": "K"}
    assert read(tmp_path, LAYOUTS["units that change with the value"]).units == {"Valve": "%", "Temp": "kW"}
    with pytest.raises(BadInput, match=r"row 2, Temp: .* is not in m3/h"):
        read(tmp_path, LAYOUTS["units in the cells"].replace("m3/h", "gpm", 1))


@pytest.mark.parametrize("words", [("FALSE", "TRUE"), ("off", "on")])
def test_a_switch_is_zero_or_one(tmp_path, words):
    record = read(tmp_path, table("t,Valve,Temp", lambda t, u, y: f"{t},{words[u > 40]},{y}"))
    assert list(record.inputs["Valve"]) == [u > 40 for _, u, _ in ROWS]


def test_a_workbook_with_the_date_and_the_clock_apart(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Valve", "Temp"])
    for t, u, y in ROWS:
        moment = START + timedelta(seconds=t)
        book.active.append([moment.date(), moment.time(), u, y])
    book.save(tmp_path / "book.xlsx")
    assert_clean(read_record(tmp_path / "book.xlsx", ["Valve"], ["Temp"], ReadOptions()))


def test_the_sample_exports():
    for path in sorted((CASES / "records").iterdir()):
        if path.stem.endswith("_inputs") or path.stem == "no_time":
            continue
        record = read_record(path, ["Valve"], ["Temp"], ReadOptions())
        interval = {"ftview_datalog": 0.5, "tia_trace": 0.3}.get(path.stem, 1)
        assert record.times == pytest.approx(interval * np.arange(150)), path
        moves = np.flatnonzero(np.diff(record.inputs["Valve"])) + 1
        assert list(moves) == ([45] if path.stem == "pi_one_step" else [15, 67, 112]), path
