"""How likely each gain and dead time of one path is, on a stretch of the trail. docs/diagnosis.md has the method.

    y = g·e(t − δ) + Σₖ (1 + βₖ)·eₖ + load + noise

e is the valve's effect on the model, and eₖ are the other sources'. The load is a random walk through two lags, of
unknown size. Whitening by its covariance makes this a prediction-error method, which a closed loop does not bias as it
does plain least squares. The βₖ are integrated out, and the best load is taken.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from controller.diagnostics.window import Window

BLOCKS = 32  # in a stretch; each is the mean of `scale` rows
_BACKWARDS = -4, -2.8, -2, -1.4, -1, -0.7, -0.5, -0.35
GAINS = np.array([*_BACKWARDS, 0, 0.2, 0.35, 0.42, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.4, 1.7, 2, 2.4, 2.8, 4])
# The candidates for δ: factors on the model's, then one as late as the watch waits, then valves that lag untold.
DELAYS = np.array([0.5, 0.65, 0.8, 0.9, 1, 1.12, 1.3, 1.55, 2])
_UNTOLD_LAGS = 1, 3, 10, 30  # rows
CANDIDATES = len(DELAYS) + 1 + len(_UNTOLD_LAGS)
_LEEWAY = 0.8  # rows of dead time that the factors also act on, since a row cannot resolve less

_NEVER = math.inf  # a lag that never ends is an integrator
_LOAD_LAGS = (0, 0), (1.5, 0), (5, 0), (_NEVER, 0), (1.5, 1.5), (5, 5), (_NEVER, 1.5), (_NEVER, _NEVER)  # in blocks
_LOAD_SIZES = 0.01, 0.06, 0.3, 1.5, 8, 40  # of a step's first three blocks, in noises
_SURGE_TIMES = np.geomspace(1, BLOCKS, 16)  # blocks in which a load that feeds itself grows e-fold
STEPS, STEPS_AND_SURGES = BLOCKS - 1, BLOCKS - 1 + len(_SURGE_TIMES)
_OTHERS_OFF = 0.5  # the standard deviation of another path's gain, and of its dead time, as shares
_SHIFTS = np.array([0, -1, -0.6, -0.3, 0.3, 0.6, 1])  # of that dead time's error: a sharp answer needs those between
_SHAPE_ERROR = 0.01  # of the largest signal: no model is better than that


def _lagged(series: np.ndarray, lag: float) -> np.ndarray:
    """Through a first-order lag, from rest at 0, and without its scale."""
    return np.convolve(series, np.exp(-np.arange(len(series)) / lag))[: len(series)] if lag else series


class LoadModels(NamedTuple):
    whitening: np.ndarray  # each one's matrix, one under the other
    log_scales: np.ndarray  # by model and block
    upsets: np.ndarray  # by model, block and kind: a step of the load at each moment, then each surge; whitened


@cache
def load_models() -> LoadModels:
    ages, roots, steps = np.subtract.outer(np.arange(BLOCKS, 2 * BLOCKS), np.arange(2 * BLOCKS)), [], []
    surges = np.exp(np.arange(-BLOCKS, 0)[:, None] / _SURGE_TIMES)
    for first, second in _LOAD_LAGS:
        step = _lagged(_lagged(np.ones(2 * BLOCKS), first), second)
        walk = np.where(ages < 0, 0.0, step[ages] / step[2])
        roots += [np.linalg.cholesky(np.eye(BLOCKS) + 1e8 + size**2 * walk @ walk.T) for size in _LOAD_SIZES]
        steps += [np.hstack([walk[:, BLOCKS + 1 :], surges])] * len(_LOAD_SIZES)
    whitening = np.linalg.inv(roots)
    return LoadModels(whitening.reshape(-1, BLOCKS), np.log(np.einsum("mii->mi", np.array(roots))), whitening @ steps)


def _blocks(effect: np.ndarray, delays: np.ndarray, scale: int) -> np.ndarray:
    """By block and delay."""
    rows = np.arange(len(effect))
    late = np.interp(np.arange(len(effect) - BLOCKS * scale, len(effect))[:, None] - delays, rows, effect)
    return np.asarray(late.reshape(BLOCKS, scale, -1).mean(axis=1))


def whitened(
    window: Window, output: int, valve: int, scale: int, noise: float, patience: float, jointly: bool = False
) -> np.ndarray | None:
    """By load model, block and series: y, then e for each δ, then the other sources. None if a reading is missing.

    `noise` is a row's, as a share of the range, and `patience` the rows by which an answer may be late. `jointly`, e
    stands for all the valves: it takes over their net effects, and is scaled to undo the whole change of y.
    """
    measured = window.in_blocks(window.measured(BLOCKS * scale)[:, output], BLOCKS, scale)
    if np.isnan(measured).any():
        return None
    delays, noise = window.delays[output], noise / math.sqrt(scale)
    effects = window.undelayed(output, BLOCKS * scale + math.ceil(2 * delays.max() + patience))
    effect, delay = effects[:, valve] - effects[0, valve], delays[valve]
    own = np.hstack(
        [
            _blocks(effect, np.append(delay + (DELAYS - 1) * (delay + _LEEWAY), delay + patience), scale),
            *(_blocks(_lagged(effect, lag) * -math.expm1(-1 / lag), delays[[valve]], scale) for lag in _UNTOLD_LAGS),
        ]
    )
    course = own[:, DELAYS.searchsorted(1)]
    others, offs, change = [], _OTHERS_OFF * _SHIFTS, measured[-1] - measured[0]
    for source in (it for it in range(len(delays)) if it != valve):
        due, *shifted = _blocks(effects[:, source], delays[source] + offs * (delays[source] + _LEEWAY), scale).T
        is_seen, shifts = np.ptp(due) > 2 * noise, [it - due for it in shifted]
        if jointly and source < window.valve_count:
            due = due - course * (due[-1] - due[0]) / (course[-1] - course[0])
        measured = measured - due
        others += [_OTHERS_OFF * due, *shifts] * int(is_seen)
    series = np.column_stack([measured, own * change / (course[0] - course[-1]) if jointly else own, *others])
    noise = math.hypot(noise, _SHAPE_ERROR * np.ptp(series, axis=0).max(), 1e-6)
    return np.asarray(load_models().whitening @ ((series - series[0]) / noise)).reshape(-1, *series.shape)


def costs_of(white: np.ndarray, blocks: int = BLOCKS, upsets: int = 0) -> np.ndarray:
    """Negative log-likelihoods of the first so many blocks, by load model, δ and gain.

    The load also has the likeliest of the first so many `upsets`, at any size: a generalised likelihood ratio.
    """
    costs = load_models().log_scales[:, :blocks].sum(axis=1)
    ours, theirs = white[:, :blocks, : 1 + CANDIDATES], white[:, :blocks, 1 + CANDIDATES :]
    ours = np.concatenate([ours, load_models().upsets[:, :blocks, :upsets]], axis=2)
    gram = ours.mT @ ours
    if theirs.size:
        root = np.linalg.cholesky(theirs.mT @ theirs + np.eye(theirs.shape[2]))
        shared = np.linalg.solve(root, theirs.mT @ ours)
        gram, costs = gram - shared.mT @ shared, costs + np.log(np.einsum("mii->mi", root)).sum(axis=1)
    squares, own, steps = np.einsum("mii->mi", gram), slice(1, 1 + CANDIDATES), slice(1 + CANDIDATES, None)
    residues = squares[:, :1, None] + GAINS * (GAINS * squares[:, own, None] - 2 * gram[:, 0, own, None])
    if upsets:
        along = gram[:, : 1 + CANDIDATES, steps] / np.sqrt(squares[:, None, steps])
        residues -= np.stack([((along[:, :1] - it * along[:, own]) ** 2).max(axis=2) for it in GAINS], axis=2)
    variances = np.maximum(residues / blocks, 1.0)  # the noise may be larger than it is thought, but not smaller
    return np.asarray(costs[:, None, None] + (blocks * np.log(variances) + residues / variances) / 2)
