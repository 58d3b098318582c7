"""Harris's index: a loop's variance against the least that any feedback could leave."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_ORDER = 30  # past errors in the autoregression; with too few, the loop looks better than it is
_LEAST_ROWS = 10 * _ORDER  # samples in one regression: ten for each coefficient
_LEAST_DELAYS = 20  # in one regression, since forecast errors are independent only a delay apart


class MinimumVariance:
    """The index η = σ²_mv / mean(e²), which is 1 at best, pooled over stretches of the control error e.

    A move first shows `delay` samples later, so no feedback can cancel what could not be foreseen that long before.
    σ²_mv is therefore the variance of the residual ε in the autoregression

        e(t) = c + a₁·e(t − delay) + … + aₘ·e(t − delay − m + 1) + ε(t).

    Harris, "Assessment of control loop performance", Can. J. Chem. Eng. 67 (1989) 856–861.
    """

    def __init__(self, delay: int) -> None:
        self._delay = delay
        self.least_samples = delay + _ORDER + max(_LEAST_ROWS, _LEAST_DELAYS * delay)
        self._rows, self._seconds, self._total, self._squares, self._unforeseen = 0, 0.0, 0.0, 0.0, 0.0

    def add(self, errors: np.ndarray, period: float) -> None:
        """One unbroken stretch, with `period` seconds between its samples."""
        if len(errors) < self.least_samples:
            return
        past = sliding_window_view(errors[: -self._delay], _ORDER)
        now = errors[-(rows := len(past)) :]
        past, centred = past - past.mean(axis=0), now - now.mean()
        residuals = centred - past @ np.linalg.lstsq(past.T @ past, past.T @ centred, rcond=None)[0]
        self._rows += rows
        self._seconds += rows * period
        self._total += float(now.sum())
        self._squares += float(now @ now)
        self._unforeseen += float(residuals @ residuals) * rows / (rows - _ORDER - 1)

    def figures(self) -> dict[str, Any] | None:
        if not self._rows:
            return None
        least = min(self._unforeseen, self._squares)
        return {
            "seconds": self._seconds,
            "spread": math.sqrt(self._squares / self._rows),
            "offset": self._total / self._rows,
            "least_spread": math.sqrt(least / self._rows),
            "index": least / self._squares if self._squares else 1.0,
        }
