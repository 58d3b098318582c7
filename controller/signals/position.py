"""A valve's position feedback: whether to believe it, and whether it follows the command."""

import math

from controller.settings.plc import Signal, ValveSettings
from controller.signals.validation import Reading, SignalCheck

# Shares of the valve's range.
_PROGRESS = 0.01
_PLAY = 0.06  # stiction swallows smaller moves
_MOST_OFFSET = 0.2  # of the calibration
_SMOOTHING, _JITTER_SMOOTHING = 0.2, 0.02
_SLOWEST_REFRESH_S = 30.0


class Position:
    """It lags while it is far from the command and comes no nearer. Any pace will do, so no model of it is needed."""

    def __init__(self, name: str, settings: ValveSettings, ends: tuple[float, float], sample_time: float) -> None:
        self.name, self._span, self._sample_time = f"{name}.Position", ends[1] - ends[0], sample_time
        margin = _MOST_OFFSET * self._span
        signal = Signal.model_construct(valid_range=(ends[0] - margin, ends[1] + margin))
        self._check = SignalCheck(self.name, signal, ends, sample_time, learns=False)
        untold = 2 * (settings.readback_time or max(5.0, 10 * sample_time))
        told = 2 * settings.delay + settings.lag / 2 + 2 * _PROGRESS * self._span / (settings.max_rate or math.inf)
        self._patience = (told + untold) / sample_time
        self._jitter = 0.0
        self.problem = ""
        self.forget()

    def forget(self) -> None:
        self.reading: float | None = None  # whether or not it follows
        self.excuse()

    def excuse(self) -> None:
        """For whatever it has lagged so far."""
        self.smooth = self.command = self._moved_to = self._command_then = self._lagged_from = math.nan
        self._side = self.lagging_for = 0  # in samples
        self.astray = self._has_followed = self._discredited = False
        self.arrived_for = 0  # samples since it was last on its way

    @property
    def follows(self) -> bool:
        """It has moved with its command, and has not been left behind since."""
        return self._has_followed and not self.problem and self.lagging_for < self._patience / 2

    def take(self, reading: Reading, command: float, ticks: int) -> float | None:
        """The position, if a law may believe it."""
        value = self.reading = self._check.take(reading, ticks)
        if value is None:
            self.problem = self._check.problem
            if self._check.lost:
                self.forget()
            return None
        if math.isnan(self.smooth):
            self.smooth = self._moved_to = value
            self.command = self._command_then = command
        self._jitter += _JITTER_SMOOTHING * (min(abs(value - self.smooth), _PLAY * self._span) - self._jitter)
        self.smooth += _SMOOTHING * (value - self.smooth)
        self.command += _SMOOTHING * (command - self.command)
        self._judge(ticks)
        self.problem = "it does not follow the command" if self.astray else ""
        return None if self.astray else value

    def _judge(self, ticks: int) -> None:
        span, gap = self._span, self.command - self.smooth
        progress, side = max(_PROGRESS * span, 2 * self._jitter), 1 if gap > 0 else -1
        far = abs(gap) > _MOST_OFFSET * span
        self.arrived_for += ticks
        if abs(move := self.smooth - self._moved_to) > progress:
            if move * gap > 0 and abs(gap) > _PLAY * span:
                self.arrived_for = 0
            with_command = move * gap > 0 or move * (self.command - self._command_then) > 0
            if with_command and not (self.astray and far):
                self._has_followed, self.astray, self._discredited = True, False, False
            self._moved_to, self._command_then = self.smooth, self.command
        # A steady gap is an offset, unless the command has made it.
        left_behind = min(abs(gap), side * (self.command - self._command_then)) > _PLAY * span
        if not (far or left_behind):
            self._side = self.lagging_for = 0
            self.astray = self.astray and (self._discredited or abs(gap) > _PLAY * span / 2)
        elif side != self._side or side * (self.smooth - self._lagged_from) > progress:
            self._side, self._lagged_from, self.lagging_for = side, self.smooth, 0
        else:
            self.lagging_for += ticks
            if not self.astray and self.lagging_for > self._patience:
                reports = min(self._check.activity.refresh.likely or 0, _SLOWEST_REFRESH_S / self._sample_time)
                self.astray = self.lagging_for > self._patience + 2 * reports
                self._has_followed = self._has_followed and not self.astray

    @property
    def stuck(self) -> bool:
        """Or else the tag is wrong."""
        return self.astray and self.lagging_for > self._patience and not self._discredited

    def discredit(self) -> None:
        """The plant has shown that the valve moves. The tag is not believed until it does too."""
        self._discredited = True
