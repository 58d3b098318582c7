"""The loop under a valve says that it cannot follow."""

import numpy as np
import pytest

from controller import Mode, load_design
from plant_sim import load_scenario, run_trial
from tests.diagnostics.test_diagnosis import said
from tests.support import CASES, mostly_slow
from tests.unit.pair import Site

TAGS = "valves.heat.cannot_raise=s=up", "valves.heat.cannot_lower=s=down"
LOOPS = 'loops = { L = { valve = "feed", response_time = "10 s"%s }, T = { valve = "heat", response_time = "10 s"%s } }'
LAWS = {
    "pi": (),
    "mpc": ('laws.main={ type = "mpc" }', "law=main"),
    "observer": (f'laws.main={{ type = "observer", {LOOPS % ("", "")} }}', "law=main"),
    "two_dof": (f'laws.main={{ type = "two_dof", {LOOPS % ((", rejection_gain = 1",) * 2)} }}', "law=main"),
}


def site_in_auto(*settings, plant=()):
    site = Site(*TAGS, "start_mode=auto", *settings, plant=plant)
    site.run(30)
    assert site.unit.actual == Mode.Auto
    return site


@pytest.mark.parametrize(("end", "side"), mostly_slow([("ceiling", 1), ("floor", -1)], 0))
@pytest.mark.parametrize("law", LAWS)
def test_no_law_winds_up_and_each_recovers(law, end, side):
    """The setpoint needs the valve at 50 ± 25, and it stops at 50 ± 10."""
    site = site_in_auto(*LAWS[law], "valves.heat.max_rate=1", plant=[f"valves.heat.{end}={50 + 10 * side}"])
    site.unit.set_setpoint("T", 50 + 20 * side)
    assert (side * (np.array(site.run(300))[:, 1] - 50)).max() <= 11
    status = site.unit.snapshot().status
    assert status.wound_up["heat"].startswith("cannot go up" if side > 0 else "cannot go down")
    site.plant.change("valves", "heat", end, side * 999.0)
    errors = [side * (site.plant.outputs[1] - 50) - 20 for _ in range(300) if site.run(1)]
    assert max(errors) < 1 and errors[-1] == pytest.approx(0, abs=0.05) and site.unit.actual == Mode.Auto


def test_mpc_works_with_the_other_valve_and_says_why():
    """T = 50 + 0.8·10 − 0.2·(feed − 50) reaches 60 with the feed at 40."""
    law = 'laws.main={ type = "mpc", priority = ["T"] }', "law=main", "valves.heat.max_rate=0.5"
    site = site_in_auto(*law, plant=["valves.heat.ceiling=60"])
    site.unit.set_setpoint("T", 60)
    assert site.run(400)[-1][0] == pytest.approx(40, abs=0.2)
    assert site.unit.snapshot().status.given_way == {"L": "given way to T, with valve heat unable to go up"}


@pytest.mark.parametrize("position", [(), ("valves.heat.position=s=p",)])
def test_a_kick_past_the_limit_is_taken_back_and_the_freed_valve_is_not_blamed(position):
    site = site_in_auto(*position, plant=["valves.heat.ceiling=52"])
    site.unit.set_setpoint("T", 70)
    commands = np.array(site.run(300))[:, 1]
    assert commands[0] > 90 and commands.min() > 49.9 and commands[-100:].max() < 58
    site.plant.change("valves", "heat", "ceiling", 100.0)
    site.run(300)
    assert site.unit.actual == Mode.Auto and site.plant.outputs[1] == pytest.approx(70, abs=0.1)


def test_an_operator_may_still_move_it_in_manual():
    site = site_in_auto(plant=["valves.heat.ceiling=45"])
    site.in_manual(heat=70)
    assert site.plc.applied[1] == 70


@pytest.mark.parametrize(("position", "command"), [((), 50), (("valves.heat.position=s=p",), 40)])
def test_only_a_position_tag_brings_the_command_back_to_the_loop(position, command):
    site = site_in_auto(*position)
    site.plant.change("valves", "heat", "ceiling", 40.0)
    assert site.run(200)[-1][1] == pytest.approx(command, abs=1.2) and site.unit.actual == Mode.Auto


@pytest.mark.slow
def test_the_heater_keeps_its_limits_while_its_fuel_loop_saturates():
    events = 'events=[{ at = "90 min", valves.fuel.ceiling = 4.4 }, { at = "270 min", valves.fuel.ceiling = 99 }]'
    design = load_design(CASES / "heater/controller.toml", ["valves.fuel.cannot_raise=s=up"])
    trial = run_trial(design, load_scenario(CASES / "heater/saturated.toml", [events]))
    assert trial.ended_in_auto and not trial.notes and said(trial, "fuel: cannot go up")
    assert trial.extremes["O2"][0] > 1.9 and trial.extremes["skin"][1] < 571
