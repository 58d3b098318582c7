"""What the events say: why Auto was left, which alarms came, what was out of service, and when the clock was set."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.reporting.batches import longest_step
from controller.station.history.database import JournalEntry, Reader

END_OF_TIME = 2.0**33
BROKE_OFF = "the record broke off in Auto, as after a crash or a power cut"
CRASHED = "the control process stopped"
_FIGURE = re.compile(r"(?<![\w.])-?\d+(\.\d+)?(e[-+]?\d+)?")
# The wording of mode and clock events is part of the stored format: released histories have no field for these.
_CLOCK_STEP = re.compile(r"(ahead|back) by (\d+(?:\.\d+)?) s")
_OUT = ".OutOfService"
_MOST_KINDS = 1000


class Counts:
    def __init__(self) -> None:
        self._kinds: dict[str, tuple[int, str]] = {}

    def add(self, kind: str, text: str) -> None:
        if kind not in self._kinds and len(self._kinds) >= _MOST_KINDS:
            kind = text = "others"
        self._kinds[kind] = self._kinds.get(kind, (0, ""))[0] + 1, text

    def ranked(self) -> list[tuple[str, int, str]]:
        """Each kind with its count and its last text, the most frequent first."""
        return sorted(((kind, *rest) for kind, rest in self._kinds.items()), key=lambda it: -it[1])


@dataclass
class _Outage:
    start: float
    restart: float = math.inf  # a restart forgets an alarm without an event, so it may have ended here


class Journal:
    """Reads every event, since what happened before the span says how it began."""

    def __init__(self, reader: Reader, span: tuple[float, float]) -> None:
        self._reader, self._span = reader, span
        self._exits, self._alarms, self._in_auto = Counts(), Counts(), False
        self._silent: JournalEntry | None = None  # since then the control process has not been heard from
        self._starts_are_noted = False  # the first two releases noted none
        self._open: dict[str, _Outage] = {}
        self._outages: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.clock_steps: list[tuple[float, float]] = []  # the time after each, and the seconds ahead
        self.standing: dict[str, str] = {}  # the alarms that were active at the end of the span, with their messages
        takers = {
            "mode": self._take_mode,
            "alarm": self._take_alarm,
            "clock": self._take_clock,
            "start": self._take_start,
        }
        for event in reader.events(0.0, END_OF_TIME):
            if event.kind in takers:
                takers[event.kind](event)
        if self._silent and self._in_auto:
            self._leave_auto(self._silent, CRASHED)
        for name, outage in self._open.items():
            self._outages[name].append((outage.start, outage.restart))
        self._edges = {
            name: np.sort(np.array([it for it in outages if it[0] <= it[1]]).reshape(-1, 2), axis=0).T
            for name, outages in self._outages.items()
        }

    def _within(self, event: JournalEntry) -> bool:
        return self._span[0] <= event.time <= self._span[1]

    def _follows_a_gap(self, time: float) -> bool:
        any_series = list(self._reader.series)[:1]
        times = [row[0] for row in self._reader.samples(any_series, time - 2e-6, 0.0, limit=6)]
        return len(times) > 1 and bool(time - times[0] > longest_step(-float(np.median(np.diff(times)))))

    def _take_start(self, event: JournalEntry) -> None:
        self._starts_are_noted = True
        if event.time <= self._span[1]:
            self.standing.clear()  # those that outlast a start are noted again after it
        self._note_restart(event, of_control=event.what == "controller")

    def _note_restart(self, event: JournalEntry, of_control: bool, then: str = "") -> None:
        for outage in self._open.values():
            outage.restart = min(outage.restart, event.time)
        if of_control and self._in_auto and self._silent:
            self._leave_auto(self._silent, CRASHED)
        elif of_control and self._in_auto:
            self._leave_auto(event, f"{BROKE_OFF}; then: {then}" if then else BROKE_OFF)
        self._silent = None

    def _take_mode(self, event: JournalEntry) -> None:
        mode = event.what.partition(" ")[0]
        if not self._starts_are_noted and (self._in_auto or self._open) and self._follows_a_gap(event.time):
            self._note_restart(event, of_control=True, then=event.text)
        if self._in_auto and mode != "Auto":
            self._leave_auto(event, event.text or f"an operator selected {mode}")
        self._in_auto = mode == "Auto"

    def _leave_auto(self, event: JournalEntry, why: str) -> None:
        self._in_auto = False
        if self._within(event):
            self._exits.add(_FIGURE.sub("#", why), why)

    def _take_alarm(self, event: JournalEntry) -> None:
        active = event.new != "normal"
        if event.new == "active" and self._within(event):
            self._alarms.add(event.what, event.text)
        if event.time <= self._span[1]:
            self.standing.pop(event.what, None)
            if active:
                self.standing[event.what] = event.text
        if event.what == "ControlStopped":  # if it goes back to normal, that was a stall, which Auto may outlast
            self._silent = event if active else None
        if event.what.endswith(_OUT):
            name = event.what.removesuffix(_OUT)
            if outage := self._open.pop(name, None):
                self._outages[name].append((outage.start, min(outage.restart, event.time) if active else event.time))
            if active:
                self._open[name] = _Outage(event.time)

    def _take_clock(self, event: JournalEntry) -> None:
        if found := _CLOCK_STEP.search(event.text):
            ahead = float(found[2]) * (1 if found[1] == "ahead" else -1)
            self.clock_steps.append((event.time, ahead))
            for name, outage in self._open.items():
                if ahead < 0 and outage.restart == math.inf:
                    self._outages[name].append((outage.start, event.time - ahead))
                    outage.start = event.time

    def out_of_service(self, name: str, times: np.ndarray) -> np.ndarray:
        if name not in self._edges:
            return np.zeros(len(times), dtype=bool)
        begun, ended = (np.searchsorted(edge, times, side="right") for edge in self._edges[name])
        return np.asarray(begun > ended)

    def figures(self) -> dict[str, Any]:
        return {
            "left_auto": [{"reason": text, "count": count} for _, count, text in self._exits.ranked()],
            "alarms": [{"name": name, "count": count, "message": text} for name, count, text in self._alarms.ranked()],
            "clock_steps": [ahead for time, ahead in self.clock_steps if self._span[0] <= time <= self._span[1]],
        }
