"""The controller's half of the handshake."""

import random
from collections import deque
from collections.abc import Sequence
from enum import IntEnum

from controller.signals.validation import Reading
from controller.support.reasons import Why

WRAP = 32768
_LONGEST_LAG = 4096  # samples
_TAGS = ("Request", "Heartbeat", "State", "PlcHeartbeat")


class PlcState(IntEnum):
    FREE = 0
    GRANTED = 1
    HELD_BY_OTHER = 2
    NOT_PERMITTED = 3
    HOLDER_DIED = 4


_WHY_NOT: dict[float, Why] = {
    PlcState.FREE: Why.NOT_GRANTED,
    PlcState.HELD_BY_OTHER: Why.HELD_BY_OTHER,
    PlcState.NOT_PERMITTED: Why.NOT_PERMITTED,
    PlcState.HOLDER_DIED: Why.HEARTBEAT_STOPPED,
}


class Handshake:
    """Call `observe`, then `ask` or `withdraw`, each sample. They leave what to write in `request` and `heartbeat`."""

    def __init__(self, timeout_samples: float) -> None:
        self._timeout = timeout_samples
        # Two controllers started together on one channel must not count in step.
        self._beat = random.SystemRandom().randrange(WRAP)
        self._own_beats: deque[float] = deque(maxlen=_LONGEST_LAG)
        self.request: int | None = None
        self.heartbeat: int | None = None
        self.forget()

    def forget(self) -> None:
        """After a lost link nothing that was seen before holds."""
        self.granted = self.asking = self._offered = self._low_seen = self._rival = self._raised = False
        self._asked_for = self._quiet_for = self._dead_for = 0
        self.plc_state: float | None = None
        self.lag = 0  # beats that were written and have not come back: a gateway queues writes and reads from a cache
        self.other_has_held = False
        self._plc_still_for, self._plc_seen_running = 0, False
        self._seen: Sequence[float] | None = None
        self.problem = self.fault = ""
        self.unproven = ""  # why the PLC's values may be frozen

    @property
    def plc_stopped(self) -> bool:
        return self._plc_still_for > self._timeout

    def observe(self, tags: Sequence[Reading], ticks: int) -> None:
        """Sets `problem` to why the valves cannot be had or kept, and `fault` too if the handshake itself fails."""
        self.request = self.heartbeat = None
        if any(isinstance(tag, str) for tag in tags):
            name, why = next((name, tag) for name, tag in zip(_TAGS, tags) if isinstance(tag, str))
            self.problem = self.fault = Why.BAD_HANDSHAKE_TAG(tag=name, why=why)
            self.granted, self.plc_state = False, None
            self.unproven = self.unproven if self.plc_stopped else ""
            return
        now: Sequence[float] = tags  # type: ignore[assignment]
        request, heartbeat, state, plc_heartbeat = now
        before, self._seen = self._seen or now, now
        scanned = plc_heartbeat != before[3]
        self._plc_still_for = 0 if scanned or before is now else self._plc_still_for + ticks
        self._plc_seen_running |= scanned
        # The PLC grants on a rising Request, so it must have run a scan with Request low.
        self._low_seen = not request and not before[0] and (scanned or self._low_seen)
        self._raised = bool(request)
        cleared = not (heartbeat or request)  # as by a restart of the PLC
        foreign = heartbeat != before[1] and heartbeat not in self._own_beats and not cleared
        self._find_lag(heartbeat)
        self._quiet_for = 0 if foreign or before is now else self._quiet_for + ticks
        self._rival = foreign or (self._rival and self._quiet_for <= self._timeout)
        self._asked_for += ticks
        self.plc_state, self._dead_for = state, self._dead_for + ticks if state == PlcState.HOLDER_DIED else 0
        self.other_has_held = state == PlcState.HELD_BY_OTHER or (
            state == PlcState.HOLDER_DIED and not request and not before[0]
        )
        self.unproven = Why.PLC_STILL() if self.plc_stopped else "" if self._plc_seen_running else Why.PLC_UNSEEN()
        self.fault = Why.RIVAL() if self._rival else self.unproven
        self.problem = self.fault or self._judge(request, state)
        # The second sample gives a rival that asked at the same moment time to show itself.
        self.granted = self.asking and not self.problem and state == PlcState.GRANTED and self._asked_for >= 2

    def _find_lag(self, echo: float) -> None:
        beats = self._own_beats
        if echo in beats:
            self.lag = int(self._beat - echo) % WRAP
            while len(beats) > self.lag + 3:
                beats.popleft()

    def _judge(self, request: float, state: float) -> str:
        if self.asking:
            waiting = not self.granted and self._asked_for <= self._timeout
            if (state == PlcState.GRANTED and request) or (waiting and state in (PlcState.FREE, PlcState.HOLDER_DIED)):
                return ""
            if self.granted and state == PlcState.FREE:
                return Why.TAKEN_BACK()
        elif state in (PlcState.FREE, PlcState.HOLDER_DIED):
            return ""
        return _WHY_NOT.get(state, Why.ODD_HANDSHAKE)(state=state)

    def ask(self) -> bool:
        """Whether the commands are to be written. They go out a sample before Request, as a Write is not atomic."""
        if not self.asking:
            if not self._low_seen:
                self.withdraw(to_ask_anew=True)
                return False
            if not self._offered:
                self._offered = True
                return True
            self.asking, self.request, self._asked_for = True, 1, 0
        self._beat = self.heartbeat = (self._beat + 1) % WRAP
        self._own_beats.append(self._beat)
        return True

    def withdraw(self, to_ask_anew: bool = False) -> None:
        """Lower Request if it is ours, or was left by a crash. A rival's is left alone."""
        ours = self._seen is not None and self._seen[1] in self._own_beats
        # Lowering it ends the state that calls a standby in, so a standby is given time to see that.
        calling = self.plc_state in (PlcState.GRANTED, PlcState.HOLDER_DIED) and self._dead_for <= 3 * self._timeout
        abandoned = self._quiet_for > self._timeout and (to_ask_anew or not calling)
        lower = not self._rival and (self.asking or (self._raised and (ours or abandoned)))
        self.request = 0 if lower else None
        self.heartbeat = None
        self.granted = self.asking = self._offered = False
