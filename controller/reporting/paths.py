"""How the model's valves and loads reach its measurements, at the operating point. Time is in samples."""

import math

import numpy as np

from controller.linear.system import LinearSystem
from controller.model.stepping import SampledPlant


class Paths:
    def __init__(self, plant: SampledPlant, horizon: int) -> None:
        model, step = plant.model, plant.sample_time
        slopes = model.jacobians(plant.point.states, plant.point.values)
        a, b, c, d = (np.nan_to_num(it, posinf=0, neginf=0) for it in (slopes.a, slopes.b, slopes.c, slopes.d))
        self._system, self._valves = LinearSystem(a * step, b * step, c, d), len(plant.limits)
        outputs, valves = range(len(model.output_names)), range(self._valves)
        self._delays = np.array([[plant.path_delay(output, valve) for valve in valves] for output in outputs]) / step
        self._lags = np.array(plant.valve_lags) / step
        gains = np.abs(self._system.response((1 + 1j) / horizon))
        self.reaches = gains > 1e-12 * gains.max(axis=1, keepdims=True)  # by output, and by valve or load

    def delay(self, output: int) -> int:
        """Until a move of any valve can first show in a reading: the whole samples of dead time, and one more."""
        delays = self._delays[output][self.reaches[output, : self._valves]]
        return math.floor(min(delays, default=0.0) + 1e-6) + 1

    def response(self, frequency: float) -> np.ndarray:
        """From each valve's command to each reading, at so many cycles a sample. Holding a command adds half of one."""
        s = 2j * np.pi * frequency
        undelayed = self._system.response(s)[:, : self._valves]
        return np.asarray(undelayed * np.exp(-s * (self._delays + 0.5)) / (1 + s * self._lags))
