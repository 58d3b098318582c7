"""The Kalman filter once its gain has settled, as a frequency response."""

from collections.abc import Sequence

import numpy as np

from controller.estimation.kalman import unit_steps
from controller.linear.frequency import BACK, connected, resolvent

_DOUBLINGS = 20  # a million samples of the Riccati recursion
_TRACE = 1e-3  # of noise on the states, so that one that runs away is seen whatever the loads reach


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Not a number where there is none: that one filter of a grid is then passed over."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.array([_inverse(it) for it in matrices]) if matrices.ndim > 2 else np.full_like(matrices, np.nan)


class FilterBlock:
    """States, loads and sensors that have to do with no others. Readings are in units of their noise."""

    def __init__(
        self, places: np.ndarray, outputs: list[int], a: np.ndarray, c: np.ndarray, drifts: np.ndarray
    ) -> None:
        """`places` in the estimate have the loads last, one for each of the `drifts`."""
        self.places, self.outputs, self._drifts = places, outputs, drifts
        self._a, self._c = a[np.ix_(places, places)], c[outputs][:, places]
        self._loads, self._resolvent = slice(len(places) - len(drifts), None), resolvent(self._a)

    def _process_noise(self, times: Sequence[int]) -> np.ndarray:
        """As `KalmanFilter` makes it."""
        effects = {time: np.linalg.matrix_power(self._a, time)[:, self._loads].clip(-1e100, 1e100) for time in times}
        reach = np.abs(effects[max(times)])
        scales = self._drifts / (np.abs(self._c @ effects[max(times)]).max(axis=0) + 1e-300)
        steps = {time: unit_steps(self._c @ effect, scales) / time for time, effect in effects.items()}
        walks = np.array([steps[time][:, sensor] for sensor, time in enumerate(times)])
        noise = np.diag((_TRACE * (reach * scales).max(axis=1, initial=0.0) / max(times)) ** 2)
        noise[self._loads, self._loads] += walks.T @ walks
        return noise

    def gains(self, times: Sequence[Sequence[int]], variances: np.ndarray | float = 1.0) -> np.ndarray:
        """One for each row of the sensors' estimation times, or of the factors on their variances.

        The Riccati equation is solved by the doubling algorithm of Anderson (1978).
        """
        c, identity = self._c, np.eye(len(self._a))
        weights = 1 / (np.ones((len(times), len(c))) * variances)[:, None]
        informed = (c.T * weights) @ c
        a, covariance = self._a.T, np.array([self._process_noise(row) for row in times]) + 0 * informed
        for _ in range(_DOUBLINGS):
            left = _inverse(identity + informed @ covariance)
            carried = a @ left
            covariance = covariance + a.mT @ covariance @ left @ a
            informed, a = informed + carried @ informed @ a.mT, carried @ a
        shared = covariance @ c.T
        return shared @ _inverse(c @ shared + np.eye(len(c)) / weights)

    def responses(self, gains: np.ndarray) -> np.ndarray:
        """By frequency, gain, place and sensor: what a reading adds to the estimate for the time of that reading."""
        free = np.tensordot(self._resolvent, gains, (2, 1)).transpose(0, 2, 1, 3)
        difference = np.eye(len(self._c)) + BACK[:, None, None, None] * (self._c @ self._a @ free)
        return free / difference if len(self._c) == 1 else free @ _inverse(difference)

    def carry(self, samples: float) -> np.ndarray:
        """Takes a late reading's correction on to the present."""
        whole, part = divmod(samples, 1)
        onward = np.linalg.matrix_power(self._a, int(whole)).clip(-1e100, 1e100)
        return onward + part * (self._a @ onward - onward)


def filter_blocks(a: np.ndarray, c: np.ndarray, measured: list[int], drifts: Sequence[float]) -> list[FilterBlock]:
    """For x ← a·x and y = c·x, where x ends with the loads."""
    size, first_load, blocks = len(a), len(a) - len(drifts), []
    for group in connected(np.hstack([np.vstack([a, c[measured]]), np.zeros((size + len(measured), len(measured)))])):
        places, outputs = group[group < size], [measured[it] for it in group[group >= size] - size]
        if outputs and len(places):
            blocks.append(
                FilterBlock(places, outputs, a, c, np.take(drifts, places[places >= first_load] - first_load))
            )
    return blocks
