"""Bounds lie a little above each law's score, and at or under those that independent prototypes gave."""

import csv

import pytest

from plant_sim import run_trial
from tests.support import CFSTR, cfstr, invoke, invoke_json, mostly_slow

FILES = CFSTR / "controller.toml", CFSTR / "plant.toml"


def test_each_published_law_meets_its_bound():
    laws = invoke_json("plant-sim", "trial", *FILES, "--law", "two_dof", "--law", "chen", "--law", "pid")["laws"]
    iae = {name: [law["measurements"][output]["iae"] for output in "CT"] for name, law in laws.items()}
    assert not any(law["diverged"] or law["notes"] for law in laws.values())
    assert iae["two_dof"][0] <= 0.20 and iae["two_dof"][1] <= 21
    assert iae["chen"][0] <= 0.51 and iae["chen"][1] <= 12.6
    assert iae["pid"] == pytest.approx([0.270, 14.9], rel=0.1)


@pytest.mark.parametrize("law", mostly_slow(["mpc", "observer"], 0))
def test_the_laws_with_a_filter_do_far_better(law):
    scores = run_trial(*cfstr(), law).scores()
    c, t = (it["iae"] for it in scores["measurements"].values())
    assert not scores["notes"] and c <= 0.105 and t <= 9.7
    assert sum(valve["travel"] for valve in scores["valves"].values()) <= {"mpc": 90, "observer": 130}[law]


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
