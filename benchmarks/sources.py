"""The comparisons that the sources make between their laws and others."""

import tempfile
import time
from pathlib import Path

import numpy as np

from controller import load_design, load_model
from controller.laws.base import Decision, Law, Structure
from controller.laws.loops.filter import Filter
from controller.linear.system import Rational
from controller.model.sample import Sample
from controller.model.stepping import SampledPlant
from controller.support.commands import print_table
from plant_sim import load_scenario, run_trial
from plant_sim.rig import Rig
from tests.support import CONFIG, ROOT, write_files

CHENS_LOOP = """
paths = [{ input = "u", output = "y", gain = 0.97658, time_constants = ["2.3557 s"] }]
inputs.u = { nominal = 0, range = [-500, 500] }
outputs.y = { nominal = 0, range = [-5, 5] }
"""
BLOCKS = {
    "Chen": 'type = "chen", loop_gain = 97.6, correction = 0.0976',
    "Chen, integrating": 'type = "chen", loop_gain = 97.6, correction = 0.0976, correction_time = "1 s"',
    "Smith": 'type = "smith", gain = 2.4, integral_time = "2.36 s"',
    "P": 'type = "pid", gain = 1.3',
}


def chen_against_smith(folder: Path) -> None:
    def iae(block: str, delay: float, event: str) -> float | None:
        controller = 'sample_time = "20 ms"\nsupervisor.enabled = false\nvalves.u.node = "i=1"\n'
        controller += 'measurements.y = { node = "i=2", delay = "2 s" }\nlaws.main.type = "loops"\n'
        controller += f'laws.main.loops.y = {{ valve = "u", {block} }}'
        plant = f'duration = "101 s"\nsensors.y.delay = "{delay} s"\nevents = [{{ at = "1 s", {event} }}]'
        trial = run_trial(*write_files(folder, CHENS_LOOP, controller, plant))
        unstable = trial.diverged or np.ptp(trial.outputs["y"][-1000:]) > 0.5
        return None if unstable else float(trial.scores()["measurements"]["y"]["iae"])

    for title, event in (("setpoint", "setpoint.y = 1"), ("load", "valves.u.bias = 1")):
        rows = [[delay, *(iae(block, delay, event) for block in BLOCKS.values())] for delay in (0.2, 1, 2, 3, 5, 8)]
        print_table(
            ["True delay (s)", *BLOCKS], rows, f"IAE over 100 s after a unit {title}; designed for 2 s; - unstable"
        )


class Wu(Law):
    """U = Kc·(r − y), out = U − KF·(y − G·U), around the steady state at F = 0.3 (Sukkarnkha, section 1.3)."""

    def __init__(self, plant: SampledPlant) -> None:
        self.structure = Structure(needs=frozenset())
        poles = tuple(np.roots([1, 5.11, 6.33]) / 3600)
        self._model = Filter(Rational(267.62 / 3600, (-875.53 / 267.62 / 3600,), poles), plant.sample_time)
        self._modelled = 0.0

    def step(self, sample: Sample) -> Decision:
        measured = sample.measurements[0] or 0.0
        move = 0.04 * (sample.setpoints[0] - measured)
        demand = 0.3 + move - 0.6 * (measured - 273.24 - self._modelled)
        self._modelled = self._model.free() + self._model.direct * move
        self._model.advance(move)
        return Decision([demand])

    def track(self, sample: Sample) -> Decision:
        self.restart()
        return Decision()

    def restart(self) -> None:
        self._model.reset()


def two_dof_against_wu() -> None:
    folder, rows = CONFIG / "heat-removal", []
    design = load_design(folder / "controller.toml", ["supervisor.enabled=false", "measurements.T.setpoint=273.24"])
    for name in ("two_dof", "imc", "Wu"):
        rig = Rig(design, load_scenario(folder / "plant.toml"), [name if name != "Wu" else "imc"])
        if name == "Wu":
            rig.unit.replace_law("imc", Wu(design.plant))
        rig.take_control()
        errors = []
        for _ in range(1440):
            rig.sample()
            errors.append(abs(rig.plant.outputs[0] - rig.unit.setpoints.values[0]))
        rows.append([name, *(float(part.sum()) / 120 for part in np.split(np.array(errors), [420, 780])), errors[-1]])
    headings = ["Law", "IAE, first step (K·h)", "then a load", "second step", "Final error (K)"]
    print_table(headings, rows, "heat-removal without dead time")


def two_dof_against_its_parts() -> None:
    folder, rows = CONFIG / "heat-removal", []
    variants = {"two_dof": ("two_dof", []), "K = 0": ("imc", []), "no predictor": ("two_dof", ['valves.F.delay="0 s"'])}
    for name, (law, settings) in variants.items():
        design = load_design(folder / "controller-delayed.toml", ["supervisor.enabled=false", *settings])
        trials = [
            run_trial(design, load_scenario(folder / f"{test}-delayed.toml"), law)
            for test in ("servo", "load", "variation")
        ]
        rows.append([name, *(trial.scores()["measurements"]["T"]["iae"] / 3600 for trial in trials)])
    print_table(["Law", "IAE, servo (K·h)", "load", "random k0"], rows, "heat-removal with 0.25 h of dead time")


def two_dof_against_hu() -> None:
    """The thesis gives no tuning for Hu's law, so it is shown with several."""
    folder, tests = ROOT / "examples/hu-rangaiah", [("plant", 393.78), ("plant", 373.8), ("load", None)]
    variants = {"two_dof": ("two_dof", [])}
    variants |= {f"Hu, {rate:g} K/s": ("hu", [f"laws.hu.max_rate={rate}"]) for rate in (0.01, 0.05, 0.25, 10)}
    variants["IMC, no predictor"] = "hu", ["laws.hu.max_rate=1e6", 'laws.hu.dead_time="0 s"']
    rows = []
    for name, (law, settings) in variants.items():
        common = "supervisor.enabled=false", "measurements.T.setpoint_range=[345, 400]"
        design, row = load_design(folder / "controller.toml", [*common, *settings]), []
        for file, setpoint in tests:
            events = [f'events=[{{ at = "0.5 min", setpoint.T = {setpoint} }}]'] if setpoint else []
            trial = run_trial(design, load_scenario(CONFIG / f"jacketed/{file}.toml", events), law)
            late_swing = float(np.ptp(trial.outputs["T"][-len(trial.times) // 8 :]))
            row += [trial.scores()["measurements"]["T"]["iae"] / 60, late_swing]
        rows.append([name, *row])
    headings = ["Law", "IAE, +10 K (K·min)", "last swing (K)", "−10 K", "last swing", "load", "last swing"]
    print_table(headings, rows, "jacketed with 0.1 min of dead time")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        chen_against_smith(Path(folder))
    two_dof_against_wu()
    two_dof_against_its_parts()
    two_dof_against_hu()
    began = time.perf_counter()
    load_model(CONFIG / "two-cstr/model.toml")
    loaded = time.perf_counter()
    load_design(CONFIG / "two-cstr/controller-delayed.toml").build_law("two_dof")
    print(f"Nine states compile in {loaded - began:.3f} s; with its law, {time.perf_counter() - loaded:.3f} s\n")
