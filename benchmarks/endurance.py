"""A million cycles of the unit alone, then of the whole service. `BENCH_CYCLES` sets another number."""

import os

import numpy as np
import psutil

from benchmarks import long_service
from controller.laws.mpc.law import Mpc
from tests.support import cfstr, in_auto

CYCLES = int(os.environ.get("BENCH_CYCLES", 1_000_000))
WARM, BLIND = CYCLES // 100, range(CYCLES // 2, CYCLES * 536 // 1000)  # of a million, an hour is blind
PLANT = [
    'scan_time="100 ms"',
    "events=[]",
    'variations.activity={ size = 0.03, every = "300 s" }',
    'sensors.C.delay_range=["1 s", "4 s"]',
]


def unit_alone() -> None:
    """With noise, loads and a spell without measurements: memory, and the filter's health."""
    rig = in_auto(*cfstr(["auto_resume=true"], PLANT))
    law, process = rig.unit.laws["mpc"], psutil.Process()
    assert isinstance(law, Mpc)
    least, lopsided, in_bounds, early = 1.0, 0.0, True, 0
    for cycle in range(CYCLES):
        if cycle in (BLIND.start, BLIND.stop):
            for name in "CT":
                rig.plant.change("sensors", name, "fault", "bad" if cycle == BLIND.start else "none")
        rig.sample()
        rig.unit.snapshot()
        if cycle % 100 == 0:
            covariance, model = law.estimate.filter.covariance, law.estimate.model
            sizes, unknowns = np.sqrt(covariance.diagonal()), law.estimate.filter.vector[model.unknowns]
            least = min(least, np.linalg.eigvalsh(covariance / np.outer(sizes, sizes))[0])
            lopsided = max(lopsided, np.abs(covariance - covariance.T).max())
            in_bounds &= bool(((model.low <= unknowns) & (unknowns <= model.high)).all())
        if cycle == WARM:
            early = process.memory_info().rss
    print(f"The unit's memory from cycle {WARM:,} to {CYCLES:,}: {(process.memory_info().rss - early) / 1e6:+.2f} MB")
    print(f"Covariance: least eigenvalue (scaled) {least:.2g}, largest asymmetry {lopsided:g}; in bounds: {in_bounds}")
    print(f"It ends in {rig.unit.actual.name} under {rig.unit.law}, with C at {rig.plant.outputs[0]:.5f}\n")


def main() -> None:
    unit_alone()
    long_service.measure(CYCLES, PLANT)
