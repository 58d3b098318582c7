"""From a bare model to a trial that ends in Auto."""

import tomllib

import pytest

from controller.support.errors import BadInput
from tests.analysis.test_analyze import model_file
from tests.support import CASES, CONFIG, invoke, invoke_json, mostly_slow

MODELS = [*sorted(CONFIG.glob("*/model.toml")), *sorted(CASES.glob("plants/*/model.toml"))]


def started(model, folder):
    invoke("loopwright", "init", model, folder)
    return [tomllib.loads((folder / name).read_text()) for name in ("controller.toml", "plant.toml")]


def holds(folder, law):
    scores = invoke_json("plant-sim", "trial", folder / "controller.toml", folder / "plant.toml", "--law", law)
    result = scores["laws"][law]
    assert result["ended_in_auto"] and not result["diverged"] and not result["notes"]
    return result["measurements"]


@pytest.mark.parametrize(
    ("model",), mostly_slow(MODELS, MODELS.index(CONFIG / "shower/model.toml")), ids=lambda path: path.parent.name
)
def test_the_advised_law_passes_the_first_trial(tmp_path, model):
    controller, plant = started(model, tmp_path)
    found = invoke_json("loopwright", "analyze", tmp_path / "model.toml")
    assert controller["law"] == found["law"] and f'"{found["law"]}"' in found["advice"][0]
    assert "setpoint" in plant["events"][0] and "setpoint" not in plant["events"][-1]
    for errors in holds(tmp_path, found["law"]).values():
        assert abs(errors["final_error"]) < errors["peak_error"] / 4
    if loops := controller["laws"].get("pid", {}).get("loops"):
        assert all(loop.get("valve", found["pairing"][name]) == found["pairing"][name] for name, loop in loops.items())


def test_the_fallback_for_opposed_valves_is_a_split_range_that_works(tmp_path):
    path = model_file(tmp_path, ["3*u0 - u1 - x0"], ["x0"], ["u0", "u1"])
    path.write_text(path.read_text().replace("nominal = 0, range = [-1, 1]", "nominal = 0, range = [0, 1]"))
    controller, _ = started(path, tmp_path)
    assert controller["sample_time"] == "0.05 s", "a twentieth of the time constant"
    assert controller["laws"]["pid"]["loops"]["y0"]["split"] == {"u0": [25, 100], "u1": [25, 0]}
    errors = holds(tmp_path, "pid")["y0"]
    assert abs(errors["final_error"]) < errors["peak_error"] / 10


@pytest.mark.parametrize(
    ("controlled", "why"), [("true", "more controlled outputs"), ("false", "no controlled output")]
)
def test_a_plant_that_suits_no_pid_is_told_why(tmp_path, controlled, why):
    path = model_file(tmp_path, ["u0 - x0", "x0 - x1"], ["x0", "x1"])
    path.write_text(path.read_text().replace("value =", f"controlled = {controlled}, value ="))
    controller, _ = started(path, tmp_path)
    assert "fallback_law" not in controller and why in (tmp_path / "controller.toml").read_text()
    holds(tmp_path, "mpc")


def test_a_refusal_writes_nothing(tmp_path):
    with pytest.raises(BadInput, match=r"model\.toml: No steady state"):
        invoke("loopwright", "init", model_file(tmp_path, ["1 + x0**2 + u0"], ["x0"]), tmp_path / "new")
    assert not (tmp_path / "new").exists()
    (tmp_path / "plant.toml").write_text("mine")
    with pytest.raises(BadInput, match=r"plant\.toml: it exists already"):
        invoke("loopwright", "init", model_file(tmp_path, ["u0 - x0"], ["x0"]), tmp_path)
    assert (tmp_path / "plant.toml").read_text() == "mine" and not (tmp_path / "controller.toml").exists()
