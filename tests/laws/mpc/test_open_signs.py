"""Gains whose intervals leave a sign open: what is found, what is said, the test that settles it, and the law."""

import shlex

import numpy as np
import pytest

from controller import load_design
from controller.linear.fitted_gains import Gains, fitted_gains
from controller.linear.open_directions import open_directions, warning_of
from controller.model.process import load_model
from controller.steptest.plan import choose_directions, make_plan
from plant_sim import load_scenario
from plant_sim.trial import run_trial
from tests.support import CASES, in_auto, invoke, invoke_json, run_for, write_files

COLUMN = CASES / "column"
FITTED, TRUE = [[1.0, 0.95], [0.95, 1.0]], [[0.95, 1.0], [1.0, 0.95]]  # determinants of opposite signs


def model_text(gains, extra="uncertainty = 0.2", output=""):
    text = "".join(f"inputs.{u} = {{ nominal = 50, range = [0, 100] }}\n" for u in "uv")
    text += "".join(f"outputs.{y} = {{ nominal = 50, range = [0, 100]{output} }}\n" for y in "ab")
    for y, row in zip("ab", gains):
        for u, other, gain in zip("uv", "vu", row):
            text += f'[[paths]]\ninput = "{u}"\noutput = "{y}"\ngain = {gain}\ntime_constants = ["10 s"]\n'
            text += f'dead_time = "2 s"\n{extra.replace("OTHER", other)}\n'
    return text


def files(folder, model, true=TRUE, law="", setpoints=(56, 52), plant="", output=""):
    (folder / "true.toml").write_text(model_text(true, "", output))
    controller = 'sample_time = "1 s"\n' + "".join(
        f'valves.{u} = {{ node = "s={u}", readback = "s={u}r", critical = false }}\n' for u in "uv"
    )
    for y, setpoint in zip("ab", setpoints):
        controller += (
            f'measurements.{y} = {{ node = "s={y}", noise = 0.01, critical = false, setpoint = {setpoint} }}\n'
        )
    design, _ = write_files(folder, model, f'{controller}[laws.main]\ntype = "mpc"\n{law}', plant)
    return design, load_scenario(folder / "plant.toml", ["model=true.toml"])


def settled(design, scenario, seconds=200):
    rig = in_auto(design, scenario)
    return rig, np.array(run_for(rig, seconds))


@pytest.mark.parametrize("width, is_open", [(0.89, False), (0.91, True)])
def test_one_unsure_gain_opens_the_sign_where_the_determinant_can_vanish(width, is_open):
    """det = 0.9·g − 0.09 vanishes at g = 0.1, which is 0.9 from 1; whatever the outputs' units."""
    for unit in 1, 1000:
        covariances = np.array([np.diag([(unit * width) ** 2, 0]), np.zeros((2, 2))])
        assert bool(open_directions(Gains(np.array([[unit, 0.3 * unit], [0.3, 0.9]]), covariances), [0, 1])) == is_open


@pytest.mark.parametrize("correlation, is_open", [(0, True), (0.93, True), (0.945, False)])
def test_errors_that_cancel_settle_the_weak_direction(tmp_path, correlation, is_open):
    """σ = 0.05 along (1, −1)/√2, with the half-width 0.2·√(1 − r): equal at r = 0.9375."""
    design, _ = files(tmp_path, model_text(FITTED, f"uncertainty = 0.2\ncorrelation.OTHER = {correlation}"))
    found = open_directions(fitted_gains(design.model), [0, 1])
    assert bool(found) == bool(warning_of(design.model)) == is_open
    for it in found:
        assert it.half_width / it.gain == pytest.approx(0.2 * np.sqrt(1 - correlation) / 0.05)
        assert it.valves[0] == pytest.approx(-it.valves[1])


def test_a_file_without_intervals_has_nothing_open():
    assert not warning_of(load_model(COLUMN / "model.toml"))
    assert invoke_json("loopwright", "analyze", COLUMN / "model.toml")["pairing"] == {"top": "V", "btm": "L"}


def test_analyze_advises_no_pairing_for_the_column():
    found = invoke_json("loopwright", "analyze", COLUMN / "open-model.toml")
    assert found["pairing"] is None and found["sign_open"]
    assert found["uncertainty"][0] == [13.68, 15.8] and found["verdicts"][0] == ["rough", "rough"]
    text = invoke("loopwright", "analyze", COLUMN / "open-model.toml").stdout
    assert "either sign of the determinant" in text and "± 13.7, rough" in text and "single loops, pair" not in text


def test_check_warns_of_the_sign_and_of_paths_to_test_again(tmp_path):
    files(tmp_path, model_text(FITTED, 'uncertainty = 0.2\nverdict = "test again"'))
    text = invoke("loopwright", "check", tmp_path / "controller.toml", "--offline", "--state-dir", tmp_path).stdout
    assert text.count("either sign of the determinant") == 1 and "test again: u to a, v to a, u to b, v to b" in text


@pytest.mark.slow
def test_the_warnings_command_plans_large_weak_moves_within_its_levels(tmp_path, monkeypatch):
    design, _ = files(tmp_path, model_text(FITTED))
    monkeypatch.chdir(tmp_path)
    text = invoke(*shlex.split(warning_of(design.model).split("`")[1]), "--dry-run").stdout
    assert "Direction 2" in text and "Warning" not in text
    steps, start = {"u": (40, 60), "v": (30, 56)}, {"u": 50, "v": 50}
    now, offsets = dict(start), []
    for move in make_plan(steps, 80, 40, start, choose_directions(design, steps)).moves(start):
        now |= move.levels
        offsets.append([now["u"] - 50, now["v"] - 50])
    strong, weak = np.abs(np.array(offsets) @ [[1, 1], [1, -1]]).max(axis=0)
    assert weak / strong == pytest.approx((1.95 + 0.2 * 2**0.5) / (0.05 + 0.2 * 2**0.5))  # each output's widest answer
    assert np.abs(offsets).max() == pytest.approx(6) and now == start


@pytest.mark.parametrize("law", ["", 'minimise = "u"'])
def test_the_law_moves_only_along_the_sure_direction(tmp_path, law):
    """The mean of the outputs reaches that of the setpoints, 54, with both valves up by 4/1.95."""
    rig, valves = settled(*files(tmp_path, model_text(FITTED), law=law))
    assert valves[-1] == pytest.approx([50 + 4 / 1.95] * 2, abs=0.01)
    assert np.abs(valves[:, 0] - valves[:, 1]).max() < 0.01
    assert "did not show which way" in rig.unit.manager.decision.given_way["a"]


def test_so_it_does_with_logarithmic_outputs(tmp_path):
    log = ', transform = "log"'
    model = model_text(np.divide(FITTED, 50), "uncertainty = 0.004", log)
    _, valves = settled(*files(tmp_path, model, np.divide(TRUE, 50), output=log), 150)
    assert valves[-1] == pytest.approx([50 + 50 * np.log(54 / 50) / 1.95] * 2, abs=0.02)


def test_the_first_setpoint_is_still_met(tmp_path):
    rig, _ = settled(*files(tmp_path, model_text(FITTED), law='priority = ["a"]'))
    assert rig.plant.outputs == pytest.approx([56, 56], abs=0.02)


@pytest.mark.parametrize("event", ["in_service.v = false", "high_limit.v = 50"])
def test_one_valve_does_the_work_when_the_other_cannot(tmp_path, event):
    rig, valves = settled(*files(tmp_path, model_text(FITTED), plant=f'events = [{{ at = "0 s", {event} }}]'))
    assert np.mean(rig.plant.outputs) == pytest.approx(54, abs=0.1) and valves[-1, 0] > 53


def test_sparing_an_output_out_of_service_is_no_reason_to_move_the_open_way(tmp_path):
    _, valves = settled(*files(tmp_path, model_text(FITTED), plant='events = [{ at = "0 s", in_service.b = false }]'))
    assert valves[-1] == pytest.approx([50 + 6 / 1.95] * 2, abs=0.01)


def test_an_output_of_unknown_sign_is_left_alone(tmp_path):
    model = model_text([[1, 0], [0, 0.1]])
    _, valves = settled(*files(tmp_path, model, [[1, 0], [0, -0.1]]))
    assert valves[-1] == pytest.approx([56, 50], abs=0.01)


def test_with_no_sure_gain_no_valve_moves(tmp_path):
    _, valves = settled(*files(tmp_path, model_text([[0.1, 0], [0, 0.05]])), 100)
    assert valves == pytest.approx(50)


def test_a_direction_settled_by_cancelling_errors_is_used(tmp_path):
    """G⁻¹·(4, 3.5)."""
    model = model_text(FITTED, "uncertainty = 0.2\ncorrelation.OTHER = 0.999")
    _, valves = settled(*files(tmp_path, model, FITTED, setpoints=(54, 53.5)))
    assert valves[-1] == pytest.approx(50 + np.linalg.solve(FITTED, [4, 3.5]), abs=0.02)


def column_trial(model):
    design = load_design(COLUMN / "controller.toml", [f"model={model}"])
    trial = run_trial(design, load_scenario(COLUMN / "loads.toml"), "mpc")
    assert trial.ended_in_auto
    return trial


@pytest.mark.slow
def test_the_column_stays_under_3_percent_while_its_sign_is_open():
    assert max(it.max() for it in column_trial("open-model.toml").outputs.values()) < 2.6


@pytest.mark.slow
def test_once_it_is_settled_the_column_has_half_the_error_of_two_pis():
    """The PIs of its controller.toml have IAEs of 27,710 and 47,184."""
    scores = column_trial("settled-model.toml").scores()["measurements"]
    assert sum(it["iae"] for it in scores.values()) < (27_710 + 47_184) / 2


@pytest.mark.slow
def test_on_logarithms_the_column_changes_grade():
    design = load_design(COLUMN / "controller.toml", ["model=settled-model.toml"])
    trial = run_trial(design, load_scenario(COLUMN / "loads.toml", ['events=[{ at = "2 h", setpoint.top = 3 }]']))
    assert trial.ended_in_auto
    assert [trial.outputs[it][-600:].mean() for it in ("top", "btm")] == pytest.approx([3, 1], abs=0.03)
