"""Prices, the cost and its shadow prices. Expected values are those of a linear program, solved by hand."""

import pytest

from controller import Mode, load_design
from controller.support.errors import BadInput
from controller.unit.messages import Refused
from plant_sim import load_scenario, run_trial
from tests.service.desk import Desk, at_once_on_disk  # noqa: F401
from tests.support import CASES, in_auto, run_for, write_files
from tests.unit.pair import design

MODEL = """
inputs.gas = { nominal = 20, range = [0, 30] }
inputs.oil = { nominal = 20, range = [0, 100] }
outputs.y = { nominal = 50, range = [0, 100] }
paths = [
  { input = "gas", output = "y", gain = 2, time_constants = ["5 s"] },
  { input = "oil", output = "y", gain = 1, time_constants = ["5 s"] },
]
"""
CONTROLLER = """
sample_time = "1 s"
measurements.y.node = "s=y"
valves = { gas.node = "s=g", oil = { node = "s=o", limits = [10, 100] } }
laws.main = { type = "mpc", minimise = "p*gas + 3*oil" }
"""
COST = 'laws.mpc={ type = "mpc", minimise = "p*heat" }'


@pytest.mark.parametrize("price", ["4", '{ node = "s=p", value = 4 }'])
def test_the_cheaper_fuel_does_the_work_and_each_limit_has_its_worth(tmp_path, price):
    """2·gas + oil = 60. A unit of oil stands for half a unit of gas."""
    plant = 'scan_time = "1 s"\nevents = [{ at = "200 s", prices.p = 12 }]'
    rig = in_auto(*write_files(tmp_path, MODEL, f"{CONTROLLER}prices.p = {price}", plant))
    for valves, cost, worths in ((25, 10), 130, {"oil": 4 / 2 - 3}), ((0, 60), 180, {"gas": 2 * 3 - 12}):
        assert run_for(rig, 195)[-1] == pytest.approx(valves, abs=0.05)
        now = rig.unit.snapshot()
        assert now.cost == pytest.approx(cost, abs=0.3) and now.worths == pytest.approx(worths, rel=1e-3)


def test_the_cost_waits_for_its_tag_and_keeps_the_last_good_price(tmp_path):
    events = 'events = [{ at = "50 s", prices.p = 4 }, { at = "60 s", prices.p = 400 }]'
    controller = f'{CONTROLLER}prices.p = {{ node = "s=p", valid_range = [1, 20] }}'
    rig = in_auto(*write_files(tmp_path, MODEL, controller, f'scan_time = "1 s"\n{events}'))
    assert run_for(rig, 45)[-1] == pytest.approx([20, 20], abs=1e-3) and rig.unit.snapshot().cost is None
    assert run_for(rig, 200)[-1] == pytest.approx([25, 10], abs=0.05) and rig.unit.actual == Mode.Auto
    assert "from 1 to 20" in rig.unit.snapshot().status.bad_signals["Prices.p"]
    with pytest.raises(Refused, match="a tag in the PLC"):
        rig.unit.prices.change("p", 5)


@pytest.mark.usefixtures("at_once_on_disk")
def test_an_engineers_price_lasts_until_the_file_has_another(tmp_path):
    desk = Desk(tmp_path)
    desk.start(COST, "prices.p=4")
    desk.say("price", "p", 9.0)
    assert [desk.start(COST, f"prices.p={it}").prices.values for it in (4, 5)] == [[9], [5]]
    desk.stop()


def test_a_price_may_not_have_a_signals_name():
    with pytest.raises(BadInput, match=r"prices\.heat: .*heat_price"):
        design("prices.heat=1")


@pytest.mark.slow
def test_the_heater_follows_the_price_of_its_fuel_within_its_limits():
    """A tonne of feed earns 10 and burns 0.02 of fuel, so it pays at 300 and not at 900."""
    law = "prices.gas=300", "laws.mpc.maximise=10*feed - gas*fuel - 0.5*air"
    events = 'events=[{ at = "1 min", prices.gas = 900 }, { at = "3 h", prices.gas = 300 }]'
    design = load_design(CASES / "heater/controller.toml", law)
    trial = run_trial(design, load_scenario(CASES / "heater/saturated.toml", [events]))
    assert trial.valves["feed"][[355, -1]] == pytest.approx([140, 233], abs=1.5) and trial.ended_in_auto
    assert trial.extremes["O2"][0] > 1.9 and trial.extremes["skin"][1] < 571
