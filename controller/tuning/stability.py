"""Whether a law is unstable on its model, and whether a changed number makes it so.

Margins need a response that has died away, which a slow loop's has not. Here only growth that is seen counts.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from operator import add, mul, sub

from controller.laws.base import LAW_ERRORS
from controller.laws.registry import for_small_signals, law_type
from controller.laws.situations import Present, Situation
from controller.model.frozen_time import frozen
from controller.model.stepping import SampledPlant
from controller.settings.laws import LawSettings
from controller.tuning.margins import MAX_SAMPLES, ClosedLoop

# Shares of a signal's range.
_NUDGE = 1e-7
_OUT_OF_HAND = 1e-2
_ROUNDING = 1e-12

_DIED_AWAY = 1e-5  # of the response's peak
_AS_CALM = 0.9  # a loop that takes this share of the time to get out of hand is no worse, as far as can be told


class OutOfTime(Exception):
    """Too little of the response was seen to say anything."""


class _Response:
    """After one nudge to every reading and valve. `escape` is the samples it takes to get out of hand, if ever."""

    def __init__(self, situation: Situation) -> None:
        settings, plant, self._point, shown = situation
        self._closed = closed = ClosedLoop(for_small_signals(settings), plant, self._point)
        resting = closed.sample.applied
        closed.sample.applied = [shown.get(valve, value) for valve, value in enumerate(resting)]
        self._hidden = list(map(sub, resting, closed.sample.applied))
        self._rest = [*self._point.outputs, *closed.sample.applied]
        spans = [*plant.model.output_spans, *plant.model.input_spans]
        self._watched = [1 / span for span in spans]
        for output in set(range(len(self._point.outputs))) - closed.law.structure.needs:
            self._watched[output] = 0.0
        # Unequal, so that no mode of a symmetric plant is missed.
        self._nudges = [_NUDGE * span * (-0.8) ** (place % 7) for place, span in enumerate(spans)]
        self._sizes: list[float] = []
        self._length = closed.shortest_run
        self.escape, self.finished = math.inf, False

    def comes_to_rest(self, in_time: Callable[[], bool]) -> bool:
        """A law that starts from another steady state of the model would move of its own accord."""
        closed = self._closed
        try:
            for _ in range(closed.warm_up):
                tracked = closed.law.track(closed.sample)
                if not in_time():
                    raise OutOfTime
        except LAW_ERRORS:
            return False
        distances = map(sub, tracked.predicted, self._rest)
        return max(map(abs, map(mul, distances, self._watched))) < _NUDGE

    def _step(self) -> float:
        closed, count = self._closed, len(self._point.outputs)
        sample, readings, shifts = closed.sample, closed.truth.readings, self._hidden
        if not self._sizes:
            readings, shifts = list(map(add, readings, self._nudges)), list(map(add, shifts, self._nudges[count:]))
        sample.measurements = readings
        try:
            sample.applied = closed.law.step(sample).demands
        except LAW_ERRORS:
            return math.inf
        closed.truth.advance([*map(add, sample.applied, shifts), *closed.others])
        distances = map(sub, (*closed.truth.readings, *sample.applied), self._rest)
        return sum(map(abs, map(mul, distances, self._watched)))

    def run_on(self, in_time: Callable[[], bool]) -> None:
        """To twice its length so far."""
        sizes, shortest = self._sizes, self._closed.shortest_run
        while len(sizes) < self._length and in_time():
            sizes.append(self._step())
            if not sizes[-1] < _OUT_OF_HAND:
                self.escape, self.finished = len(sizes), True
                return
        if len(sizes) < shortest:
            raise OutOfTime
        quarter = len(sizes) // 4
        peaks = [max(sizes[part * quarter : (part + 1) * quarter]) for part in range(4)]
        if peaks[3] < _ROUNDING or peaks[3] < min(_DIED_AWAY * max(peaks), peaks[2]):
            self.finished = True
        elif len(sizes) >= max(MAX_SAMPLES, 8 * shortest) or not in_time():
            self.finished = True
            # A drift, or a slow lag's rise, grows by a smaller factor in each quarter. An instability does not.
            earlier, later = (math.log(right / (left + 1e-300)) for left, right in pairwise(peaks[1:]))
            if earlier > 0.02 and later > 0.85 * earlier:
                self.escape = len(sizes) + quarter * math.log(_OUT_OF_HAND / peaks[3]) / later
        self._length *= 2


def _start(here: Situation, at_design: Situation, in_time: Callable[[], bool]) -> _Response:
    response = _Response(here)
    if not response.comes_to_rest(in_time):
        response = _Response(at_design)
        response.comes_to_rest(in_time)
    return response


def is_unstable(settings: LawSettings, plant: SampledPlant, now: Present | None, in_time: Callable[[], bool]) -> bool:
    """Raises `OutOfTime` if it cannot tell."""
    situations, plant = law_type(settings).situations, frozen(plant)
    for places in zip(situations(settings, "", plant, now), situations(settings, "", plant, None)):
        if _escape(*places, in_time) < math.inf:
            return True
    return False


def _escape(here: Situation, at_design: Situation, in_time: Callable[[], bool]) -> float:
    response = _start(here, at_design, in_time)
    while not response.finished:
        response.run_on(in_time)
    return response.escape


def makes_unstable(
    old: LawSettings, new: LawSettings, key: str, plant: SampledPlant, now: Present, seconds_left: Callable[[], float]
) -> bool:
    """Not if the law was unstable with `old` too, and is no worse. Raises `OutOfTime` if it cannot tell."""
    kept_for_old = seconds_left() / 3

    def in_time() -> bool:
        return seconds_left() > kept_for_old

    def old_in_time() -> bool:
        return seconds_left() > 0

    situations, plant = law_type(new).situations, frozen(plant)
    olds, news = (list(zip(situations(it, key, plant, now), situations(it, key, plant, None))) for it in (old, new))
    running = [(_start(*places, in_time), before) for places, before in zip(news, olds)]
    while running:
        for response, places in running:
            response.run_on(in_time)
            if response.escape < math.inf and response.escape < _AS_CALM * _escape(*places, old_in_time):
                return True
        running = [(response, places) for response, places in running if not response.finished]
    return False
