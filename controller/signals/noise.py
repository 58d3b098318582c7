"""What a measurement's own readings tell: its noise, and which of them are wild."""

import math
from collections.abc import Callable

from controller.signals.refresh import GAPS, RefreshInterval

_MEMORY, _PRIOR = 300, 10  # readings; the file's noise counts as the second
_BEND_TO_NOISE = math.sqrt(math.pi / 2 / 6)  # from the mean size of a second difference
_WILD_NOISES, _WILD_STEPS, _FADING = 8.0, 3.0, 0.9
_MOST_WILD = 2
_COARSEST = 0.05  # of the range: a larger change is never taken for one count
_RESTING_REFRESHES = 3  # a value that outlasts these is a signal at rest
_SLOW_REFRESH, _WILD_IF_SLOW = 20, 0.25  # samples; of the range


class NoiseEstimate:
    """Times are in samples. `explained` says how far the valves and the measured loads may move it in so many."""

    def __init__(self, noise: float, span: float, refresh: RefreshInterval, explained: Callable[[int], float]) -> None:
        self.told, self._span, self._explained = noise, span, explained
        self.noise, self.readings, self.wild_count = noise, 0, 0
        self.refresh = refresh
        self._least_change = math.inf  # one count, if it moves in counts
        self.forget()

    def forget(self) -> None:
        self.refresh.interrupt()
        self._previous = self.believed = math.nan
        self._step = self._recent_step = 0.0
        self._has_a_trend = False  # until a second reading, nothing says that the plant is at rest
        self._age = self._aside = self._aside_for = 0
        self.held = False  # held: it only repeats the last reading, between two refreshes

    def is_wild(self, value: float, ticks: int) -> bool:
        age, refresh = self._age + ticks, self.refresh
        if value == self._previous:
            self._age = age
            self._has_a_trend = True
            self.held = age % refresh.samples > 0 and age < _RESTING_REFRESHES * refresh.samples
            return self._aside > 0 and not self._outlasts(value, ticks)
        change = abs(value - self._previous)
        self._previous, self._age, self.held = value, 0, False
        step, noise = value - self.believed, self.noise if self.noise > self.told else self.told
        size = abs(step)
        if (
            size > _WILD_NOISES * noise
            and self._has_a_trend
            and self._stands_out(size - _WILD_NOISES * noise, size, ticks)
        ):
            self._aside += 1
            return not self._outlasts(value, ticks)
        if self._aside:
            self.wild_count += min(max(self._aside, round(self._aside_for / refresh.samples)), _MOST_WILD)
            self._aside = self._aside_for = 0
        if change < self._least_change:
            self._least_change = change
        if size >= 0:  # not the first reading
            self._has_a_trend = True
            self._learn(step, noise, age / ticks / refresh.samples)
        self.believed = value
        return False

    def bears(self, value: float, ticks: int) -> bool:
        """For a number that is known to be false: whether it may yet turn out to be a wild reading or two."""
        self._aside += value != self._previous
        self._previous = value
        self._aside_for += ticks
        if self._within_patience() and not math.isnan(self.believed):
            return True
        self.forget()
        return False

    def _learn(self, step: float, noise: float, reports: float) -> None:
        """`reports` is how many the last value stood for: a count that seldom flickers has little noise."""
        self.readings += 1
        bend = abs(step - self._step) * _BEND_TO_NOISE
        if reports > 2 and self.refresh.gaps and self.readings > GAPS:
            bend /= math.sqrt(reports)
        weight = self.readings + _PRIOR
        self.noise += ((bend if bend < 3 * noise else 3 * noise) - self.noise) / (
            weight if weight < _MEMORY else _MEMORY
        )
        motion, faded = abs(step) - 3 * noise, _FADING * self._recent_step
        self._step, self._recent_step = step, motion if motion > faded else faded

    def _stands_out(self, beyond_noise: float, size: float, ticks: int) -> bool:
        refresh = self.refresh.samples
        if refresh > _SLOW_REFRESH and size < _WILD_IF_SLOW * self._span:
            return False  # waiting for the next report would cost more than it saves
        if size < 1.5 * self._least_change < 1.5 * _COARSEST * self._span:
            return False
        samples = max(ticks, refresh) + self._aside_for
        trend = _WILD_STEPS * self._recent_step * samples / refresh
        return beyond_noise > trend and beyond_noise > trend + self._explained(samples)

    def _within_patience(self) -> bool:
        return self._aside <= _MOST_WILD and self._aside_for <= _MOST_WILD * self.refresh.samples

    def _outlasts(self, value: float, ticks: int) -> bool:
        """Then it is a true step, and is believed."""
        self._aside_for += ticks
        if self._within_patience():
            return False
        size = abs(value - self.believed)
        self._recent_step, self._least_change = size / _WILD_STEPS, min(self._least_change, size)
        self.believed, self._step, self._aside, self._aside_for, self.held = value, 0.0, 0, 0, False
        return True
