"""Whether a sticking valve explains a record better than a sound one, by identifying a Hammerstein model.

    y = g·G·stick(u(t − δ)) + the other valves' effects + load

G is the file's model. The valve's friction, the gain g and the further delay δ are searched on a grid, and so are g and
δ for a sound valve. Each candidate is scored by the variance of its prediction error. Kolmogorov's formula gives that
as the geometric mean of the residual's spectrum, so the load needs no model: it may drift, swing or switch. For the
approach, see Bacci di Capaci, Scali and Pannocchia, "System identification applied to stiction quantification in
industrial control loops: a comparative study", J. Process Control 46 (2016) 11–23. Time is in samples.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.reporting.paths import Paths

_CYCLES = 4  # in a piece; each piece has its own first position of the valve, so that one missed slip does not last
_LEAST_PIECES, _MOST_PIECES = 2, 12
_LEAST_LENGTH, _MOST_LENGTH = 96, 1024  # of a piece; a longer one is thinned
_BINS = slice(2, 8 * _CYCLES + 1)  # from half the cycle's frequency to its eighth harmonic
_KEPT = 96  # samples of a piece, enough for those bins
_MOST_VALVES = 3  # that are searched, as each takes half a second
_STATIC = np.linspace(0.1, 1, 28)  # of the command's swing
_SLIDING = np.array([0, 0.2, 0.4, 0.7])  # of the static friction
_FIRST = np.linspace(-1, 1, 9)  # the valve's distance from its command, of the static friction
_GAINS = 2 ** np.linspace(-1, 1, 9)
# Feedback shrinks a slow load, so a valve that never moved would beat a sound one unless that may have little gain too.
_SOUND_GAINS = np.append(np.linspace(0, 0.4, 5), _GAINS)
_DELAYS = np.array([-0.3, -0.15, 0, 0.15, 0.3, 0.6, 1])  # of the model's


class Fit(NamedTuple):
    valve: int
    error_ratio: float  # the variance of the prediction error with a sticking valve, over that with sound ones
    pieces: int

    @property
    def sticks(self) -> bool:
        """Chance moves the ratio's logarithm by about 1 / √(pieces · bins), or 0.2 / √pieces: a fifth of this."""
        return self.error_ratio < math.exp(-1 / math.sqrt(self.pieces))


def positions(commands: np.ndarray, static: np.ndarray, sliding: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A valve stays until its command is `static` away, then slips to `sliding` short of it. Rows are samples."""
    position, path = first, []
    for command in commands:
        force = command - position
        position = np.where(np.abs(force) > static, command - np.copysign(sliding, force), position)
        path.append(position)
    return np.array(path)


def _spectrum(values: np.ndarray) -> np.ndarray:
    """Through a Hann window. The bins are the last axis."""
    count = values.shape[-1]
    return np.asarray(np.fft.rfft(values * np.hanning(count + 1)[:-1])[..., _BINS])


def _effect(valve: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The spectrum of the second difference that a valve's path gives to the measurement."""
    moves = np.fft.rfft(np.diff(valve, prepend=valve[..., :1]), 2 * valve.shape[-1])[..., : _KEPT + 1]
    return _spectrum(np.fft.irfft(moves * response)[..., :_KEPT])


class _Residual:
    """What the model leaves of a measurement's pieces, with sound valves. `effects` are by valve, piece and bin."""

    def __init__(self, pieces: np.ndarray, effects: np.ndarray, delay: float) -> None:
        length = pieces.shape[1]
        self.spectrum = _spectrum(np.diff(pieces, 2, prepend=pieces[:, [0, 0]])) - effects.sum(axis=0)
        self._turns = np.exp(-2j * np.pi * np.outer(_DELAYS * delay, np.arange(length)[_BINS] / length))

    def least_error(self, sound: np.ndarray, effects: np.ndarray, gains: np.ndarray) -> float:
        """With any of `effects` in the place of `sound`. They are by friction, first position, piece and bin."""
        seen, weights = self.spectrum + sound, 1 / (np.abs(self.spectrum) ** 2).mean(axis=0)
        sizes, overlaps = np.abs(effects) ** 2 @ weights, ((effects * seen.conj() * weights) @ self._turns.T).real
        frictions, pieces, logarithms = np.arange(len(effects))[:, None], np.arange(len(seen)), []
        for gain, (delay, turn) in product(gains, enumerate(self._turns)):
            first = (gain * sizes - 2 * overlaps[..., delay]).argmin(axis=1)
            residuals = seen - gain * turn * effects[frictions, first, pieces]
            logarithms.append(np.log((np.abs(residuals) ** 2).mean(axis=1)).mean(axis=1).min())
        return math.exp(min(logarithms))


def _sticking_paths(commands: np.ndarray) -> np.ndarray:
    """By friction, first position, piece and sample."""
    swing = np.median(np.ptp(commands, axis=1))
    static, share = (it.reshape(-1, 1, 1) for it in np.meshgrid(swing * _STATIC, _SLIDING))
    return np.moveaxis(positions(commands.T, static, static * share, commands[:, 0] + static * _FIRST[:, None]), 0, -1)


def fit_stiction(readings: np.ndarray, commands: np.ndarray, paths: Paths, output: int, period: float) -> Fit | None:
    """The best fit of any one valve, or None if the record cannot show one. `commands` has a row for each valve."""
    stride = int(_CYCLES * period // _MOST_LENGTH) + 1
    length = max(round(_CYCLES * period / stride), _LEAST_LENGTH)
    count = min(len(readings) // (length * stride), _MOST_PIECES)
    if count < _LEAST_PIECES:
        return None

    def cut(values: np.ndarray) -> np.ndarray:
        return np.asarray(values[-count * length * stride :].reshape(count, length, stride).mean(axis=2))

    # Two differences, of which this is one, keep an integrator's response within a piece.
    frequencies = np.maximum(np.arange(_KEPT + 1), 1e-3) / (2 * length)
    responses = np.array([paths.response(it / stride)[output] * (1 - np.exp(-2j * np.pi * it)) for it in frequencies]).T
    moves = [cut(it) for it in commands]
    effects = np.array([_effect(*it) for it in zip(moves, responses)])
    residual, sizes = (
        _Residual(cut(readings), effects, paths.delay(output) / stride),
        np.linalg.norm(effects, axis=(1, 2)),
    )
    if not sizes.any() or not residual.spectrum.all():
        return None
    # The valves' moves answer the load, so a wrong share of any of them, or of all, can pass for part of it.
    rival = min(residual.least_error(it, it[None, None], _SOUND_GAINS) for it in (*effects, effects.sum(axis=0)))
    fits = []
    for valve in sorted(np.flatnonzero(sizes).tolist(), key=lambda it: -sizes[it])[:_MOST_VALVES]:
        sticking = _effect(_sticking_paths(moves[valve]), responses[valve])
        fits.append(Fit(valve, residual.least_error(effects[valve], sticking, _GAINS) / rival, count))
    return min(fits, key=lambda it: it.error_ratio)
