"""How well each law controls the CFSTR: the gauntlet, other valves and events, and other delays.

The example's settings were chosen on seeds 1 to 3 and scenarios 100 to 111, so none of those is used here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from controller.support.commands import print_table
from plant_sim import load_scenario, run_trial
from plant_sim.sweep import varied
from plant_sim.sweep_variables import variables
from tests.support import CFSTR, cfstr

SEEDS, MORE_SEEDS, SCENARIOS = range(11, 16), range(16, 21), range(200, 212)
LAWS = "mpc", "mpc, untuned", "observer", "two_dof", "chen", "pid"
VARIANTS = {
    "mpc, untuned": ("mpc", ['laws.mpc={ type = "mpc" }']),
    "two_dof, unfiltered": ("two_dof", [f'laws.two_dof.loops.{name}.filter_time="0 s"' for name in "CT"]),
}
DELAYS = [f'delay="{seconds} s"' for seconds in (0.5, 1, 4, 6, 8)] + ['delay_range=["0.5 s", "8 s"]']
SCORES = "IAE of C", "IAE of T", "Travel"
COARSE = 'scan_time="100 ms"'


class Plant(NamedTuple):
    file: str
    changes: Sequence[str] = ()
    drawn: bool = False  # whether its seed draws the valves and the noise from the file's [sweep] table

    def changed(self, *changes: str) -> "Plant":
        return self._replace(changes=[*self.changes, *changes])


IDEAL, TYPICAL = Plant("plant.toml"), Plant("typical-valves.toml")
SLOW, DRAWN = TYPICAL.changed('valves.Q.lag="2 s"', 'valves.Qc.lag="4 s"'), TYPICAL._replace(drawn=True)


def score(contender: str, plant: Plant) -> tuple[float, ...]:
    """The two IAEs, the travel, the final error of C, and whether the supervisor or a fault stepped in."""
    law, settings = VARIANTS.get(contender, (contender, []))
    scenario = load_scenario(CFSTR / plant.file, plant.changes)
    if plant.drawn:
        scenario = varied(scenario, variables(scenario, scenario.settings.sweep).draw(scenario.settings.seed))
    scores = run_trial(cfstr(settings)[0], scenario, law).scores()
    c, t = scores["measurements"].values()
    travel = sum(valve["travel"] for valve in scores["valves"].values())
    return c["iae"], t["iae"], travel, abs(c["final_error"]), bool(scores["notes"])


def scored(contender: str, plants: Sequence[Plant]) -> np.ndarray:
    return np.array(Parallel(-1)(delayed(score)(contender, plant) for plant in plants))


def seeded(plant: Plant, seeds: Sequence[int]) -> list[Plant]:
    return [plant.changed(f"seed={seed}") for seed in seeds]


def shuffled_scenario(seed: int) -> list[str]:
    """The gauntlet's five kinds of event in another order, each with a random sign and 0.3 to 1.2 times its size."""
    random = np.random.default_rng(seed)
    size = random.choice([-1, 1], 5) * random.uniform(0.3, 1.2, 5)
    kinds = [
        f"setpoint.C = {0.1531 + 0.0153 * size[0]}",
        f"setpoint.T = {460.91 + 2 * size[1]}",
        f"set.Ci = {6.5 + 0.195 * size[2]}",
        f"set.Ti = {350 + 5 * size[3]}",
        f'over = "{random.uniform(60, 180)} s", set.activity = {1 + 0.1 * size[4]}',
    ]
    events = [f'{{ at = "{20 + 110 * place} s", {kinds[kind]} }}' for place, kind in enumerate(random.permutation(5))]
    return [f"seed={seed}", f"events=[{', '.join(events)}]"]


def gauntlet() -> None:
    for kind, plant in (("ideal", IDEAL), ("typical", TYPICAL), ("slow", SLOW)):
        trials = {law: scored(law, seeded(plant, SEEDS)) for law in (LAWS if plant is IDEAL else (*LAWS, "calm"))}
        rows = [[law, *runs[:, :3].mean(axis=0), int(runs[:, 4].sum())] for law, runs in trials.items()]
        print_table(["Law", *SCORES, "Stopped"], rows, f"The gauntlet on {kind} valves, mean of five seeds")
    rows = [[law, int(scored(law, seeded(IDEAL.changed(COARSE), MORE_SEEDS))[:, 4].sum())] for law in LAWS]
    print_table(["Law", "Stopped"], rows, "Five more seeds on ideal valves")


def other_events(kind: str, plant: Plant, rivals: Sequence[str]) -> None:
    plants = [plant.changed(COARSE, *shuffled_scenario(seed)) for seed in SCENARIOS]
    ours, rows = scored("mpc", plants), []
    for rival in rivals:
        theirs = scored(rival, plants)
        ratios, stops = ours[:, :3] / theirs[:, :3], [int(runs[:, 4].sum()) for runs in (ours, theirs)]
        rows += [[rival, "median", *np.median(ratios, axis=0), *stops], [rival, "worst", *ratios.max(axis=0), *stops]]
    headings = ["mpc over", "", *SCORES, "mpc stopped", "The other stopped"]
    print_table(headings, rows, f"Twelve shuffled scenarios on {kind} valves")


def other_delays() -> None:
    trials = {it: scored("mpc", seeded(IDEAL.changed(COARSE, f"sensors.C.{it}"), SEEDS[:3])) for it in DELAYS}
    rows = [[delay, *runs.max(axis=0)] for delay, runs in trials.items()]
    print_table(["C's true", *SCORES, "Final error of C", "Stopped"], rows, "mpc, worst of three seeds")


def main() -> None:
    gauntlet()
    other_events("drawn", DRAWN, ["two_dof", "two_dof, unfiltered"])
    other_events("ideal", IDEAL, ["pid"])
    other_delays()
