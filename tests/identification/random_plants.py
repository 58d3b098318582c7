"""Records of random plants, simulated by SciPy from their transfer functions."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from controller.identification.linear_fit import fit_linear
from controller.records import Record

_FINE = 4  # steps of the simulation in a row of the record
_BEFORE = 300  # rows that are simulated before the record begins


class Truth(NamedTuple):
    gain: float
    lags: list
    damping: float | None
    dead_time: float
    main: bool

    def respond(self, values):
        """To an input that is held for a second at each value."""
        below = np.poly1d([1.0])
        for lag in self.lags:
            below *= np.poly1d([lag**2, 2 * self.damping * lag, 1] if self.damping else [lag, 1])
        above, below, _ = signal.cont2discrete(([self.gain], below.coeffs), 1 / _FINE)
        late = np.concatenate([np.zeros(round(self.dead_time * _FINE)), np.repeat(values, _FINE)])
        return signal.lfilter(above[0], below, late)[: len(values) * _FINE : _FINE]


def random_path(random, main):
    """Six in ten have one lag, three have two, and one oscillates."""
    gain = (random.uniform(1, 2) if main else random.uniform(0.1, 0.5)) * random.choice([-1, 1])
    lag, kind, wait = random.uniform(4, 30), random.random(), random.integers(0, 15 * _FINE) / _FINE
    if kind < 0.9:
        return Truth(gain, [lag] if kind < 0.6 else [lag, lag * random.uniform(0.15, 0.8)], None, wait, main)
    return Truth(gain, [lag / 3], random.uniform(0.2, 0.6), wait, main)


def _moves(random, count, rows, together):
    """Steps of about 1 either way. Unless the plant is to begin at rest, all the inputs also move before the record."""
    inputs = np.zeros((count, _BEFORE + rows))
    for number, values in enumerate(inputs):
        if together:
            ends = np.cumsum(random.integers(15, 150, rows // 15))
            levels = np.resize([1, -1], len(ends)) * random.uniform(0.5, 1, len(ends)) * random.choice([-1, 1])
            values[_BEFORE:] = np.append(0, levels)[np.searchsorted(ends, np.arange(rows))]
        else:
            share = (rows - 30) // count
            for level, at in (1, 0), (-1, 0.33), (0, 0.66):
                values[_BEFORE + 30 + int((number + at) * share) :] = level * random.uniform(0.7, 1)
    if random.random() < 0.7:
        for values in inputs:
            values[: _BEFORE - random.integers(0, 40)] = random.uniform(-1.5, 1.5)
    return inputs


def _noise(random, rows):
    """White noise of 1 to 5 % of a step of 1, coloured noise of up to 8 %, a ramp, and a slow wave or a random walk."""
    kept, share = np.exp(-1 / random.uniform(2, 30)), np.arange(rows) / rows
    coloured = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(rows + 200))[200:]
    wave = 0.2 * np.sin(2 * np.pi * (share * random.uniform(0.3, 1.5) + random.random()))
    walk = 0.3 * np.cumsum(random.standard_normal(rows)) / np.sqrt(rows)
    slow = random.uniform(-0.5, 0.5) * share + random.random() * (wave, walk, 0)[random.integers(3)]
    return random.uniform(0.01, 0.05) * random.standard_normal(rows) + random.uniform(0, 0.08) * coloured + slow


def random_plant(random, count, outputs):
    """Each output has one main path for certain. Of the others, four in ten are main, four weak and two absent."""
    truth = {}
    for output in range(outputs):
        for source, draw in enumerate(random.random(count)):
            if source == output % count or draw < 0.8:
                truth[f"u{source + 1}", f"y{output + 1}"] = random_path(random, source == output % count or draw < 0.4)
    return truth


def record_of(truth, random, count, rows, together, noisy=True):
    moves = dict(zip((f"u{number + 1}" for number in range(count)), _moves(random, count, rows, together)))
    outputs = {name: 20 + _noise(random, rows) * noisy for name in dict.fromkeys(name for _, name in truth)}
    for (source, name), path in truth.items():
        outputs[name] += path.respond(moves[source])[_BEFORE:]
    inputs = {name: 50 + values[_BEFORE:] for name, values in moves.items()}
    return Record(np.arange(rows, dtype=float), inputs, outputs, dict.fromkeys([*inputs, *outputs], ""), [])


def random_record(seed, within_row=False):
    """One output and 1 to 8 inputs, a row a second; stepped in turn for an even seed, and together for an odd one.

    `within_row`, each row has the inputs of the interval that has just ended, and each main path is quick to begin.
    """
    random, count, together = np.random.default_rng(seed), 1 + seed // 2 % 8, bool(seed % 2)
    truth = random_plant(random, count, 1)
    if within_row:
        truth = {key: it._replace(dead_time=it.dead_time * (not it.main)) for key, it in truth.items()}
    record = record_of(truth, random, count, 600 + 80 * count if together else 30 + 360 * count, together)
    if within_row:
        record.outputs = {name: np.append(it[1:], np.nan) for name, it in record.outputs.items()}
    return record, truth


class Judged(NamedTuple):
    main_errors: list  # of each main path's gain, as a share of it
    good_errors: list  # likewise of each path that was called good
    verdicts: list  # of the main paths
    held: dict  # for each kind of figure, whether each interval holds the truth


def judge(seed, within_row=False):
    record, truth = random_record(seed, within_row)
    paths = {(it.input, it.output): it for it in fit_linear(record).paths}
    errors = dict.fromkeys([*truth, *paths], 1.0)
    held = {"gain": [], "lag": [], "dead time": []}
    for key in truth.keys() & paths.keys():
        path, true, doubt = paths[key], truth[key], paths[key].uncertainty
        errors[key] = 1.0 if path.integrating else abs(path.gain / true.gain - 1)
        held["gain"].append(abs(path.gain - true.gain) <= doubt["gain"])
        if (len(path.time_constants), bool(path.damping), path.lead) == (len(true.lags), bool(true.damping), 0):
            held["lag"].append(abs(path.time_constants[0] - true.lags[0]) <= doubt["time_constants"][0])
            held["dead time"].append(
                abs(path.dead_time + (within_row and not path.within_row) - true.dead_time) <= doubt["dead_time"]
            )
    main = [key for key, true in truth.items() if true.main]
    return Judged(
        [errors[key] for key in main],
        [errors[key] for key, path in paths.items() if path.verdict == "good"],
        [paths[key].verdict if key in paths else "left out" for key in main],
        held,
    )
