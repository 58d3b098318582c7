"""Learns how slow each valve is, by weighing candidates against the readings while the valve makes a large move.

A filter that had assumed another candidate all along would differ from ours by a column of `shadow`, and the valves'
columns add up. So one filter scores every combination, and moves to the weighted mean as the weights change.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from controller.estimation.valves import Curve, ValveModel
from controller.model.stepping import InputDelays, SampledPlant, ValveLag

_LAGS = 0.0, 0.04, 0.1, 0.17, 0.26, 0.38, 0.54, 0.75, 1.0  # shares of the band
_STROKES = 0.0, 1.0, 2.0, 4.0  # in longest lags
_TOLD_SHARE = 0.55  # of the first weights, for the valve as the file has it
_LARGE_MOVE = 0.02  # of the range; smaller ones show more of stiction than of lag
_WATCHED_FOR = 2.0  # longest lags after the last large move
_MEMORY = 100.0  # longest lags spent watching
_POSITION_ERROR = 0.01  # of the range
_TRUST, _TAILS = 0.5, 9.0  # the readings are less independent, and less normal, than the filter thinks


class ValveBank:
    def __init__(self, valves: Sequence[ValveModel], bands: Mapping[int, Sequence[float]], plant: SampledPlant) -> None:
        self.valves, self._plant = valves, plant
        lags, strokes = [], []
        for valve in valves:
            shortest, longest = bands[valve.valve]
            own = shortest + (longest - shortest) * np.array(_LAGS)
            own[np.abs(own - valve.lag).argmin()] = valve.lag
            lags.append(own.repeat(len(_STROKES)))
            strokes.append(np.tile(_STROKES, len(_LAGS)) * longest)
        self._lags, self._strokes, step = np.array(lags), np.array(strokes), plant.sample_time
        self._times = np.stack([self._lags, self._strokes], axis=1)
        told = (self._lags == [[valve.lag] for valve in valves]) & (self._strokes == 0)
        self._prior = np.log(_TOLD_SHARE * told + (1 - _TOLD_SHARE) / told.shape[1])
        spans = np.array([[valve.span] for valve in valves])
        lag = ValveLag(self._lags, step)
        self._closed, self._mean_share = 1 - lag.left, (1 - lag.mean_left) / (1 - lag.left)  # of a sample's move
        self._most = spans * step / np.maximum(self._strokes, 1e-9 * step)
        slowest = max(band[1] for band in bands.values())
        waits = max(plant.path_delay(output, valve.valve) for output in plant.noise for valve in valves)
        self._watched_for = math.ceil((_WATCHED_FOR * slowest + waits) / step)
        self._pace, self._fading = -math.expm1(-step / slowest), math.exp(-step / (_MEMORY * slowest))
        self._delays, self._curves = InputDelays(plant), [Curve(valve.valve, plant) for valve in valves]
        self._scores = np.zeros((told.size + 1,) * 2)  # products of the surprise and the candidates' effects on it
        self._positions = np.zeros(told.shape)
        self._evidence: list[np.ndarray] = []
        self.weights = np.exp(self._prior)
        self._adopt()
        self.rest(plant.point.values)

    def rest(self, commands: Sequence[float]) -> None:
        self.shadow: np.ndarray | None = None  # while they are being weighed
        self._left, self._trailing = 0, [commands[valve.valve] for valve in self.valves]

    def take_over(self, old: "ValveBank") -> None:
        if np.array_equal(self._lags, old._lags) and np.array_equal(self._strokes, old._strokes):
            self._scores, self.weights, self._trailing = old._scores, old.weights, old._trailing
            self.shadow, self._left, self._positions, self._delays = old.shadow, old._left, old._positions, old._delays
            self._adopt()

    def _adopt(self) -> None:
        for valve, times, weights in zip(self.valves, self._times, self.weights):
            valve.set_times(*times.dot(weights).tolist())

    def watch(self, commands: Sequence[float], size: int) -> bool:
        """Whether they are to be weighed in this sample."""
        self._left -= 1
        for number, valve in enumerate(self.valves):
            gap = commands[valve.valve] - self._trailing[number]
            self._trailing[number] += self._pace * gap
            if abs(gap) > _LARGE_MOVE * valve.span:
                self._left = self._watched_for
        if self._left <= 0:
            self.shadow = None
        elif self.shadow is None:
            self.shadow = np.zeros((size, self.weights.size))
            self._positions = np.array([[valve.position] for valve in self.valves]).repeat(self.weights.shape[1], 1)
            self._delays.reset(self._among(commands, self._positions.copy()))
        return self._left > 0

    def _among(self, values: Sequence[float], positions: np.ndarray) -> list[float]:
        mixed = list(values)
        for valve, row in zip(self.valves, positions):
            mixed[valve.valve] = row
        return mixed

    def move(self, commands: Sequence[float]) -> list[float]:
        """Returns each valve's mean position in the sample, and leaves in `arriving` those of its candidates."""
        moves = (np.array([[commands[valve.valve]] for valve in self.valves]) - self._positions) * self._closed
        limited = np.minimum(np.maximum(moves, -self._most), self._most)
        # A command that returns to where it was is a whole number of strokes away, and rounding must not decide then.
        means = self._positions + limited * np.where(np.abs(moves) < self._most * (1 - 1e-9), self._mean_share, 0.5)
        self._positions += limited
        self.arriving = self._delays.push(self._among(commands, means))
        self._place_valves()
        return self._expected(means)

    def _expected(self, figures: np.ndarray) -> list[float]:
        return figures.dot(self.weights.T).diagonal().tolist()

    def _place_valves(self) -> None:
        for valve, position in zip(self.valves, self._expected(self._positions)):
            valve.position = position

    def _columns(self, number: int) -> slice:
        return slice(number * self.weights.shape[1], (number + 1) * self.weights.shape[1])

    def cast(self, number: int, slopes: np.ndarray, place: int, assumed: float) -> None:
        """Adds to the shadow what one valve's candidates bring to a place that the filter's vector has `slopes` by."""
        assert self.shadow is not None
        distances = self._curves[number].distances(np.asarray(self.arriving[place]), assumed)
        self.shadow[: len(slopes), self._columns(number)] += slopes[:, None] * distances

    def weigh(self, innovation: float, effects: np.ndarray, variance: float) -> None:
        """`effects` are what each candidate would have taken from the surprise."""
        evidence = np.empty(len(effects) + 1)
        evidence[:-1], evidence[-1] = effects, innovation
        evidence *= math.sqrt(_TRUST / (variance + innovation**2 / _TAILS))
        self._evidence.append(evidence)

    def weigh_position(self, number: int, innovation: float) -> None:
        """For how far the valve's position tag is from the candidates' mean."""
        effects, valve = np.zeros(self.weights.shape), self.valves[number]
        effects[number] = self.arriving[valve.valve]
        effects[number] -= effects[number].dot(self.weights[number])
        doubt = _POSITION_ERROR * valve.span
        if (
            np.abs(effects[number] - innovation).min() < 3 * doubt
        ):  # or else no candidate explains it, and the tag is off
            self.weigh(innovation, effects.reshape(-1), doubt**2)

    def revise(self) -> np.ndarray | None:
        """New weights, each valve's given the others'. Returns what that adds to the filter's vector."""
        if self.shadow is None or not self._evidence:
            return None
        evidence, self._evidence = np.array(self._evidence), []
        self._scores *= self._fading
        self._scores += evidence.T.copy().dot(evidence)  # the copy avoids a slower routine for symmetric products
        scores, weights = self._scores, self.weights.copy()
        alone = self._prior + (scores[-1, :-1] - scores.diagonal()[:-1] / 2).reshape(weights.shape)
        for number in range(len(weights)):
            weights[number] = 0.0
            fits = alone[number] - scores[self._columns(number), :-1].dot(weights.reshape(-1))
            likelihoods = np.exp(fits - fits.item(fits.argmax()))
            np.divide(likelihoods, sum(likelihoods.tolist()), weights[number])
        self.weights = weights
        self._adopt()
        self._place_valves()
        by_valve = np.zeros((len(weights), *weights.shape))
        by_valve.reshape(-1, weights.shape[1])[:: len(weights) + 1] = weights
        shifts = self.shadow.dot(by_valve.reshape(len(weights), -1).T)
        self.shadow -= shifts.repeat(weights.shape[1], 1)
        return shifts.sum(axis=1)
