"""The worked example's files. The run itself is `make bench ONLY=tennessee`."""

import shutil

import pytest

from controller import load_design
from plant_sim import load_scenario
from tests.support import CONFIG, in_auto, run_for

EXAMPLE = CONFIG.parent / "examples/tennessee"


def test_it_begins_with_no_paths_and_no_law():
    design = load_design(EXAMPLE / "controller.toml")
    assert not design.model.file.paths and design.settings.law == "none"


@pytest.mark.slow
def test_on_its_own_fitted_model_the_law_lowers_the_cost_within_the_limits(tmp_path):
    shutil.copyfile(EXAMPLE / "fitted-model.toml", tmp_path / "model.toml")
    text = "".join((EXAMPLE / name).read_text() for name in ("controller.toml", "mpc.toml"))
    (tmp_path / "controller.toml").write_text(text)
    (tmp_path / "plant.toml").write_text('model = "model.toml"\nscan_time = "15 min"\nhandshake_timeout = "15 h"')
    rig = in_auto(load_design(tmp_path / "controller.toml"), load_scenario(tmp_path / "plant.toml"))
    before = rig.plant.outputs[-1]
    run_for(rig, 100 * 3600)
    production, share, pressure, level, *_, cost = rig.plant.outputs
    assert (production, share) == pytest.approx((22.9, 54), rel=1e-4)
    assert pressure < 2851 and level > 54.9 and cost < before - 15
