import tomllib

import control
import numpy as np
import pytest

from controller import LoopwrightError, analyze, from_control, load_design, load_model, tune
from controller.api.notebook import trends
from controller.api.responses import setpoint_response, step_responses
from controller.model.steady import design_point
from controller.tuning.search import Tuned
from plant_sim import load_scenario, run_trial
from tests.support import CFSTR, CONFIG, invoke_json, write_files

LAG = control.tf(2, [10, 1], inputs="u", outputs="y")
MODEL = """name = "<script>"
inputs.u = { nominal = 0, range = [-1, 1] }
outputs.y = { nominal = 0, range = [-2, 2], unit = "<script>" }
paths = [{ input = "u", output = "y", gain = 2, time_constants = ["10 s"], dead_time = "3 s" }]
"""


@pytest.fixture
def design(tmp_path):
    signals = 'measurements.y = { node = "ns=1;s=y", noise = 0.001 }\nvalves.u.node = "ns=1;s=u"\n'
    write_files(tmp_path, MODEL, f'sample_time = "1 s"\n{signals}laws.main = {{ type = "mpc", speed = 0.5 }}')
    return load_design(tmp_path / "controller.toml")


def test_analyze_gives_the_commands_figures():
    told = invoke_json("loopwright", "analyze", CFSTR / "model.toml", "--at", "Q=11")
    found = analyze(load_model(CFSTR / "model.toml"), at={"Q": np.float32(11)})
    assert found.as_dict() == told
    assert "Relative gains" in repr(found)


def test_tune_gives_the_commands_figures_for_a_file_a_design_and_a_model(design):
    told = invoke_json("loopwright", "tune", design.path, "--law", "pid", "--law", "mpc")
    assert tune(str(design.path), laws=["pid", "mpc"]).as_dict() == told
    assert tune(design, laws=["pid", "mpc"]).as_dict() == told
    bare = tune(design.settings.model, laws="pid", sample_time=1, noise={"y": 0.001})
    assert bare.as_dict()["laws"] == {"pid": told["laws"]["pid"]}
    assert tomllib.loads(repr(bare))["laws"]["pid"] == told["laws"]["pid"]["settings"]


def test_plots_are_small_need_no_script_and_escape_the_users_text(design):
    noisy = {"<script>": np.r_[np.nan, np.random.default_rng(0).normal(size=7999)], "flat": np.zeros(8000)}
    pages = [it._repr_html_() for it in (analyze(design.model), tune(design, laws=["pid", "mpc"]))]
    for html in *pages, trends("", np.arange(8000.0), noisy, noisy):
        assert "<svg" in html and "&lt;script&gt;" in html and "<script" not in html and "nan" not in html
        assert len(html) < 100_000


def test_a_trial_shows_each_measurement_and_valve():
    short = load_scenario(CFSTR / "plant.toml", ['duration="1 s"', "events=[]"])
    html = run_trial(load_design(CFSTR / "controller.toml"), short, "pid")._repr_html_()
    assert "<svg" in html and all(f">{name}<" in html for name in ("C", "T", "Q", "Qc"))


def test_the_plotted_step_response_has_its_dead_time(design):
    times, responses = step_responses(design.model, design_point(design.model))
    assert responses[:, 0, 0] == pytest.approx(2 * (1 - np.exp(-np.maximum(times - 3, 0) / 10)), abs=1e-4)


def test_the_plotted_setpoint_response_is_the_closed_loops(design):
    """With the lag cancelled, python-control closes the loop exp(−3s)/(10s), with half a sample for the hold."""
    table = {"type": "loops", "loops": {"y": {"valve": "u", "type": "pid", "gain": 0.5, "integral_time": "10 s"}}}
    seen = setpoint_response(Tuned(table, {}, {}, 0), design.plant, 0)
    loop = control.feedback(control.tf(*control.pade(3.5, 8)) * control.tf(1, [10, 0]))
    assert seen == pytest.approx(control.step_response(loop, np.arange(len(seen))).outputs, abs=0.07)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: analyze(LAG), "from_control"),
        (lambda: analyze(CFSTR / "model.toml", at={"T": np.nan}), "finite number"),
        (lambda: analyze(CFSTR / "model.toml", at={"Z": 1}), "there is no"),
        (lambda: tune(from_control(LAG)), 'sample_time="1 s"'),
        (lambda: tune(from_control(LAG), sample_time=0), "sample_time"),
        (lambda: tune(from_control(LAG), sample_time=1, laws="pi"), "did you mean 'pid'"),
        (lambda: tune(from_control(LAG), sample_time=1, noise={"z": 1}), "no output of the model named 'z'"),
        (lambda: tune(from_control(LAG), sample_time=1, robustness=0), "from 0.2 to 10"),
        (lambda: tune(from_control(0 * LAG), sample_time=1, laws="pid"), "No pid"),
        (lambda: tune(load_design(CONFIG / "shower/controller.toml"), sample_time=1), "cannot change a design"),
    ],
)
def test_bad_input_is_refused_with_a_cure(call, cure):
    with pytest.raises(LoopwrightError, match=cure):
        call()
