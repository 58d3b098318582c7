"""The examples that run under `mpc` with no tuning."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from controller import load_design
from plant_sim import load_scenario, run_trial
from tests.support import invoke


def copied_and_run(example, folder):
    invoke("loopwright", "init", example, folder)
    assert invoke("loopwright", "check", folder / "controller.toml", "--offline").exit_code == 0
    design = load_design(folder / "controller.toml")
    result = run_trial(design, load_scenario(folder / "plant.toml"))
    assert not result.notes and not design.tuned
    return result, [valve["final"] for valve in result.scores()["valves"].values()]


def test_the_fractionator_ends_where_a_linear_program_on_the_published_gains_does(tmp_path):
    result, valves = copied_and_run("fractionator", tmp_path)
    gains = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]])  # of y1, y2 and y7
    loads = np.array([[1.20, 1.44], [1.52, 1.83], [1.14, 1.26]]) @ [-0.25, -0.25]
    best = linprog([0, 0, 1], -gains[2:], 0.5 + loads[2:], gains[:2], -loads[:2], bounds=(-0.5, 0.5))
    assert valves == pytest.approx(best.x, abs=0.002)
    assert [result.outputs[name][-1] for name in ("y1", "y2")] == pytest.approx([0, 0], abs=0.005)


@pytest.mark.slow
def test_the_four_tanks_end_at_the_pumps_that_their_balances_call_for(tmp_path):
    result, pumps = copied_and_run("four-tanks", tmp_path)
    feeds = np.array([[0.43 * 3.14, 0.66 * 3.29], [0.57 * 3.14, 0.34 * 3.29]])
    drains = [0.071 * math.sqrt(2 * 981 * 14), feeds[1] @ [3.15, 3.15] + 0.8]
    assert pumps == pytest.approx(np.linalg.solve(feeds, drains), abs=0.005)
    assert result.outputs["h1"][-1] == pytest.approx(14, abs=0.02)
