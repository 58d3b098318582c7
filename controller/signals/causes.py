"""How far the recent moves of the valves and the measured loads can take a measurement at once."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import islice

import numpy as np

from controller.linear.system import LinearSystem
from controller.model.stepping import SampledPlant

_MARGIN = 3.0  # for a gain that is higher here than at the design point
_SPARE_SAMPLES, _MOST_SAMPLES = 10, 2000  # beside a longer dead time, holding a step for two samples costs nothing
_FIRST_SAMPLES = 3


class Causes:
    """`recent` gets the valves and then all the loads, each sample. The sums are done only when a reading jumps."""

    def __init__(self, plant: SampledPlant) -> None:
        model, valves = plant.model, len(plant.limits)
        sources = range(valves + len(model.disturbance_names))
        a, b, c, d = model.jacobians(plant.point.states, plant.point.values)[-4:]
        system = LinearSystem(a, b[:, sources], c, d[:, sources])
        held = system.sampled(plant.sample_time)
        with np.errstate(all="ignore"):
            rises = [c @ np.linalg.matrix_power(held.a, n) @ held.b for n in range(_FIRST_SAMPLES)]
        self._per_sample = np.nan_to_num(np.abs(rises).max(axis=0))
        self._at_once = np.abs(system.d)

        def reach(output: int, source: int) -> int:
            delay = model.path_dead_time(output, source) + plant.sensor_delays[output]
            if source < valves:
                delay += plant.valve_delays[source] + plant.valve_lags[source]
            return min(math.ceil(2 * delay / plant.sample_time) + _SPARE_SAMPLES, _MOST_SAMPLES)

        self._reaches = [[reach(output, source) for source in sources] for output in range(len(c))]
        self.recent: deque[Sequence[float]] = deque(maxlen=max(map(max, self._reaches)) + 4 * _SPARE_SAMPLES)

    def explained(self, output: int, samples: int) -> float:
        """The largest change within so many samples."""
        gains = (self._at_once[output] + samples * self._per_sample[output]).tolist()
        total = 0.0
        for source, (gain, reach) in enumerate(zip(gains, self._reaches[output])):
            values = [row[source] for row in islice(reversed(self.recent), reach + samples)]
            total += gain * (max(values) - min(values))
        return _MARGIN * total
