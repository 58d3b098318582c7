"""What `identify` writes beside a model, and what it does to files that are there. The fits are made by hand."""

import tomllib

import numpy as np
import pytest

from controller.commissioning import drafts
from controller.commissioning.draft_files import starting_files
from controller.commissioning.drafted_noise import with_noise
from controller.identification.fit import Fit
from controller.identification.fitting.paths import FittedPath, Response
from controller.identification.report import figures_table, write_fit_page
from controller.model.process import load_model
from controller.records import Record
from controller.support.storage import replace_keeping_old
from controller.unit.design import load_design
from plant_sim.scenario import load_scenario
from tests.support import invoke

TIMES = np.arange(4000.0)
MODEL = """inputs.u = { nominal = 50, range = [0, 100] }
outputs.y = { nominal = 20, range = [0, 100] }
paths = [{ input = "u", output = "y", gain = 1, time_constants = ["40 s"] }]
"""


def path(source="u", gain=0.5, **keys):
    doubt = {"gain": 0.01, "time_constants": [1.0], "lead": 0.0, "dead_time": 0.1}
    keys = {"time_constants": [20.0], "lead": 0.0, "integrating": False, "dead_time": 0.0, **keys}
    return FittedPath(source, "y", gain, uncertainty=doubt, verdict="good", **keys)


def fitted(*paths, noise=0.3, rest=20.0, logs=(), hold=1):
    paths = list(paths or [path()])
    inputs = {it.input: 50.0 + 5 * np.sign(np.sin(TIMES / 100)) for it in paths}
    values = rest + np.random.default_rng(1).normal(0, noise, len(TIMES) // hold).repeat(hold)
    record = Record(TIMES, inputs, {"y": values}, dict.fromkeys(inputs, "%") | {"y": "ppm"}, [])
    curves = {(it.input, "y"): Response(it.gain, 0.02, TIMES[:9], np.arange(9.0), np.ones(9)) for it in paths}
    return record, Fit(paths, logs=logs, rests={"y": rest}, simulated={"y": 0 * TIMES + rest}, responses=curves)


def identify(folder, *paths, name="model.toml", **keys):
    record, fit = fitted(*paths, **keys)
    for file, text in starting_files(record, fit, {}, folder / name).items():
        replace_keeping_old(file, text)
    return "\n".join(fit.notes)


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


def noise_of(folder):
    return load_design(folder / "controller.toml").settings.measurements["y"].noise


@pytest.fixture(scope="module")
def drafted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("init")
    (folder / "model.toml").write_text(MODEL)
    assert invoke("loopwright", "init", folder / "model.toml", folder).exit_code == 0
    return {file.name: file.read_text() for file in folder.iterdir()}


@pytest.fixture
def begun(drafted, tmp_path):
    for name, text in drafted.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_each_fit_renews_the_noise_and_the_plant(begun):
    edit(begun / "controller.toml", 'name = "U1"', 'name = "R7"  # ours')
    before = (begun / "controller.toml").read_text()
    assert "gets measurements.y.noise = 0.3" in identify(begun)
    assert noise_of(begun) == 0.3 and (begun / "controller.old-1.toml").read_text() == before
    identify(begun, noise=0.1, rest=70.0)
    assert (begun / "controller.toml").read_text() == before  # the guess was 0.1 too
    plant, settings = load_scenario(begun / "plant.toml").settings, load_design(begun / "controller.toml").settings
    assert plant.sensors["y"].noise == 0.1 and plant.events[0].setpoint == {"y": 65}
    assert plant.handshake_timeout == settings.plc.handshake.timeout and plant.scan_time == settings.sample_time / 2


def test_the_users_noise_stays_and_is_remarked_on(begun):
    edit(begun / "controller.toml", "noise = 0.1 }", "noise = 0.25 }")
    assert "controller.toml" not in identify(begun)
    assert "keeps your own noise of y, but the record shows measurements.y.noise = 0.9" in identify(begun, noise=0.9)
    assert noise_of(begun) == 0.25


def test_an_edited_plant_stays_and_its_misfits_are_named(begun):
    edit(begun / "plant.toml", "version = 1", "version = 1\nseed = 7")
    before = (begun / "plant.toml").read_text()
    assert "plant.toml" not in identify(begun, noise=0.1)
    notes = identify(begun, path("v", gain=0.01))
    assert "has no u" in notes and "sensors.y.noise is 0.1" in notes and "cannot reach setpoint.y = 25" in notes
    assert (begun / "plant.toml").read_text() == before


def test_the_files_of_another_model_stay(begun, drafted):
    assert "its model is not new.toml; the record shows measurements.y.noise = 0.3" in identify(begun, name="new.toml")
    assert all((begun / name).read_text() == text for name, text in drafted.items())


@pytest.mark.parametrize(
    "layout",
    [
        'measurements.y = { node = "a" }  # mine\nvalves.u.node = "b"\nmeasurements.z = { node = "c" }\n',
        'measurements.y.node = "a"  # mine\nvalves.u.node = "b"\nmeasurements.y.delay = "1 s"\n[plc]\nx = 1\n',
        '[measurements]\ny.node = "a"  # mine\nz.node = "c"\n',
        '[measurements.y]  # mine\nnode = "a"\n\n[valves.u]\nnode = "b"\n[measurements.z]\nnode = "c"',
        'measurements = { y = { node = "a" } }  # mine\n',
    ],
)
def test_a_missing_noise_is_added_in_any_layout(layout):
    expected, text = tomllib.loads(layout), layout
    for noise in 0.5, 2e-7:
        expected["measurements"]["y"]["noise"] = noise
        text = with_noise(text, {"y": noise, "absent": 1.0})[0]
        assert tomllib.loads(text) == expected and "# mine" in text and text.count("identify") == 1


def test_an_analysers_report_counts_once():
    assert drafts.measured_noise(*fitted(hold=5))["y"] == pytest.approx(0.3, rel=0.1)


def test_doubts_are_written_once_for_a_pair_and_keep_their_digits(tmp_path):
    shares = {"v": -0.9999876543, "w": 1e-9}
    paths = path(correlation=shares), path(gain=0.1, correlation=shares), path("v"), path("w")
    first, second, *_ = tomllib.loads(drafts.model_text(*fitted(*paths), {}, tmp_path / "m.toml"))["paths"]
    assert (first["uncertainty"], first["correlation"], first["verdict"]) == (0.02, {"v": -0.9999877}, "good")
    assert not second.keys() & {"uncertainty", "correlation", "verdict"}


def test_a_logarithms_nominal_moves_by_a_factor(tmp_path):
    record, fit = fitted(path(gain=0.05), logs=("y",))
    record.inputs["u"][:] = np.where(TIMES < 2000, 0.0, 40.0)  # from a shut valve, so the nominal is the mean, 20
    (tmp_path / "m.toml").write_text(drafts.model_text(record, fit, {}, tmp_path / "m.toml"))
    output = load_model(tmp_path / "m.toml").file.outputs["y"]
    assert output.transform == "log" and output.nominal == pytest.approx(20 * np.e, rel=1e-5)


@pytest.mark.parametrize(
    "keys, logs, unit",
    [({}, (), "ppm per %"), ({"integrating": True}, (), "ppm per s per %"), ({}, ("y",), "ln(ppm) per %")],
)
def test_gains_have_units(keys, logs, unit):
    record, fit = fitted(path(**keys), logs=logs)
    assert figures_table(fit, record.units)[1][0][2] == f"0.5 ± 0.01 {unit}"


def test_the_page_has_the_units(tmp_path):
    write_fit_page(tmp_path / "fit.html", "a.csv", *fitted(logs=("y",)))
    page = (tmp_path / "fit.html").read_text()
    assert "0.01 ln(ppm) per %" in page and "<th>y (ln(ppm))</th>" in page
