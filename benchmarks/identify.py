"""`identify` on 200 random plants, beside SIPPY, and how its cost grows with the rows."""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import signal

from controller.identification.fitting.paths import FittedPath
from controller.identification.linear_fit import fit_linear
from controller.records import Record
from controller.support.commands import print_table
from tests.identification.random_plants import judge, random_plant, random_record, record_of

_MEASURED = """
import atexit, resource, controller.cli
atexit.register(lambda: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
controller.cli.main()
"""
_FINE = 10  # steps in a row, to place a fitted dead time


def cost(rows: int) -> tuple[float, float]:
    """Seconds and peak megabytes of the whole command, on a file with dates, 8 inputs and 8 outputs."""
    random = np.random.default_rng(1)
    record = record_of(random_plant(random, 8, 8), random, 8, rows, together=True)
    signals = record.inputs | record.outputs
    stamps = np.datetime64("2026-01-05") + record.times.astype("timedelta64[s]")
    lines = (",".join(map(str, row)) for row in zip(stamps, *(it.round(4) for it in signals.values())))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data.csv").write_text(f"time,{','.join(signals)}\n" + "\n".join(lines))
        flags = "data.csv", "--inputs", ",".join(record.inputs), "--outputs", ",".join(record.outputs)
        began = time.perf_counter()
        command = [sys.executable, "-c", _MEASURED, "identify", *flags, "--report", "fit.html"]
        told = subprocess.check_output(command, cwd=folder, text=True)
    return time.perf_counter() - began, int(told.split()[-1]) / 1000


def answer_of(path: FittedPath, values: np.ndarray, interval: float = 1.0) -> np.ndarray:
    below = np.poly1d([1.0, 0.0] if path.integrating else [1.0])
    for lag in path.time_constants:
        below *= np.poly1d([lag**2, 2 * path.damping * lag, 1] if path.damping else [lag, 1])
    above = np.poly1d([path.gain * path.lead, path.gain]).coeffs
    late = np.concatenate([np.zeros(round(path.dead_time / interval * _FINE)), np.repeat(values, _FINE)])
    system = signal.lti(above, below.coeffs)
    times = np.arange(len(values) * _FINE) * interval / _FINE
    return signal.lsim(system, late[: len(times)], times, interp=False)[1][::_FINE]


def _sippys(record: Record, moves: np.ndarray) -> Iterator[np.ndarray]:
    """Its answers to `moves` by two subspace methods at three orders, and by a long ARX model."""
    from sippy_unipi import system_identification
    from sippy_unipi.functionsetSIM import SS_lsim_process_form

    seen, inputs = np.array(list(record.outputs.values())), np.array(list(record.inputs.values()))
    count = len(inputs)
    for method in "N4SID", "MOESP":
        for order in count + 1, 2 * count + 3, min(4 * count + 6, 29):
            found = system_identification(seen, inputs, method, "MeanVal", SS_f=30, SS_p=30, SS_fixed_order=order)
            yield SS_lsim_process_form(found.A, found.B, found.C, found.D, moves)[1][0]
    found = system_identification(seen, inputs, "ARX", "MeanVal", ARX_orders=[[10], [[20] * count], [[0] * count]])
    systems = (found.G[0, number] for number in range(count))
    yield sum(signal.dlsim((it.num[0][0], it.den[0][0], 1), row)[1][:, 0] for it, row in zip(systems, moves))


def beside_sippy(seed: int) -> tuple[float, float]:
    """Both fit one record. Their errors are on new steps of the same plant, as shares of its answer's spread."""
    record, truth = random_record(seed)
    levels = np.random.default_rng([seed, 1]).uniform(-1, 1, (len(record.inputs), 20))
    moves = dict(zip(record.inputs, np.repeat(levels, 50, axis=1)))
    true = sum(path.respond(moves[source]) for (source, _), path in truth.items())
    ours = sum(answer_of(path, moves[path.input]) for path in fit_linear(record).paths)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        theirs = np.nanmin([np.std(true - it) for it in _sippys(record, np.array(list(moves.values())))])
    return float(np.std(true - ours) / true.std()), float(theirs / true.std())


def main() -> None:
    plants = Parallel(-1)(delayed(judge)(seed, within_row=seed % 32 >= 16) for seed in range(2000, 2200))
    errors, good = (np.concatenate([getattr(it, key) for it in plants]) for key in ("main_errors", "good_errors"))
    print(f"200 plants: {np.mean(errors < 0.1):.1%} of {len(errors)} main gains are within 10 %")
    print(f"Their verdicts: {dict(Counter(verdict for it in plants for verdict in it.verdicts))}")
    print(f"The worst gain of the {len(good)} paths that were called good is {good.max():.1%} off")
    for figure in plants[0].held:
        held = np.concatenate([it.held[figure] for it in plants])
        print(f"The 95 % intervals hold {held.mean():.1%} of {len(held)} {figure}s")
    ours, theirs = np.array(Parallel(-1)(delayed(beside_sippy)(seed) for seed in range(32))).T
    print(
        f"\nMedian error on unseen steps, 32 plants: {np.median(ours):.1%}; SIPPY's best of 7: {np.median(theirs):.1%}"
    )
    print(f"Ours is lower on {(ours < theirs).sum()} of them\n")
    few, many = np.array(cost(10_000)), np.array(cost(100_000))
    print_table(["Rows", "Seconds", "MB"], [[10_000, *few], [100_000, *many], ["ratio", *(many / few)]])
