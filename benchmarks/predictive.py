"""The predictive law, untuned: on single loops, and on the plants from the literature."""

import tempfile
from pathlib import Path

import numpy as np

from controller.support.commands import print_table
from plant_sim import run_trial
from tests.laws.mpc.single_loops import SHAPES, iae, random_shape, trial_of
from tests.laws.mpc.test_mpc_literature import CASES, NAMES, fractionator_case, summed, untuned


def single_loops() -> None:
    rows, drawn = [], [random_shape(np.random.default_rng(seed)) for seed in range(2000, 2040)]
    for name, shapes in ("Twelve shapes", SHAPES.values()), ("Forty at random", drawn):
        ratios = [iae(trial_of(shape)) / iae(trial_of(shape, "simc")) for shape in shapes]
        stops = sum(bool(trial_of(shape, gain=1.5, delay=delay).notes) for shape in shapes for delay in (0.5, 1.5))
        rows.append([name, np.median(ratios), max(ratios), stops])
    print_table(["Loops", "Median", "Worst", "Stops on a wrong model"], rows, "IAE, over that of the SIMC PID")


def main() -> None:
    single_loops()
    rows = []
    for name in NAMES:
        design, scenario = untuned(name)
        if "reference" in design.settings.laws:
            ours, theirs = (summed(run_trial(design, scenario, law), design) for law in ("mpc", "reference"))
            rows.append([name, *np.divide(ours, theirs)])
    print_table(["Plant", "IAE", "Travel"], rows, "Over those of a conventional tuning")
    rows = []
    for number, (errors, loads, textbook, least) in enumerate(CASES, 1):
        with tempfile.TemporaryDirectory() as folder:
            trial = fractionator_case(Path(folder), errors, loads)
        error = sum(it["iae"] for it in trial.scores()["measurements"].values())
        rows.append([number, error / textbook, trial.extremes["y7"][0], trial.valves["u3"][-1] - least])
    print_table(["Case", "IAE, over the textbook's", "Lowest y7", "u3, from the best"], rows, "The fractionator")
