"""What is read from the PLC each sample, and whether to believe it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from controller.settings.plc import Signal
from controller.signals.activity import Activity

_FROZEN_ODDNESS = 5
_NEAR_AN_END, _LEAP = 0.001, 0.25  # of the range

Reading = float | str  # the value in model units, or why there is none


@dataclass(slots=True)
class Readings:
    """One sample of the plant. `signals` holds measurements and measured disturbances by name."""

    signals: Mapping[str, Reading]
    valves: Sequence[Reading]  # what the PLC sends to each valve, in the model's order
    handshake: Sequence[Reading] = ()  # Request, Heartbeat, State, PlcHeartbeat
    setpoints: Mapping[str, Reading] = field(default_factory=dict)
    other_mode: Reading | None = None  # of the controller on the other channel
    positions: Mapping[str, Reading] = field(default_factory=dict)  # of the valves that have such a tag, by name
    local: Mapping[str, Reading] = field(default_factory=dict)  # likewise; not 0 while it is in local
    others: Mapping[str, Reading] = field(
        default_factory=dict
    )  # wind-up, prices and the lab, by their keys in the file


class SignalCheck:
    def __init__(
        self, name: str, settings: Signal, span: tuple[float, float], sample_time: float, learns: bool
    ) -> None:
        """With `learns`, a reading whose noise stops is frozen, unless the file says when it is."""
        self.name, self._settings, self._sample_time = name, settings, sample_time
        width = span[1] - span[0]
        self._low, self._high = settings.valid_range or (span[0] - width, span[1] + width)
        self.analyser = getattr(settings, "analyser", False)
        self._span, self._learns = span, learns and not (settings.frozen_after or self.analyser)
        self.activity, self._frozen_at = Activity(), math.nan
        self.problem = ""
        self.lost = False
        self.forget()

    def forget(self) -> None:
        self._previous = self._last_good = math.nan
        self._bad_samples = 0

    @property
    def at_an_end(self) -> bool:
        """A reading that has run into an end of its range is cut off there. One that leapt there has failed."""
        low, high = self._span
        near, value = _NEAR_AN_END * (high - low), self.activity.value
        if low + near < value < high - near:
            return False
        return all(abs(step) < _LEAP * (high - low) for step in self.activity.steps[-1:])

    @property
    def noise_has_stopped(self) -> bool:
        """A flow that is cut off at zero has no noise there."""
        return self._learns and self.activity.oddness() >= 1 and self.activity.value != 0 and not self.at_an_end

    @property
    def has_misled(self) -> bool:
        """Whether it was believed for a while after it had stopped."""
        stale = self._settings.max_age and self.activity.still_for * self._sample_time > self._settings.max_age / 2
        return self.lost and (self.activity.value == self._frozen_at or bool(stale))

    @property
    def implausible(self) -> bool:
        """Whether a number that was just refused is out of range or has jumped, and not frozen."""
        return self.activity.value != self._frozen_at

    def ride_through(self) -> None:
        if self._settings.max_bad_samples:
            self.lost = False

    def call_frozen(self) -> None:
        self._frozen_at = self.activity.value

    def take(self, reading: Reading, ticks: int) -> float | None:
        """The value if it is good. `lost` turns true once the bad ones outlast the ride-through."""
        self.problem = reading if isinstance(reading, str) else self._judge(reading, ticks)
        if self.problem:
            self._bad_samples += ticks
            self.lost = self._bad_samples > self._settings.max_bad_samples
            return None
        self._bad_samples, self.lost = 0, False
        self._last_good = float(reading)
        return self._last_good

    def _judge(self, value: float, ticks: int) -> str:
        if not self._low <= value <= self._high:
            if not math.isfinite(value):
                return "it is not a finite number"
            return f"it is outside its valid range [{self._low:g}, {self._high:g}]"
        settings, previous, self._previous = self._settings, self._previous, value
        self.activity.take(value, ticks)
        if not self.activity.still_for:
            self._frozen_at = math.nan
        elif frozen := self._judge_stillness():
            return frozen
        # A new level is believed only after the valves have gone back, and then only while it is steady.
        if settings.max_jump and abs(value - (previous if self.lost else self._last_good)) > settings.max_jump * ticks:
            return f"it jumped by more than {settings.max_jump:g}"
        return ""

    def _judge_stillness(self) -> str:
        activity, limit = self.activity, self._settings.frozen_after
        if limit and activity.still_for * self._sample_time >= limit * (1 - 1e-9):
            self.call_frozen()
            return f"it has been frozen for {limit:g} s or more"
        if activity.oddness() >= _FROZEN_ODDNESS and self.noise_has_stopped:
            self.call_frozen()
        return "it is frozen: its noise has stopped" if activity.value == self._frozen_at else ""
