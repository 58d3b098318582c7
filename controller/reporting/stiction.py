"""The shape that a sticking valve gives to an oscillation."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from controller.reporting.oscillation import LEAST_CYCLES, zero_crossings

_LEAST_PERIOD = 16  # samples; fewer cannot show a corner
_SMOOTHING = 1 / 20  # of a period: it takes out noise, and leaves 96 % of the third harmonic
_PHASES = np.linspace(0, 1, 34)[1:-1]
_APEXES = np.linspace(0.1, 0.9, 33)[:, None]


class Shape(NamedTuple):
    """The mean square errors of two fits, as shares of the signal's mean square."""

    sine: float
    triangle: float

    @property
    def stiction_index(self) -> float:
        """0 for a sine, and 1 for a triangle."""
        return self.sine / (self.sine + self.triangle)


def _half_cycles(values: np.ndarray, period: float) -> np.ndarray:
    """One in each row, stretched to the same length."""
    values = uniform_filter1d(values - values.mean(), round(_SMOOTHING * period) | 1)
    crossings = zero_crossings(values, 0.1 * float(values.std()))
    starts, lengths = crossings[:-1], np.diff(crossings)
    usual = (lengths > period / 4) & (lengths < period)
    return np.asarray(np.interp(starts[usual, None] + lengths[usual, None] * _PHASES, np.arange(len(values)), values))


def _misfit(halves: np.ndarray, shapes: np.ndarray) -> float:
    """Each half takes the best of the shapes, at the best height."""
    explained = ((halves @ shapes.T) ** 2 / (shapes**2).sum(axis=1)).max(axis=1)
    return float(np.median(1 - explained / (halves**2).sum(axis=1)))


def fit_shape(values: np.ndarray, period: float) -> Shape | None:
    """Fits a sine and a triangle to each half cycle. The stiction index is MSE_sine / (MSE_sine + MSE_triangle).

    A sticking valve moves as a square wave, which the first integrator after it makes a triangle. So `values` are the
    controller's output, or the measurement if the plant integrates. He, Wang, Pottmann and Qin, "A curve fitting method
    for detecting valve stiction in oscillating control loops", Ind. Eng. Chem. Res. 46 (2007) 4549–4560.
    """
    if period < _LEAST_PERIOD or len(halves := _half_cycles(values, period)) < LEAST_CYCLES:
        return None
    triangles = np.minimum(_PHASES / _APEXES, (1 - _PHASES) / (1 - _APEXES))
    return Shape(_misfit(halves, np.sin(np.pi * _PHASES)[None]), _misfit(halves, triangles))
