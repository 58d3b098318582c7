"""Bounds come from an independent prototype of each law on the same scenario."""

import csv

import pytest

from plant_sim import run_trial
from tests.support import CFSTR, cfstr, invoke, invoke_json

FILES = CFSTR / "controller.toml", CFSTR / "plant.toml"


def test_each_published_law_meets_its_bound():
    laws = invoke_json("plant-sim", "trial", *FILES, "--law", "two_dof", "--law", "chen", "--law", "pid")["laws"]
    iae = {name: [law["measurements"][output]["iae"] for output in "CT"] for name, law in laws.items()}
    assert not any(law["diverged"] or law["notes"] for law in laws.values())
    assert iae["two_dof"][0] <= 0.22 and iae["two_dof"][1] <= 22
    assert iae["chen"][0] <= 0.55 and iae["chen"][1] <= 14
    assert iae["pid"] == pytest.approx([0.270, 14.9], rel=0.1)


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
