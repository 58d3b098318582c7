"""The reference trajectory: a setpoint step reaches the regulator through a lag, so that it does not slam a valve."""

import numpy as np

from controller.linear.frequency import BACK, StepError

_TIMES = np.r_[0.0, np.geomspace(0.5, 5000, 50)]  # in samples
_HARDEST_KICK = 30.0  # valve ranges for a range of the setpoint, or twice the move that must stay
_KICK_PRICE = 0.12  # twice the kick must cut the error by 8 %


def lagged(samples: np.ndarray | float) -> np.ndarray:
    """The lag's frequency response, with frequency last."""
    left = np.exp(-1 / np.maximum(samples, 1e-3))[..., None]
    return (1 - left) / (1 - left * BACK)


_SHAPES = lagged(_TIMES)


def shaping(moves: np.ndarray, following: np.ndarray, iae: StepError, haste: float) -> tuple[float, float]:
    """The lag in samples, and the logarithm of the error that it leaves.

    From the responses of the valves and the output to the setpoint, in shares of their ranges.
    """
    sizes = np.abs(moves).max(axis=1)
    kicks = np.log((sizes * np.abs(_SHAPES)).max(axis=1))
    errors = np.log(iae((1 - following * _SHAPES).T))
    too_hard = (kicks - np.log(haste * max(_HARDEST_KICK, 2 * sizes[0]))).clip(0)
    best = np.argmin(np.nan_to_num(errors + _KICK_PRICE / haste * kicks + 100 * too_hard, nan=np.inf))
    return float(_TIMES[best]), float(errors[best])


class Reference:
    """It is no part of the feedback: a load moves the target at once."""

    def __init__(self, times: np.ndarray, sample_time: float) -> None:
        self._left = np.exp(-sample_time / times.clip(1e-3 * sample_time))
        self._behind: np.ndarray | None = None

    def step(self, change: np.ndarray) -> None:
        """The target has moved by this much, because a setpoint has."""
        self._behind = change if self._behind is None else self._behind + change

    def start(self, distance: np.ndarray) -> None:
        """The outputs are this far from the target."""
        self._behind = distance

    def aims(self, target: np.ndarray, ticks: int) -> np.ndarray:
        if self._behind is None:
            return target
        behind = self._behind * self._left**ticks
        aims = target - behind
        self._behind = behind if (np.abs(behind) > 1e-9 * np.abs(aims) + 1e-30).any() else None
        return aims
