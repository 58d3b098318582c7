"""The other reading of a first sample: the plant has no loads, and is on its way somewhere.

The filter begins with a plant at rest, and with loads that hold it there. One sample cannot tell the two apart, so this
runs the model on from the same readings without the loads, until the readings have chosen.
"""

from collections.abc import Sequence

import numpy as np

from controller.estimation.augmented import AugmentedModel
from controller.estimation.sensor import DelayedSensor

_SURE = 5.0  # standard deviations


class MovingStart:
    def __init__(
        self, model: AugmentedModel, sensors: Sequence[DelayedSensor], vector: np.ndarray, samples: int
    ) -> None:
        self._model, self._sensors, self.samples_left = model, sensors, samples
        self._known = vector[: model.trends.stop].copy()
        self._outputs = [vector[model.trends.stop :].tolist()]  # the oldest first

    def predict(self, arriving: Sequence[float]) -> None:
        later = self._model.advance(*self._known, *arriving)[: self._model.size]
        self._known[:] = later[: len(self._known)]
        self._outputs.append(list(later[len(self._known) :]))
        self.samples_left -= 1

    def judge(self, vector: np.ndarray, row: np.ndarray, innovation: float, deviation: float) -> np.ndarray | None:
        """The way from the filter's vector to its own, once a reading is clearly on its side."""
        way = np.zeros(len(vector))
        way[: len(self._known)] = self._known - vector[: len(self._known)]
        for number, sensor in enumerate(self._sensors):
            ages = np.minimum(sensor.knot_ages(), sensor.longest)
            own = [self._outputs[max(-1 - age, -len(self._outputs))][number] for age in ages.tolist()]
            way[sensor.slots] = own - sensor.path[ages] - vector[sensor.slots]
        ours, theirs = abs(innovation - row.dot(way)), abs(innovation)
        if np.isfinite(way).all() and max(ours, theirs) < _SURE * deviation + 2 * min(ours, theirs):
            return None
        self.samples_left = 0
        return way if ours < theirs else None
