"""What no input explains: white noise, coloured noise and a load that wanders."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize

from controller.identification.fitting.algebra import orthonormal

_LONGEST_MEMORY = 300  # rows; anything slower passes for wandering


class Noise(NamedTuple):
    """Variances are in units of the white part's."""

    memory: float = 1.0  # rows in which the coloured part forgets
    coloured: float = 0.0
    wander: float = 0.0  # added with each row


class Whitener:
    """A filter after which that noise is white, so that least squares is the best fit and its intervals are true."""

    def __init__(self, noise: Noise, is_first: np.ndarray) -> None:
        # Two differences cancel the memory and the wandering, and leave a covariance of five diagonals.
        kept, follows = math.exp(-1 / noise.memory), 1.0 - is_first
        self._one_back, self._two_back = -(1 + kept) * follows, kept * follows * np.roll(follows, 1)
        fresh = noise.coloured * (1 - kept**2 * follows)
        carried = follows * np.roll(fresh, 1)
        own = 1 + 1e-13 + self._one_back**2 + self._two_back**2 + fresh + carried
        beside = self._one_back + self._two_back * np.roll(self._one_back, 1) - carried - kept * follows * noise.wander
        band = [own + noise.wander * (1 + kept**2 * follows), np.roll(beside, -1), np.roll(self._two_back, -2)]
        self._root = cholesky_banded(np.array(band), lower=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._root[0]).sum())

    def __call__(self, series: np.ndarray) -> np.ndarray:
        """Of one series, or of one in each row."""
        if not series.size:
            return series
        differences = series.copy()
        differences[..., 1:] += self._one_back[1:] * series[..., :-1]
        differences[..., 2:] += self._two_back[2:] * series[..., :-2]
        return dtbtrs(self._root, differences.T, uplo="L", overwrite_b=True)[0].T


def fit_noise(
    residuals: np.ndarray, fitted: np.ndarray, is_first: np.ndarray, least_variance: float, near: Noise | None = None
) -> Noise:
    """By restricted likelihood, which allows for the noise that the series in `fitted` have soaked up."""
    count, series = len(residuals), np.vstack([orthonormal(fitted), residuals])
    freedom = max(count - len(series) + 1, 1)

    def cost(logs: np.ndarray) -> float:
        whiten = Whitener(Noise(*np.exp(logs)), is_first)
        white = whiten(series)
        products = white @ white.T
        pivots = np.diag(np.linalg.cholesky(products + np.diag(1e-9 * np.diag(products) + 1e-300))) ** 2
        variance = max(pivots[-1] / freedom, least_variance)
        return freedom * math.log(variance) + pivots[-1] / variance + whiten.log_determinant + np.log(pivots[:-1]).sum()

    bounds = np.log([(0.5, min(max(count / 8, 1), _LONGEST_MEMORY)), (1e-4, 1e5), (0.1 / count**2, 1e4)])
    guesses = [near] if near else list(itertools.product((3, 25), (0.03, 1, 30), (1e-5, 1e-2)))
    start = min(np.clip(np.log(np.maximum(guesses, 1e-300)), *bounds.T), key=cost)
    steps = np.diag([1.0, 1.5, 3.0] * np.where(start < bounds.mean(axis=1), 1, -1))
    options = {"initial_simplex": [start, *(start + steps)], "fatol": 0.2, "xatol": 3, "maxfev": 70}
    return Noise(*np.exp(minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x).tolist())
