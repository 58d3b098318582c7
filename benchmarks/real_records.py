"""`identify` on records of real plants, beside a least-squares ARX fit. docs/identify.md lists their sources.

RECORDS names a folder with NAME.csv files, whose first column is the time, and an index.toml that gives each one's
`inputs` and `outputs`. Both fits see the first two thirds of the rows, and are scored on the rest.
"""

import itertools
import os
import tomllib
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import signal

from benchmarks.identify import answer_of
from controller.identification.linear_fit import fit_linear
from controller.records import Record
from controller.support.commands import print_table


def _arx(inputs: np.ndarray, seen: np.ndarray, fitted: int) -> np.ndarray:
    """The simulation of the best of 24 orders and timings, by its error on the fitted rows."""
    inputs, seen = inputs - inputs[:, :fitted].mean(axis=1, keepdims=True), seen - seen[:fitted].mean()
    simulations = []
    for order, further, wait in itertools.product((1, 2, 4, 8), (0, 4, 12), (0, 1)):
        backs = range(wait, wait + order + further)
        past = [np.roll(seen, back) for back in range(1, order + 1)]
        moves = np.array([np.concatenate([[it[0]] * back, it[: len(it) - back]]) for it in inputs for back in backs])
        moves = np.vstack([moves, np.ones(len(seen))])
        factors = np.linalg.lstsq(np.vstack([past, moves]).T[order:fitted], seen[order:fitted])[0]
        below = np.append(1, -factors[:order])
        start = signal.lfiltic([1], below, [seen[0]] * order)
        simulations.append(signal.lfilter([1], below, factors[order:] @ moves, zi=start)[0])
    with np.errstate(all="ignore"):
        return min(simulations, key=lambda it: np.nan_to_num((it - seen)[:fitted].std(), nan=np.inf))


def compare(path: Path, inputs: list[str], outputs: list[str]) -> list[list[object]]:
    """The errors are without their means, which any law's integral action removes, and over the output's spread."""
    table = np.genfromtxt(path, delimiter=",", names=True, deletechars="")
    fitted, interval = 2 * len(table) // 3, float(np.median(np.diff(table[table.dtype.names[0]])))
    signals = ({name: table[name][:fitted] for name in names} for names in (inputs, outputs))
    fit, rows = fit_linear(Record(interval * np.arange(fitted), *signals, {}, [])), []
    for name in outputs:
        seen, paths = table[name], [it for it in fit.paths if it.output == name]
        ours = fit.drifts.get(name, 0.0) * interval * np.arange(len(seen))
        for it in paths:
            moves = table[it.input] - table[it.input][0]
            ours += answer_of(it, np.append(moves[1:], moves[-1]) if it.within_row else moves, interval)
        theirs = _arx(np.array([table[it] for it in inputs]), seen, fitted)
        errors = [float((seen - it)[fitted:].std() / seen[fitted:].std()) for it in (ours, theirs)]
        rows.append([path.stem, name, *errors, errors[0] / errors[1], len(paths) if fit.paths else fit.refusal[:60]])
    return rows


def main() -> None:
    if not (folder := os.environ.get("RECORDS")):
        print("Skipped: set RECORDS to a folder of records, as benchmarks/real_records.py describes")
        return
    index = tomllib.loads(Path(folder, "index.toml").read_text())
    jobs = (delayed(compare)(Path(folder, f"{name}.csv"), it["inputs"], it["outputs"]) for name, it in index.items())
    rows = list(itertools.chain(*Parallel(-1)(jobs)))
    print_table(["Record", "Output", "Ours", "ARX", "Ratio", "Paths"], rows, "Errors on the last third")
