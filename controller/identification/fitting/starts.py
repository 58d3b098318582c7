"""Whether a record drifts, and whether it begins at rest."""

import math

import numpy as np

from controller.identification.fitting.first_estimate import FirstEstimate
from controller.identification.fitting.regression import Output, Regression, Trial
from controller.identification.fitting.structure import Structure, choose, within_the_record


def begins_flat(output: Output) -> bool:
    """Whether no stretch shows a slope before its first move."""
    rows = output.rows
    moves = np.sort(np.concatenate([*(held.move_times for held in output.inputs.values()), [np.inf]]))
    before = rows.times <= moves[np.searchsorted(moves, rows.beginning)]
    for stretch in rows.stretch[rows.is_first]:
        chosen = before & (rows.stretch == stretch)
        ages, values = rows.age[chosen], output.values[chosen]
        if len(ages) < 4:
            return False
        slope, level = np.polyfit(ages, values, 1)
        rise = abs(slope) * np.ptp(ages)
        if rise > max(4 * (values - level - slope * ages).std(), 0.01 * output.spread):
            return False
    return True


def _simplest(output: Output, structure: Structure) -> Structure:
    """A drift and a moving start can each trade against a gain, so each must be shown."""
    regression = structure.regression(output)
    best = regression.refine(structure.shapes, 40, plain=True)
    for moving, drifting in (False, True), (True, False):
        simpler = Structure(best.shapes, structure.drifting and drifting, structure.moving and moving)
        rival = simpler.regression(output)
        trial = rival.refine(best.shapes, 25, plain=True)
        saved = _figures(regression, best) - _figures(rival, trial)
        if regression.evidence(trial, best) < saved + 4 * math.sqrt(max(saved, 1)):
            structure, regression, best = simpler, rival, trial
    return within_the_record(output, structure._replace(shapes=best.shapes))


def _figures(regression: Regression, trial: Trial) -> int:
    return len(regression.given) + sum(map(len, trial.factors.values()))


def careful_structure(output: Output, first: FirstEstimate) -> Structure:
    """A moving start can hide the very rows that rule out a wrong dead time, so a flat start gets a second search."""
    found = _simplest(output, choose(output, first, Structure({})))
    if not (found.moving and begins_flat(output)):
        return found
    noise = output.noise
    at_rest = choose(output, first, Structure({}, moving=False))
    trials = (it.solved(output) for it in (at_rest, found))
    if found.regression(output).evidence(*trials) < 0:
        return _simplest(output, at_rest)
    output.set_noise(noise)
    return found
