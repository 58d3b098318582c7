"""What reaches the process in each interval of a plan: what is still on its way through a dead time, then the plan."""

import math
from collections.abc import Sequence

import numpy as np

from controller.laws.mpc.blocking import Blocking
from controller.linear.frequency import BACK, delay
from controller.model.history import in_samples
from controller.model.stepping import InputDelays, SampledPlant


def places_of(plant: SampledPlant) -> tuple[np.ndarray, np.ndarray]:
    """For each of the model's values and each tap on one: which value it is, and how many samples late."""
    model = plant.model
    own = [*plant.valve_delays, *[0.0] * (len(model.value_names) - len(plant.limits))]
    waits = [*own, *(own[tap.source] + tap.dead_time for tap in model.taps)]
    sources = [*range(len(own)), *(tap.source for tap in model.taps)]
    return np.array(sources), np.array([in_samples(wait, plant.sample_time) for wait in waits])


class Arrivals:
    """A place is one of the model's values, or a tap on one. A plan has a row for each move, in shares of ranges."""

    def __init__(self, plant: SampledPlant, blocking: Blocking) -> None:
        model, self._sample_time = plant.model, plant.sample_time
        valves, loads = len(plant.limits), len(model.value_names) - len(plant.limits)
        self.sources, self._delays = places_of(plant)
        self.planned = np.flatnonzero(self.sources < valves)  # the places that a plan reaches
        self._edges, self._lengths = np.concatenate([[0], blocking.ends]), blocking.lengths[:, None]
        self._depth = math.ceil(self._delays.max()) + 1
        self._late = sorted(set(self.sources[self._delays > 0].tolist()))
        ages = self._ages = np.maximum(self._delays - self._edges[:, None], 0)
        self._whole, self._part = ages.astype(int) + self.sources * (self._depth + 1), ages % 1
        self._past = np.zeros((valves + loads, self._depth + 1))
        self._valves = self.sources[self.planned]
        # By edge, planned place and move: for how long the move has been arriving.
        self._since = np.maximum(self._edges[:, None, None] - self._delays[self.planned, None] - blocking.moves, 0)
        self._scales = np.array(model.input_spans)[self._valves, None] / self._lengths[:, :, None]
        self.by_plan = np.zeros((len(blocking.ends), len(self.sources), len(blocking.moves) * valves))
        self._flat = self.by_plan.reshape(-1, self.by_plan.shape[2])
        entries = np.arange(self.by_plan.size).reshape(*self.by_plan.shape[:2], -1, valves)
        self._entries = entries[:, self.planned, :, self._valves].transpose(1, 0, 2).copy()
        self.reached = np.sort(self._entries[self._since[1:] > 0])  # the entries of `by_plan` that any lag can fill
        self.set_lags(plant.valve_lags)

    def set_lags(self, lags: Sequence[float]) -> None:
        """`by_plan` is, by interval, place and unknown, how much arrives of the unknown's distance from its valve."""
        lag = np.array([[max(lag / self._sample_time, 1e-9)] for lag in lags]).take(self._valves, 0)
        arrived = self._since + lag * np.expm1(self._since / -lag)
        shares = (arrived[1:] - arrived[:-1]) * self._scales
        shares[:, :, :-1] -= shares[:, :, 1:].copy()  # each move ends where the next begins
        self.by_plan.put(self._entries, shares)

    def added_by(self, distances: np.ndarray) -> np.ndarray:
        """By interval and place, for a plan that is this far from where the valves are."""
        return self._flat.dot(distances.ravel()).reshape(len(self._lengths), -1)

    def if_held(self, values: Sequence[float], sent: Sequence[float], inputs: InputDelays) -> np.ndarray:
        """By interval and place, with every valve staying where it is; one row stands for all if nothing is late.

        `values` are `sent` with the unknowns.
        """
        held = np.array(values).take(self.sources)
        if not self._late:
            return held
        for source in self._late:
            past = np.array(inputs.past(source)) - sent[source]
            self._past[source, 1 : len(past) + 1] = past[: self._depth]
        sums = self._past.cumsum(axis=1).reshape(-1)
        to_come = sums[self._whole] + self._part * self._past.reshape(-1)[self._whole + 1]
        return held - np.diff(to_come, axis=0) / self._lengths

    def in_transit(self, gains: np.ndarray, sent: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """`if_held` as a frequency response from the valves, less what stays, to sums with these `gains`.

        They are by sum, interval and place. `sent` and `positions` are the valves' responses.
        """
        by_edge = np.diff(gains / self._lengths, axis=1, prepend=0, append=0)
        found = np.zeros((len(BACK), len(gains), sent.shape[1]), complex)
        for valve in range(sent.shape[1]):
            edges, places = np.nonzero(self._ages * (self.sources == valve))
            ages = self._ages[edges, places]
            to_come = sent[:, [valve]] * (1 - delay(ages)) / (1 - BACK[:, None]) - positions[:, [valve]] * ages
            found[:, :, valve] = to_come @ by_edge[:, edges, places].T
        return found
