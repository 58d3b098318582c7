"""Expected responses are python-control's own, times exp(−θs) for a dead time."""

import sys

import control
import numpy as np
import pytest

from controller import LoopwrightError, analyze, from_control, to_control
from tests.support import CFSTR

s = control.tf("s")
AT = 1j * np.geomspace(0.003, 3, 12)
WOOD_BERRY = control.tf(
    [[[12.8], [-18.9]], [[6.6], [-19.4]]],
    [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]],
    inputs=["R", "S"],
    outputs=["xD", "xB"],
)
SYSTEMS = {
    "gain": control.tf(3, 1),
    "inverse response": 2 * (1 - 3 * s) / (5 * s + 1) / (s + 1),
    "lead and lag": (4 * s + 1) / (s + 1),
    "repeated lag": 1 / (2 * s + 1) ** 5,
    "oscillating": -4 / (9 * s**2 + s + 1) / (s + 1),
    "integrator": 0.1 * (2 * s + 1) / s / (7 * s + 1),
    "unstable": 1 / (s - 0.2),
    "double integrator": 1 / s**2,
    "undamped": 1 / (s**2 + 0.5),
    "washout": s / (s + 1),
    "two zeros": (s**2 + s + 1) / (s + 2) ** 3,
    "matrix": WOOD_BERRY,
    "mixed matrix": control.tf([[[1], [0], [1, 0]], [[2], [1], [3]]], [[[1, -1], [1], [1, 2]], [[1, -1], [4, 1], [1]]]),
    "state space": control.ss([[-1, 2], [-3, -0.5]], [[1, 0], [0.5, 2]], [[1, 1], [0, -1], [2, 0]], np.eye(3, 2)),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_round_trip_keeps_the_frequency_response(name):
    model = from_control(system := SYSTEMS[name], time_unit="min")
    assert to_control(model, time_unit="min")(AT) == pytest.approx(system(AT), rel=1e-8, abs=1e-12)
    assert to_control(model)(AT / 60) == pytest.approx(system(AT), rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("form", [control.tf, control.ss])
@pytest.mark.parametrize("name", list(SYSTEMS)[:6])
def test_a_dead_time_is_exact_in_the_model_and_a_pade_after_it(name, form):
    model = from_control(form(system := SYSTEMS[name]), dead_times=0.5, time_unit="h")
    assert [path.dead_time for path in model.file.paths] == [1800]
    for order, factor in (0, 1), (2, control.tf(*control.pade(0.5, 2))(AT)), (10, np.exp(-0.5 * AT)):
        assert to_control(model, pade=order, time_unit="h")(AT) == pytest.approx(system(AT) * factor, rel=1e-7)


def test_a_matrix_keeps_its_names_and_each_dead_time():
    times = {("xD", "R"): 1, ("xD", "S"): 3, ("xB", "R"): 7, ("xB", "S"): 3}
    model = from_control(WOOD_BERRY, dead_times=times, time_unit="min", ranges={"R": (1, 3)}, nominal={"xD": 96})
    back, slow = to_control(model, pade=8, time_unit="min"), AT[:8]
    assert (back.input_labels, back.output_labels) == (["R", "S"], ["xD", "xB"])
    assert back(slow) == pytest.approx(WOOD_BERRY(slow) * np.exp(-np.array([[1, 3], [7, 3]])[..., None] * slow))
    found = analyze(model).as_dict()
    assert found["rga"][0][0] == pytest.approx(1 / (1 - 18.9 * 6.6 / (12.8 * 19.4)))
    assert (found["inputs"], found["outputs"]) == ({"R": 2, "S": 0}, {"xD": 96, "xB": 0})


def test_a_shared_unstable_pole_is_one_state():
    model = from_control(control.tf([[[1], [2]]], [[[1, -1], [1, 0, -1]]]), disturbances="u1")
    assert (model.input_names, model.disturbance_names) == (["u0"], ["u1"])
    assert sorted(to_control(model).poles().real) == pytest.approx([-1, 1])


def test_equations_are_linearised_where_analyze_looks():
    system, found = (it(CFSTR / "model.toml", at={"Q": 11}) for it in (to_control, analyze))
    assert system.input_labels == ["Q", "Qc", "Ci", "Ti"]
    assert system.dcgain()[:, :2] == pytest.approx(np.array(found.as_dict()["gain"]))


@pytest.mark.parametrize(
    ("system", "options", "cure"),
    [
        (control.tf(1, [1, -0.5], 0.1), {}, "discrete"),
        (s + 1, {}, "improper"),
        (np.eye(2), {}, "give a control.TransferFunction"),
        (control.tf(np.nan, [1, 1]), {}, "not finite"),
        (1 / (s - 1), {"dead_times": 1}, "valves.u0.delay"),
        (1 / (s + 1), {"dead_times": -1}, "0 or more"),
        (1 / (s + 1), {"time_unit": "week"}, "s, min, h"),
        (WOOD_BERRY, {"dead_times": {("R", "xD"): 1}}, "no output 'R'"),
        (WOOD_BERRY, {"ranges": {"R": (3, 1)}}, "low end first"),
        (control.tf(1, [1, 1], inputs="feed flow"), {}, "not a usable name"),
    ],
)
def test_what_no_model_can_hold_is_refused(system, options, cure):
    with pytest.raises(LoopwrightError, match=cure):
        from_control(system, **options)


def test_a_dead_time_is_never_dropped_unasked():
    with pytest.raises(LoopwrightError, match="pade=3"):
        to_control(from_control(1 / (s + 1), dead_times=2))


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(LoopwrightError, match="pip install control"):
        to_control(CFSTR / "model.toml")
