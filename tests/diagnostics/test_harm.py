"""On a nonlinear dryer: a reversed valve is undone with the moves that it caused, and a hard load stops nothing."""

import itertools
import math

import pytest

from plant_sim import run_trial
from tests.support import mostly_slow, write_files

MODEL = """
parameters.sign = 1
equations.blown = "sign*(air - 50)"
states.heat = { rate = "(fuel - 50 - heat)/15", nominal = 0 }
states.soak = { rate = "(wet - soak)/40", nominal = 0 }
states.T = { rate = "(100 + heat*(1 - blown/400) - 0.6*blown - T)/40", nominal = 100 }
states.M = { rate = "(10*exp(0.012*(blown - heat)) + soak - M)/70", nominal = 10 }
inputs = { fuel = { nominal = 50, range = [0, 100] }, air = { nominal = 50, range = [0, 100] } }
disturbances.wet = { nominal = 0, range = [-8, 8] }
outputs = { T = { value = "T", range = [50, 150] }, M = { value = "M", range = [0, 20] } }
"""
CONTROLLER = """
sample_time = "2 s"
measurements.T = { node = "s=T", noise = 0.1, delay = "6 s" }
measurements.M = { node = "s=M", noise = 0.02, delay = "24 s" }
valves = { fuel = { node = "s=f", lag = "4 s" }, air = { node = "s=a", lag = "4 s" } }
laws.mpc.type = "mpc"
laws.main.type = "loops"
laws.main.loops.T = { valve = "fuel", type = "pid", gain = 1.2, integral_time = "50 s" }
laws.main.loops.M = { valve = "air", type = "pid", gain = 9, integral_time = "75 s" }
"""
PLANT = """
scan_time = "2 s"
duration = "1400 s"
plc.handshake = false
sensors = { T = { noise = 0.1, delay = "6 s" }, M = { noise = 0.02, delay = "24 s" } }
valves = { fuel.lag = "4 s", air.lag = "4 s" }
"""


def dryer(folder, law, *events):
    return run_trial(*write_files(folder, MODEL, CONTROLLER, f"{PLANT}events = [{', '.join(events)}]"), law)


@pytest.mark.parametrize("law", mostly_slow(["main", "mpc"], 0))
def test_the_valve_that_fought_a_reversed_one_goes_back_too(tmp_path, law):
    trial = dryer(tmp_path, law, '{ at = "0 s", set.sign = -1 }', '{ at = "200 s", set.wet = 0.6 }')
    assert "valve air moves" in trial.notes[0][1]
    assert [it[-1] for it in trial.valves.values()] == pytest.approx([50, 50], abs=1)


def test_a_load_that_spends_one_valve_while_the_other_moves_blames_no_sensor(tmp_path):
    trial = dryer(tmp_path, "main", '{ at = "200 s", set.wet = 7 }')
    assert trial.valves["air"][-1] == 0 and not trial.notes


def test_a_load_that_grows_exponentially_is_not_laid_to_the_law(tmp_path):
    sizes = zip(itertools.count(200, 50), (0.1 * math.exp(number / 2) for number in range(7)))
    trial = dryer(tmp_path, "main", *(f'{{ at = "{at} s", over = "50 s", set.wet = {size} }}' for at, size in sizes))
    assert not trial.notes and trial.outputs["M"][-1] == pytest.approx(10, abs=0.1)


def test_mpc_reaches_its_setpoints_though_a_state_is_nominally_zero(tmp_path):
    trial = dryer(tmp_path, "mpc", '{ at = "200 s", setpoint.T = 105 }')
    assert [it[-1] for it in trial.outputs.values()] == pytest.approx([105, 10], rel=0.005)
