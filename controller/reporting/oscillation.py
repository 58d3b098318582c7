"""Whether a signal oscillates, and with what period. Periods are in samples."""

import math
from collections.abc import Iterator

import numpy as np

LEAST_CYCLES = 8  # twice those that are looked at in the autocorrelation
_CROSSINGS = 9  # four cycles
_LEAST_PERIOD = 4.0  # samples; of a shorter one the crossings cannot be timed
_LEAST_REPEAT = 0.3  # the autocorrelation one period on: about the share of the variance that repeats
_LEAST_PIECE = 500  # samples; in fewer, chance alone is too often regular
_BAND = 0.15  # of a frequency, either way: how far a cycle may wander and be the same one
_PROMINENCE = 10.0  # times the power beside the band; noise alone gives about 1.4


def _detrended(values: np.ndarray) -> np.ndarray:
    ramp = np.linspace(-1, 1, len(values))
    return np.asarray(values - values.mean() - ramp * (ramp @ values) / (ramp @ ramp))


def zero_crossings(values: np.ndarray, hysteresis: float) -> np.ndarray:
    """Where the values pass from one side of ±`hysteresis` to the other, interpolated."""
    clear = np.flatnonzero(np.abs(values) > hysteresis)
    turns = np.flatnonzero(np.diff(values[clear] > 0))
    before, after = clear[turns], clear[turns + 1]
    return np.asarray(before + (after - before) * values[before] / (values[before] - values[after]))


def regular_period(values: np.ndarray) -> float | None:
    """The period, if the autocorrelation crosses zero regularly: r = mean(T) / (3·std(T)) > 1.

    Each T is twice the time between two crossings. Thornhill, Huang and Zhang, "Detection of multiple oscillations in
    control loops", J. Process Control 13 (2003) 91–100. There is no bank of filters here, so only a cycle that holds
    much of the variance is found.
    """
    count, values = len(values), _detrended(values)
    padded = 1 << (2 * count - 1).bit_length()
    covariance = np.fft.irfft(np.abs(np.fft.rfft(values, padded)) ** 2)[: round(0.6 * count)]
    if covariance[0] <= 0:
        return None
    correlation = covariance / covariance[0]
    periods = 2 * np.diff(zero_crossings(correlation, 1 / math.sqrt(count))[:_CROSSINGS])
    if len(periods) < _CROSSINGS - 1:
        return None
    period = float(periods.mean())
    regular = period > 3 * periods.std(ddof=1) and correlation[round(period)] >= _LEAST_REPEAT
    return period if regular and _LEAST_PERIOD <= period <= count / LEAST_CYCLES else None


def oscillations(values: np.ndarray, start: int = 0) -> Iterator[tuple[slice, float]]:
    """The parts that oscillate, with their periods. Where the whole does not, its quarters are tried."""
    if period := regular_period(values):
        yield slice(start, start + len(values)), period
    elif len(values) >= 4 * _LEAST_PIECE:
        for quarter in np.array_split(values, 4):
            yield from oscillations(quarter, start)
            start += len(quarter)


def median_period(values: np.ndarray) -> float:
    """The pace of irregular swings: half the power is at shorter periods, of those that fit `LEAST_CYCLES` times."""
    power = np.cumsum(np.abs(np.fft.rfft(_detrended(values) * np.hanning(len(values)))[LEAST_CYCLES:]) ** 2)
    return len(values) / (LEAST_CYCLES + int(np.searchsorted(power, power[-1] / 2)))


class Line:
    """A signal's spectrum about one period, through a Hann window. `frequencies` are in cycles per sample."""

    def __init__(self, values: np.ndarray, period: float) -> None:
        window = np.hanning(len(values))
        spectrum = np.fft.rfft(_detrended(values) * window) * 2 / math.sqrt(len(values) * (window @ window))
        frequencies = np.fft.rfftfreq(len(values))
        ratio = frequencies * period
        within = np.abs(ratio - 1) <= _BAND
        self.frequencies, self.spectrum = frequencies[within], spectrum[within]
        self.amplitude = float(np.linalg.norm(self.spectrum))  # of a sine with the same power
        # Each side on its own, as the spectrum of a drifting signal slopes steeply.
        sides = (ratio > 0.5) & (ratio < 1 - _BAND), (ratio > 1 + _BAND) & (ratio < 1.9)
        beside = max(float(np.median(np.abs(spectrum[side]) ** 2)) for side in sides)
        rounding = 1e-9 * float(np.abs(values).max())
        self.stands_out = self.amplitude > max(math.sqrt(_PROMINENCE * beside * within.sum()), rounding)


def same_period(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_BAND)
