"""Records of random 2×2 plants, made from the closed form of a lag's step response."""

import numpy as np

from controller.commissioning.linear_fit import fit_linear
from controller.commissioning.records import Record


def random_record(seed, rows=1200):
    """Uneven samples about a second apart, noise of 2 % of a step's effect, and each path's (gain, lag, dead time)."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.uniform(0.7, 1.3, rows))
    times -= times[0]
    inputs, outputs, truth = {}, {name: 5 + 0.02 * random.standard_normal(rows) for name in "yz"}, {}
    for source, own in zip("uv", "yz"):
        steps = np.zeros(rows)
        at = np.sort(random.choice(np.arange(20, rows - 100), 10, replace=False))
        steps[at] = np.diff([0, *random.uniform(-1, 1, 10)])
        inputs[source] = 3 + np.cumsum(steps)
        for name, output in outputs.items():
            size = random.uniform(1, 2) if name == own else random.uniform(0.1, 0.7)
            gain, lag, wait = truth[source, name] = (
                size * random.choice([-1, 1]),
                random.uniform(5, 60),
                random.uniform(0, 20),
            )
            output += sum(-gain * steps[row] * np.expm1(-np.maximum(times - times[row] - wait, 0) / lag) for row in at)
    return Record(times, inputs, outputs, dict.fromkeys("uvyz", ""), []), truth


def judge(seed):
    """The main paths' worst errors as shares of what is allowed, and for each figure whether its interval holds."""
    record, truth = random_record(seed)
    paths, gains, waits, held = {(it.input, it.output): it for it in fit_linear(record).paths}, [], [], []
    for key in (("u", "y"), ("v", "z")):
        gains.append(abs(paths[key].gain / truth[key][0] - 1) / 0.05)
        waits.append(abs(paths[key].dead_time - truth[key][2]) / max(1, truth[key][2] / 10))
    for key, path in paths.items():
        found = path.gain, path.time_constants[0], path.dead_time
        widths = path.uncertainty["gain"], path.uncertainty["time_constants"][0], path.uncertainty["dead_time"]
        held += [abs(ours - true) <= width for ours, true, width in zip(found, truth[key], widths)]
    return max(gains), max(waits), held
