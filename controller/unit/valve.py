"""The last word on each valve: its limits, its rate, and whether it does as it is told."""

import math
from collections import deque

from controller.settings.plc import ValveSettings
from controller.signals.validation import Reading

_RIDE_THROUGH_SAMPLES = 3
_ECHO_SAMPLES = 4  # a readback may trail the command by a scan and the server's own cache
_LONGEST_QUEUE = 64


class ValveOutput:
    def __init__(
        self, name: str, settings: ValveSettings, limits: tuple[float, float], span: float, sample_time: float
    ) -> None:
        self.name, self.limits = name, limits
        self.tolerance = settings.readback_tolerance or span / 1000
        self._max_move = (settings.max_rate or math.inf) * sample_time
        self._patience = (settings.readback_time or max(5.0, 10 * sample_time)) / sample_time
        self._sent: deque[float] = deque()
        # Read back from the command's own tag, it can trail only by a gateway's queue, and no heartbeat tells how far.
        own_tag = settings.readback in (None, settings.node)
        self._echo_samples = _ECHO_SAMPLES + (min(int(self._patience / 2), _LONGEST_QUEUE) if own_tag else 0)
        self.applied = limits[0]
        self.readback: float | None = None
        self.problem = "has not been read yet"
        self.lost = True
        self._unread = self._astray = 0

    def take(self, reading: Reading, ticks: int, lag: int = 0) -> None:
        """`lag` is how many commands are known to be still on their way."""
        while len(self._sent) > self._echo_samples + lag:
            self._sent.popleft()
        if isinstance(reading, str) or not math.isfinite(reading):
            self.readback = None
            self._unread += ticks
            self.problem = f"has a bad readback: {reading if isinstance(reading, str) else 'it is not a finite number'}"
            self.lost = self._unread > _RIDE_THROUGH_SAMPLES or not self._sent
            if self._sent:
                self.applied = self._sent[-1]
            return
        moved, self.readback, self.applied = reading != self.readback, reading, reading
        self._unread, self.problem, self.lost = 0, "", False
        sent = self._sent
        if not sent:
            return
        if min(sent) - self.tolerance <= reading <= max(sent) + self.tolerance:
            # The command is the finer figure: a law that believed the rounded tag could not creep across one count.
            self.applied = sent[-1]
            self._astray = 0 if moved else self._astray
        else:
            self._astray += ticks
            if self.astray:
                self.problem = f"does not follow its command ({reading:.5g} against {sent[-1]:.5g})"
                self.lost = True

    @property
    def astray(self) -> bool:
        return self._astray > self._patience

    def away_from(self, value: float | None, unread: bool = False) -> bool:
        """Whether the PLC's own word puts it elsewhere. `unread` is the answer if there is no such word."""
        if self.readback is None or value is None:
            return unread
        return abs(self.readback - value) > self.tolerance

    def outside_limits(self) -> bool:
        return not self.limits[0] - self.tolerance <= self.applied <= self.limits[1] + self.tolerance

    def within_limits(self, value: float) -> float:
        low, high = self.limits
        return low if value < low else high if value > high else value

    def within_reach(self, demand: float) -> float:
        """What a first command would make of it."""
        return self.within_limits(min(max(demand, self.applied - self._max_move), self.applied + self._max_move))

    def command(self, demand: float) -> float:
        if not self._sent:
            self._sent.append(self.applied)
        last = self._sent[-1]
        value = self.within_limits(min(max(demand, last - self._max_move), last + self._max_move))
        self._sent.append(value)
        return value

    def forget(self) -> None:
        self.readback = None

    def follow(self) -> None:
        """Forget what it was told, and go on from where the PLC says it is."""
        self.release()
        self.applied = self.applied if self.readback is None else self.readback

    def release(self) -> None:
        self._sent.clear()
        self._astray = 0
