"""Bounds lie a little above each law's score. The PID's figures are those that an independent prototype gave."""

import csv

import pytest

from plant_sim import load_scenario, run_trial
from tests.support import CFSTR, cfstr, invoke, invoke_json, mostly_slow

FILES = CFSTR / "controller.toml", CFSTR / "plant.toml"
UNTUNED = ['laws.mpc={ type = "mpc" }']


def figures(scores):
    """The IAE of C, the IAE of T and the travel of a law that was not stopped."""
    assert not scores["diverged"] and not scores["notes"]
    c, t = (scores["measurements"][name]["iae"] for name in "CT")
    return c, t, sum(valve["travel"] for valve in scores["valves"].values())


def on_typical_valves(law, controller=()):
    return figures(run_trial(cfstr(controller)[0], load_scenario(CFSTR / "typical-valves.toml"), law).scores())


@pytest.fixture(scope="module")
def published():
    laws = invoke_json("plant-sim", "trial", *FILES, "--law", "two_dof", "--law", "chen", "--law", "pid")["laws"]
    return {name: figures(scores) for name, scores in laws.items()}


def test_each_published_law_meets_its_bound(published):
    assert published["two_dof"][0] <= 0.20 and published["two_dof"][1] <= 21
    assert published["chen"][0] <= 0.51 and published["chen"][1] <= 13.4
    assert published["pid"][:2] == pytest.approx([0.270, 14.9], rel=0.1)


def test_two_dof_and_chen_are_quiet(published):
    """Without their filters they travel 3,490 and 2,860."""
    assert published["two_dof"][2] <= 800 and published["chen"][2] <= 670


@pytest.mark.slow
@pytest.mark.parametrize(("law", "most"), [("two_dof", 24), ("chen", 48)])
def test_their_filters_leave_them_stable_on_typical_valves(law, most):
    assert on_typical_valves(law)[1] <= most


@pytest.mark.parametrize("law", mostly_slow(["mpc", "observer"], 0))
def test_the_laws_with_a_kalman_filter_do_far_better(law):
    c, t, travel = figures(run_trial(*cfstr(), law).scores())
    assert c <= 0.105 and t <= {"mpc": 8.3, "observer": 9.7}[law]
    assert travel <= {"mpc": 95, "observer": 130}[law]


def test_untuned_mpc_is_ahead_of_the_pid(published):
    c, t, travel = figures(run_trial(*cfstr(UNTUNED), "mpc").scores())
    assert c < 0.8 * published["pid"][0] and t < published["pid"][1] and travel < 350


@pytest.mark.slow
def test_untuned_mpc_holds_on_typical_valves():
    assert on_typical_valves("mpc", UNTUNED)[1] < 33


DELAYS = 'delay="0.5 s"', 'delay="8 s"', 'delay_range=["0.5 s", "8 s"]'


@pytest.mark.parametrize(("law", "delay"), mostly_slow([(law, it) for law in ("mpc", "observer") for it in DELAYS], 1))
def test_they_bear_a_delay_that_is_not_the_designed_one(law, delay):
    trial = run_trial(*cfstr(plant=['scan_time="100 ms"', f"sensors.C.{delay}"]), law)
    assert not trial.notes and trial.scores()["measurements"]["C"]["iae"] <= 0.24
    assert trial.outputs["C"][-300:] == pytest.approx(0.16841, abs=1e-3)


@pytest.mark.slow
def test_chen_settles_at_four_times_the_design_delay():
    trial = run_trial(*cfstr(plant=['sensors.C.delay="8 s"']), "chen")
    assert not trial.notes
    assert trial.outputs["C"][-500:] == pytest.approx(0.16841, abs=5e-4)


def test_the_same_seed_gives_the_same_trial(tmp_path):
    def rows(seed):
        short = ("--set-plant", 'duration="30 s"', "--set-plant", f"seed={seed}")
        invoke("plant-sim", "trial", *FILES, "--law", "pid", "--csv", tmp_path / "out.csv", *short)
        return list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))

    first = rows(1)
    assert first == rows(1) != rows(2)
    assert (len(first), first[-1]["C.Setpoint"]) == (301, "0.16841")
