"""Feeds the history from a thread of its own, so that a slow or full disk holds nobody up."""

import asyncio
import contextlib
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

import structlog

from controller.station.alarms import Alarm
from controller.station.history.database import FILE_NAME, JournalEntry, Reader, Writer
from controller.support.storage import set_aside
from controller.unit.messages import Description, Greeting, Mode, Refused, Report, Snapshot, Status

log = structlog.get_logger()
Result = TypeVar("Result")
_WRITE_EVERY_S, _PRUNE_EVERY_S, _RETRY_S, _STUCK_S = 0.5, 10.0, 3.0, 20.0
_LEAST_STEP_S = 0.9  # a leap second is one
_BACKLOG = 50_000  # samples that wait for the disk to come back
_DAMAGED = ("SQLITE_CORRUPT", "SQLITE_NOTADB")


def series_names(unit: Description) -> list[str]:
    """Each is also the id of a node, after the unit's name."""
    return [
        *(f"{it.name}.PV" for it in unit.measurements),
        *(f"{it.name}.Setpoint" for it in unit.measurements if it.allowed),
        *(f"{it.name}.Predicted" for it in unit.measurements),
        *(f"{it.name}.Output" for it in unit.valves),
        *(f"Estimates.{it.description}.{it.name}" for it in unit.estimates),
        "Mode.Actual",
        *(f"{it.name}.Advice" for it in unit.valves),
        *(f"{it.name}.{end}" for it in (*unit.measurements, *unit.valves) for end in ("LowLimit", "HighLimit")),
        *(f"{it.name}.PV" for it in unit.disturbances),
        *(f"{it.name}.SteadyTarget" for it in unit.valves),
        *(f"{it.name}.ModelHealth" for it in unit.measurements if it.name in unit.sensed),
        *(f"{name}.WorkingSetpoint" for name in unit.ramped),
        *(f"{name}.Lab.Bias" for name in unit.labs),
        *(f"Prices.{it.name}" for it in unit.prices),
        *["Cost"] * bool(unit.cost),
        *(f"{it.name}.LimitWorth" for it in unit.limited),
    ]


def _progress(status: Status) -> dict[str, str]:
    """What goes on without an operator. Holdback may stop and start a profile at every sample, so it is left out."""
    profile = status.profile
    words = "running" if profile.name and not profile.held else profile.words
    labs = {f"lab {name}": lab.words for name, lab in status.labs.items()}
    return labs | {f"profile {profile.name}".strip(): words}


class Recorder:
    def __init__(self, greeting: Greeting) -> None:
        self._unit, self._limits, self._folder = greeting.description, greeting.settings.history, greeting.state_dir
        self.names, self._period = series_names(self._unit), greeting.period
        self._ramped = [[it.name for it in self._unit.measurements].index(name) for name in self._unit.ramped]
        self._limited = [it.name for it in self._unit.limited]
        self._told = _progress(greeting.snapshot.status)
        self._clock_lead = time.time() - time.monotonic()
        self._samples: deque[tuple[float, Snapshot]] = deque(maxlen=_BACKLOG)
        self._events: deque[JournalEntry] = deque(maxlen=_BACKLOG)
        self._problem = "" if self._folder else f"No history is kept: {greeting.state_problem}"
        self._state: tuple[Any, ...] = ()
        self._last_alarm = 0
        self._turned_at, self._ending = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._run, args=[self._folder], name="history", daemon=True)
        if self._folder:
            self._thread.start()

    def take(self, report: Report) -> None:
        self._samples += report.samples
        for now, snapshot in report.samples:
            status = snapshot.status
            if (state := (status.actual, status.law, status.reason)) != self._state:
                self._state = state
                self.note(JournalEntry(now, "mode", f"{Mode(status.actual).name} under {status.law}", status.reason))
            if (status.labs or self._unit.profiles) and (told := _progress(status)) != self._told:
                for subject, words in told.items() - self._told.items():
                    self.note(JournalEntry(now, "progress", subject, words))
                self._told = told
        if report.is_last:
            self.note(JournalEntry(time.time(), "stop", "controller", "The controller was stopped"))

    def note_start(self, is_new_run: bool, alarms: Collection[Alarm]) -> None:
        """With the alarms that were active before."""
        now, self._last_alarm = time.time(), max(alarm.order for alarm in alarms)
        if is_new_run:
            self.note(JournalEntry(now, "start", "controller", "The controller was started"))
        else:
            self.note(JournalEntry(now, "start", "station", "The station was started again; control went on meanwhile"))
        for alarm in (alarm for alarm in alarms if alarm.active):
            self.note(JournalEntry(now, "alarm", alarm.name, alarm.message, new="standing"))

    def note(self, event: JournalEntry) -> None:
        self._events.append(event)

    def note_alarm(self, alarm: Alarm) -> None:
        if alarm.order > self._last_alarm:  # it came or went; acknowledging and shelving are in the audit
            self._last_alarm = alarm.order
            state = "active" if alarm.active else "normal"
            (log.warning if alarm.active else log.info)("alarm", name=alarm.name, state=state, message=alarm.message)
            self.note(JournalEntry(alarm.since, "alarm", alarm.name, alarm.message, new=state))

    def watch_clock(self) -> None:
        """Notes a step of the machine's clock, which explains a gap or a repeat in the times."""
        before, now, after = time.monotonic(), time.time(), time.monotonic()
        if after - before > _LEAST_STEP_S / 10:  # held up between the readings
            return
        step, self._clock_lead = now - after - self._clock_lead, now - after
        if abs(step) > _LEAST_STEP_S:
            log.warning("the machine's clock was set", seconds=round(step, 1))
            text = f"It was set {'ahead' if step > 0 else 'back'} by {abs(step):.1f} s"
            self.note(JournalEntry(now, "clock", "clock", text))

    def problem(self) -> str:
        stuck = self._folder and time.monotonic() - self._turned_at > _STUCK_S
        return "History is not being written: the disk does not answer" if stuck else self._problem

    def _row(self, now: float, snapshot: Snapshot) -> tuple[Any, ...]:
        setpoints = (value for it, value in zip(self._unit.measurements, snapshot.setpoints) if it.allowed)
        predicted = (None if seen is None else it for seen, it in zip(snapshot.measurements, snapshot.predicted))
        sensed = self._unit.sensed
        health = (value for it, value in zip(self._unit.measurements, snapshot.model_health) if it.name in sensed)
        return (
            now,
            *snapshot.measurements,
            *setpoints,
            *predicted,
            *snapshot.valves,
            *snapshot.estimates,
            snapshot.status.actual,
            *snapshot.next_valves,
            *(end for it in (*self._unit.measurements, *self._unit.valves) for end in snapshot.status.limits[it.name]),
            *snapshot.disturbances,
            *snapshot.steady_valves,
            *health,
            *(snapshot.working_setpoint(index) for index in self._ramped),
            *snapshot.lab_biases,
            *snapshot.prices,
            *[snapshot.cost] * bool(self._unit.cost),
            *(None if snapshot.worths is None else snapshot.worths.get(name, 0.0) for name in self._limited),
        )

    def _run(self, folder: Path) -> None:
        writer, pruned_at, pause = None, 0.0, 0.0
        rows: deque[tuple[Any, ...]] = deque(maxlen=_BACKLOG)
        events: deque[JournalEntry] = deque(maxlen=_BACKLOG)
        while True:
            ending, self._turned_at = self._ending.wait(pause), time.monotonic()
            rows += [self._row(*self._samples.popleft()) for _ in range(len(self._samples))]
            events += [self._events.popleft() for _ in range(len(self._events))]
            try:
                writer = writer or Writer(folder, self.names, self._period)
                if self._turned_at - pruned_at > _PRUNE_EVERY_S:
                    pruned_at = self._turned_at
                    writer.prune(self._limits.max_age, self._limits.max_megabytes * 1e6)
                writer.write(rows, events)
                rows.clear()
                events.clear()
                self._problem, pause = "", _WRITE_EVERY_S
            except (sqlite3.Error, OSError) as error:
                if writer:
                    writer.close()
                writer, pause, self._problem = None, _RETRY_S, self._explain(folder / FILE_NAME, error)
            if ending:
                return writer.close() if writer else None

    def _explain(self, path: Path, error: Exception) -> str:
        with contextlib.suppress(OSError):
            if getattr(error, "sqlite_errorname", "") in _DAMAGED:
                return f"The history was damaged, and is set aside as {set_aside(path, '-wal', '-shm')}"
        return f"History is not being written to {path}: {error}; check the disk and the file's owner"

    async def read(self, query: Callable[[Reader], Result]) -> Result:
        def run(folder: Path) -> Result:
            with Reader(folder) as reader:
                return query(reader)

        with contextlib.suppress(sqlite3.Error, KeyError):
            if self._folder:
                return await asyncio.to_thread(run, self._folder)
        raise Refused("unavailable", "the history cannot be read")

    def close(self) -> None:
        self._ending.set()
        if self._folder:
            self._thread.join(2.0)
