"""How often the report names each cause, on records whose cause is known. The figures of docs/report.md.

python -m tests.reporting.causes_campaign loops FIRST_SEED COUNT
python -m tests.reporting.causes_campaign examples SEED
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from controller import load_design
from controller.model.stepping import SampledPlant
from controller.reporting.assessment import Assessment
from controller.reporting.batches import Batch
from controller.reporting.replay import horizon_samples
from plant_sim import load_scenario
from tests.reporting.loops import Process
from tests.support import CONFIG, in_auto, write_files

Trial = tuple[str, SampledPlant, dict[str, Any]]
EXAMPLES = {
    "four-tanks": ["mpc"],
    "shower": ["two_dof", "decoupled"],
    "fractionator": ["mpc"],
    "cfstr": ["mpc", "observer", "pid"],
    "jacketed": ["observer", "two_dof"],
    "van-de-vusse": ["two_dof", "imc"],
}


def _plant(process: Process) -> SampledPlant:
    with tempfile.TemporaryDirectory() as folder:
        return write_files(Path(folder), *process.files())[0].plant


def loops(seed: int, count: int = 8000) -> Iterator[Trial]:
    """A random PI loop under each cause. The model's gain and lag are up to 15 % off, and its dead time a sample."""
    random, integrates = np.random.default_rng(seed), seed % 3 == 0
    lag = float(np.exp(random.uniform(np.log(15 if integrates else 2), np.log(80))))
    real = Process(random.uniform(0.5, 2.5), lag, int(random.integers(2, 16)), integrates)
    gain_off, lag_off = random.uniform(0.85, 1.15, 2)
    model = Process(real.gain * gain_off, lag * lag_off, real.delay + int(random.integers(-1, 2)), integrates)
    near, wrong = _plant(model), _plant(replace(model, gain=model.gain / 3, delay=model.delay // 2))
    gain, reset = real.simc()
    ultimate, period = real.ultimate(reset)
    drift, noise = lfilter([1], [1, -0.99], random.normal(0, 0.03, count)), random.uniform(0.02, 0.15)
    sine = 4 * np.sin(2 * np.pi * np.arange(count) / (period * random.uniform(1, 5)))
    loose, tight, stick = gain * random.uniform(0.5, 1), ultimate * random.uniform(0.88, 1.1), random.uniform(2, 6)
    cases: dict[str, tuple[SampledPlant, float, np.ndarray, dict[str, Any]]] = {
        "stiction": (near, loose, drift + 1.3, {"stick": stick}),
        "stiction with deadband": (near, loose, drift + 1.3, {"stick": stick, "drag": stick / 3}),
        "stiction, then Manual": (near, loose, drift + 1.3, {"stick": stick, "manual": 2500}),
        "square load": (near, gain, drift + 4 * np.sign(sine), {}),
        "sine load": (near, gain, drift + sine, {}),
        "tight": (near, tight, 8 * drift, {}),
        "tight, wrong model, then Manual": (wrong, tight, 8 * drift, {"manual": 2500}),
        "coarse sensor": (near, gain, drift + 1.3, {"quantum": 1.0}),
        "drifting load": (near, gain / 3, 30 * drift, {}),
    }
    for name, (plant, its_gain, loads, options) in cases.items():
        yield name, plant, real.run(its_gain, reset, loads, seed, noise, **options)


def examples(seed: int, count: int = 6000) -> Iterator[Trial]:
    """The first valve of each is off by 1.1 % of its range. It is sound, sticks by 3 %, or has a load of ±1.1 %."""
    half = int(np.random.default_rng(seed).integers(50, 150))  # samples between the steps of a load
    for example, laws in EXAMPLES.items():
        for law in laws:
            design = load_design(CONFIG / example / "controller.toml", [f'law="{law}"'])
            model = design.model
            valve, span = model.input_names[0], model.input_spans[0]
            for case, share in (("sound", 0.0), ("stiction", 0.03), ("square load", 0.0)):
                faults = [f"valves.{valve}.stiction={share * span}", f"valves.{valve}.bias={0.011 * span}"]
                scenario = load_scenario(CONFIG / example / "plant.toml", ["events=[]", f"seed={seed}", *faults])
                rig, rows = in_auto(design, scenario, [law]), []
                for sample in range(count):
                    if case == "square load" and sample % half == 0:
                        rig.plant.change("valves", valve, "bias", 0.011 * span * (-1) ** (sample // half))
                    rig.sample()
                    it = rig.unit.snapshot()
                    setpoints = (it.setpoints[output] for output in model.controlled)
                    rows.append((*it.measurements, *setpoints, *it.valves, it.status.actual))
                names = [f"{name}.PV" for name in model.output_names]
                names += [f"{name}.Setpoint" for name in model.controlled_names]
                names += [*(f"{name}.Output" for name in model.input_names), "Mode.Actual"]
                yield f"{example} {law}, {case} in {valve}", design.plant, dict(zip(names, np.array(rows, float).T))


def assess(plant: SampledPlant, series: dict[str, Any]) -> dict[str, Any]:
    count = len(series["Mode.Actual"])
    rows = np.column_stack([np.broadcast_to(np.array(it, float), count) for it in series.values()])
    columns, ones = {name: column for column, name in enumerate(series)}, np.ones(count)
    assessment = Assessment(plant, horizon_samples(plant))
    batch = Batch(np.vstack([rows, rows[-1]]), columns, ones, ones > 0, ones)
    assessment.add(batch, dict.fromkeys(plant.model.output_names, ones < 0))
    return assessment.figures()


def _said(loop: dict[str, Any]) -> str:
    if stiction := loop["stiction"]:
        return f"stiction in {stiction['valve']}"
    return loop["oscillation"]["cause"] if loop["oscillation"] else "no cycle"


def main(kind: str, first: str, count: str = "1") -> None:
    tallies: dict[str, Counter[str]] = {}
    for seed in range(int(first), int(first) + int(count)):
        for name, plant, series in {"loops": loops, "examples": examples}[kind](seed):
            tallies.setdefault(name, Counter())[", ".join(map(_said, assess(plant, series).values()))] += 1
    for name, tally in tallies.items():
        sys.stdout.write(f"{name}: {dict(tally)}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
