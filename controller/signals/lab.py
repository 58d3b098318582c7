"""Lab results correct a measurement by a bias: b ← b + gain·(result − estimate when the sample was taken)."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from controller.settings.plc import LabSettings, MeasurementSettings
from controller.signals.validation import Reading

_KEPT = 4000  # points of the past
_ABOUT = 5  # samples either side of a moment, whose mean is its reading
_TOLERANCE, _BLEND_SAMPLES = 0.05, 60
_SETTLED_SAMPLES = 3  # a result and its time are two tags, which need not change together


class Unusable(Exception):
    """A result, or a word about one, that was not taken."""


class LabStatus(NamedTuple):
    words: str = "no result yet"
    doubtful: bool = False  # a result waits for confirmation
    revocable: bool = False  # there is a result to withdraw


class Result(NamedTuple):
    value: float
    moment: float  # at which the measurement shows that sample, on this object's clock


class Lab:
    def __init__(
        self,
        name: str,
        sensor: MeasurementSettings,
        settings: LabSettings,
        ends: tuple[float, float],
        sample_time: float,
    ) -> None:
        self.name, self._settings, self._sample_time, self._delay = name, settings, sample_time, sensor.delay
        span = ends[1] - ends[0]
        self._valid = sensor.valid_range or (ends[0] - span, ends[1] + span)
        self._tolerance = settings.tolerance or _TOLERANCE * span
        self._blend_time = settings.blend_time or _BLEND_SAMPLES * sample_time
        self._spacing = max(settings.max_age / _KEPT, sample_time)
        self._past: deque[tuple[float, float]] = deque(maxlen=_KEPT + 2 * _ABOUT)  # without the bias
        self._now = self._rate = 0.0
        self.bias = self.aim = 0.0  # now, and once it has come in
        self.aim_before: float | None = None  # the last result, while that can be withdrawn
        self._used: deque[float] = deque(maxlen=_KEPT)  # their moments
        self._waiting: Result | None = None
        self._doubtful: tuple[Result, float] | None = None  # with its estimate
        self._tags, self._same_for = list[Reading](), math.inf
        self.status, self.problem = LabStatus(), ""

    def restore(self, aim: float, aim_before: float | None) -> None:
        self.bias, self.aim, self.aim_before = aim, aim, aim_before
        self._say(f"the bias of {aim:.4g} is from before the restart")

    def _say(self, words: str) -> None:
        revocable = bool(self._doubtful or self._waiting) or self.aim_before is not None
        self.status = LabStatus(words, self._doubtful is not None, revocable)

    def take(self, reading: float | None, ticks: int) -> float | None:
        """Each sample. Returns the corrected reading."""
        elapsed = ticks * self._sample_time
        self._now += elapsed
        if reading is not None and (not self._past or self._now >= self._past[-1][0] + 0.999 * self._spacing):
            self._past.append((self._now, reading))
        if self._waiting and self._waiting.moment <= self._now:
            result, self._waiting = self._waiting, None
            try:
                self._compare(result)
            except Unusable as why:
                self._say(f"{result.value:.6g} was not used: {why}")
        self.bias += min(max(self.aim - self.bias, -self._rate * elapsed), self._rate * elapsed)
        return None if reading is None else reading + self.bias

    def enter(self, value: float, age: float) -> None:
        """`age` is how long ago the sample was taken, in seconds."""
        result, (low, high) = Result(value, self._now - max(age, 0.0) + self._delay), self._valid
        if not low <= value <= high:
            raise Unusable(f"a result must be from {low:g} to {high:g}, not {value:g}")
        if not -max(self._sample_time, 60.0) <= age <= self._settings.max_age:  # two clocks may differ a little
            when = "in the future" if age < 0 else f"older than lab.max_age, {self._settings.max_age:g} s"
            raise Unusable(f"the sample's time is {when}; check that time")
        if any(abs(result.moment - it) < max(self._spacing, 60.0) / 2 for it in self._used):
            raise Unusable("that sample's result is in use already; only the last result can be withdrawn and replaced")
        if result.moment <= self._now:
            self._compare(result)
        else:
            self._waiting, self._doubtful = result, None
            self._say(f"{value:.6g} waits until the analyser has reported on the same material")

    def _compare(self, result: Result) -> None:
        reach = max(_ABOUT * self._sample_time, self._spacing)
        readings = [reading for time, reading in self._past if abs(time - result.moment) <= reach]
        if not readings:
            raise Unusable(
                f"there is no reading of {self.name} from that time, as it was bad or the controller was off"
            )
        estimate, self._waiting, self._doubtful = sum(readings) / len(readings) + self.aim, None, None
        if abs(result.value - estimate) <= self._tolerance:
            self._use(result, estimate)
            return
        self._doubtful = result, estimate
        self._say(f"{result.value:.6g} is far from the {estimate:.4g} that was shown then; confirm it or withdraw it")

    def _use(self, result: Result, estimate: float) -> None:
        self._used.append(result.moment)
        self.aim_before, self._doubtful = self.aim, None
        self._head_for(self.aim + self._settings.gain * (result.value - estimate))
        self._say(f"{result.value:.6g} was used, against {estimate:.4g} then; the bias goes to {self.aim:.4g}")

    def _head_for(self, aim: float) -> None:
        self.aim, self._rate = aim, abs(aim - self.bias) / self._blend_time

    def confirm(self) -> None:
        if self._doubtful is None:
            raise Unusable("no result waits for confirmation")
        self._use(*self._doubtful)

    def withdraw(self) -> None:
        """The result that waits, or else the last that was used."""
        if unused := self._waiting or (self._doubtful and self._doubtful[0]):
            self._waiting = self._doubtful = None
            self._say(f"{unused.value:.6g} was withdrawn unused")
        elif self.aim_before is None:
            raise Unusable("there is no result to withdraw")
        else:
            self._head_for(self.aim_before)
            self.aim_before = None
            if self._used:
                self._used.pop()
            self._say(f"the last result was withdrawn; the bias goes back to {self.aim:.4g}")

    def read_tags(self, others: Mapping[str, Reading]) -> None:
        """What the tags hold at the start is an old result."""
        key, settings = f"measurements.{self.name}.lab", self._settings
        tags = [others[it] for it in (f"{key}.node", f"{key}.time_node") if it in others]
        faults = (
            it if isinstance(it, str) else "" if math.isfinite(it) else "it is not a finite number" for it in tags
        )
        self.problem = next(filter(None, faults), "")
        if self.problem or not tags:
            return
        if tags != self._tags:
            self._tags, self._same_for = tags, 0 if self._tags else math.inf
        self._same_for += 1
        if self._same_for == _SETTLED_SAMPLES:
            since = (_SETTLED_SAMPLES - 1) * self._sample_time
            try:
                self.enter(float(tags[0]), float(others.get(f"{key}.age", (settings.delay or 0.0) + since)))
            except Unusable as why:
                self._say(
                    f"{tags[0]:.6g} from its tag was not used: {why}" if not self._doubtful else self.status.words
                )
