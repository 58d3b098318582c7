"""The record is the closed form of 2·exp(−5s)/(30s + 1), with noise."""

import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from controller import LoopwrightError, identify, load_model
from controller.records import read_record
from controller.records.frames import as_frame
from controller.records.options import ReadOptions
from tests.support import invoke_json

T = np.arange(0.0, 400, 2)
U = 40 + 10.0 * (T >= 40) - 10.0 * (T >= 220)
Y = 80 + 20 * (np.exp(-np.maximum(T - 225, 0) / 30) - np.exp(-np.maximum(T - 45, 0) / 30))
Y += np.random.default_rng(1).normal(0, 0.05, len(T))
Y[[0, 70, 71]] = np.nan
ARRAYS, NAMES = {"t": T, "u": U, "y": Y}, {"inputs": "u", "outputs": "y"}
FRAME = pd.DataFrame(ARRAYS)
DATES = pd.Timestamp("2026-03-29 00:57", tz="UTC") + pd.to_timedelta(T, "s")


def test_a_frame_gives_what_the_command_gives_for_its_file(tmp_path):
    uneven = FRAME.drop([5, 6, 90, 150]).sample(frac=1, random_state=1)
    uneven.to_csv(tmp_path / "a.csv", index=False)
    flags = "--inputs", "u", "--outputs", "y", "--range", "u=0:100", "--report", tmp_path / "a.html"
    told, fit = (
        invoke_json("loopwright", "identify", tmp_path / "a.csv", *flags),
        identify(uneven, **NAMES, ranges={"u": (0, 100)}),
    )
    assert fit.as_dict() == told
    fit.save(tmp_path / "new/model.toml")
    assert load_model(tmp_path / "new/model.toml").file == fit.model.file
    (path,) = fit.model.file.paths
    assert (path.gain, *path.time_constants, path.dead_time) == pytest.approx((2, 30, 5), rel=0.02)
    assert fit.noise["y"] == pytest.approx(0.05, rel=0.2)
    assert "Dead time" in repr(fit)
    with pytest.raises(LoopwrightError, match=r"a\.csv"):
        fit.save(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (ARRAYS, {}),
        ({name: list(it) for name, it in ARRAYS.items()}, {}),
        (ARRAYS | {"y": np.ma.masked_equal(np.nan_to_num(Y), 0)}, {}),
        (ARRAYS | {"t": DATES.tz_localize(None).to_numpy("datetime64[ns]")}, {}),
        (ARRAYS | {"t": (T * 1e9).astype("timedelta64[ns]")}, {"time": "t"}),
        ({"u": U, "y": Y}, {"sample_time": "2 s"}),
        (FRAME.convert_dtypes(), {}),
        (FRAME.set_index("t"), {}),
        (FRAME.set_index("t", drop=False), {}),
        (FRAME.set_index(T * 7), {}),
        (FRAME[["u", "y"]].set_index(T), {}),
        (FRAME[["u", "y"]].set_index(T / 60), {"time_unit": "min"}),
        (FRAME[["u", "y"]].set_index(pd.RangeIndex(0, 400, 2)), {"time": "index"}),
        (FRAME[["u", "y"]].set_index(pd.to_timedelta(T, "s")), {}),
        (FRAME[["u", "y"]].set_index(DATES.tz_convert("Europe/Berlin")), {}),  # the clocks go forward
        (dict(FRAME[["u", "y"]].set_index(DATES).items()), {}),
    ],
)
def test_each_form_of_table_gives_the_same_record(data, options):
    record = read_record([as_frame(data, "data", options.get("time"))], ["u"], ["y"], ReadOptions(**options))
    known = np.isfinite(record.outputs["y"])
    assert record.times[known] - record.times[-1] == pytest.approx(T[np.isfinite(Y)] - T[-1])
    assert np.array_equal(record.outputs["y"][known], Y[np.isfinite(Y)])


def test_parameters_are_fitted_without_pandas(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    (tmp_path / "m.toml").write_text(
        'parameters.tau = 20\nstates.x = { rate = "(2 * u - x) / tau", nominal = 80 }\n'
        'inputs.u = { nominal = 40, range = [0, 100] }\noutputs.y = { value = "x", range = [0, 200] }\n'
    )
    fit = identify(ARRAYS, **NAMES, model=load_model(tmp_path / "m.toml"), fit="tau", end=timedelta(minutes=5))
    assert fit.model.file.parameters["tau"] == pytest.approx(30, rel=0.02)
    assert "<svg" in fit._repr_html_()


def test_a_heading_cannot_put_markup_in_a_notebook():
    html = identify({"t": T, "u": U, "y (<script>)": Y}, **NAMES)._repr_html_()
    assert "&lt;script&gt;" in html and "<script" not in html and "http" not in html
    assert len(html) < 100_000


@pytest.mark.parametrize(
    ("data", "options", "cure"),
    [
        (np.ones((50, 3)), {}, "dict of arrays"),
        ({}, {}, "0 columns"),
        (ARRAYS | {"y": Y[1:]}, {}, "y has 199 values and t has 200"),
        (ARRAYS | {"y": np.ones((200, 2))}, {}, "no flat array"),
        (ARRAYS | {"y": Y * np.nan}, {}, "y: the column has 0 number"),
        (ARRAYS | {"u": np.ones(200)}, {}, "u never moves"),
        (pd.DataFrame(np.ones((50, 3))), {}, "label each with text"),
        (FRAME[["u", "y"]].dropna(), {}, "--sample-time is sample_time="),
        (FRAME.set_index(["t", "u"]), {}, "reset_index"),
        ({"u": FRAME.u, "y": FRAME.y[::-1]}, {}, "different indexes"),
        (FRAME[:5], {}, "fewer than 20 rows"),
        (FRAME, {"outputs": "Y2"}, "no column 'Y2'"),
        (FRAME, {"outputs": []}, "at least one"),
        (FRAME, {"inputs": U}, "give a text"),
        (FRAME, {"time_unit": "weeks"}, "use one of"),
        (FRAME, {"fit": "tau"}, "goes with"),
        ("no-such.csv", {}, "check the path"),
    ],
)
def test_bad_input_is_refused_with_a_cure(data, options, cure):
    with pytest.raises(LoopwrightError, match=cure):
        identify(data, **NAMES | options)
