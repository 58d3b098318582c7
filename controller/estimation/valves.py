"""Where a slow valve is, by its lag and its stroking time, and by its position tag."""

import math

import numpy as np

from controller.model.history import History, in_samples
from controller.model.stepping import SampledPlant, ValveLag

_MOST_BELIEVED = 0.01  # of the range: enough for stiction, and too little for a failed tag to do harm
_CURVE_POINTS, _BENT = 101, 1.2


class ValveModel:
    """`stroke` is the time that it takes at its fastest for the whole range. Times are in seconds."""

    def __init__(self, valve: int, plant: SampledPlant) -> None:
        self.valve, self.span, self._sample_time = valve, plant.model.input_spans[valve], plant.sample_time
        self.position = plant.point.values[valve]
        self.set_times(plant.valve_lags[valve], 0.0)

    def set_times(self, lag: float, stroke: float) -> None:
        self.lag, self.stroke = lag, stroke
        self._lag = ValveLag(lag, self._sample_time)
        self.left = self._lag.left
        self.most = self.span * self._sample_time / stroke if stroke else math.inf  # in a sample

    def move(self, command: float) -> float:
        """Returns its mean position during the sample."""
        before, gap = self.position, command - self.position
        if abs(gap) * (1 - self.left) > self.most:
            self.position += math.copysign(self.most, gap)
            return (before + self.position) / 2
        self.position, mean = self._lag.move(before, command)
        return mean


class PositionTag:
    """How far a valve stands from where its model has it, apart from a lasting offset, which is the tag's own."""

    def __init__(self, valve: int, plant: SampledPlant, memory: float) -> None:
        self._delay, self._memory = in_samples(plant.valve_delays[valve], plant.sample_time), memory
        self._modelled, self._most = History(self._delay), _MOST_BELIEVED * plant.model.input_spans[valve]
        self.rest(plant.point.values[valve])

    def rest(self, modelled: float) -> None:
        self._modelled.reset(modelled)
        self._last: float | None = None
        self._offset = self.gap = 0.0
        self.is_news = False

    def take(self, modelled: float, position: float | None) -> float:
        """Returns the part of `gap` that the filter may believe."""
        self._modelled.push(modelled)
        self.is_news, self.gap = position is not None and position != self._last, 0.0
        if position is not None:
            apart = position - self._modelled.ago(self._delay)
            self._offset = apart if self._last is None else self._offset + (apart - self._offset) / self._memory
            self.gap = apart - self._offset
        self._last = position
        return min(max(self.gap, -self._most), self._most)


class Curve:
    """How a valve's effect bends along its range at the operating point. A straight line if it is not monotonic."""

    def __init__(self, valve: int, plant: SampledPlant) -> None:
        model, point = plant.model, plant.point
        self._positions = np.linspace(*model.input_ranges[valve], _CURVE_POINTS)
        scales, found = np.array([*model.state_scales, *model.output_spans]), []
        for position in self._positions.tolist():
            values = [*point.values[:valve], position, *point.values[valve + 1 :]]
            found.append(np.concatenate(model.rates_and_outputs(point.states, values)) / scales)
        with np.errstate(all="ignore"):
            self._effects = np.dot(found, found[-2] - found[1])
            slopes = np.gradient(self._effects, self._positions)
        self._bends = bool(slopes.min() > 0 and slopes.max() > _BENT * slopes.min())
        self._slopes = slopes

    def distances(self, positions: np.ndarray, origin: float) -> np.ndarray:
        """From `origin`, stretched so that the slope there gives each position's true effect."""
        if not self._bends:
            return positions - origin
        along = self._positions, self._effects
        slope = np.interp(origin, self._positions, self._slopes)
        return (np.interp(positions, *along) - np.interp(origin, *along)) / slope
