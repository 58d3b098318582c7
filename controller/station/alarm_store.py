"""Keeps the alarms that are listed or shelved through a restart of the station or the whole controller."""

import json
import time
from pathlib import Path

import structlog

from controller.settings.fields import Section, Version
from controller.settings.files import is_there, load_json
from controller.station.alarms import Alarm, Alarms
from controller.support.background import BackgroundFile
from controller.support.errors import BadInput
from controller.unit.messages import Greeting

log = structlog.get_logger()
FILE_NAME = "alarms.json"
_AS_THEY_ARE = "active", "acknowledged", "message", "since", "onset", "comment", "user"
_MOST_NAMED = 8


class StoredAlarm(Section):
    active: bool
    acknowledged: bool
    message: str
    since: float
    onset: float
    comment: str
    user: str
    shelved_for: float | None  # seconds from `written`


class AlarmsFile(Section):
    version: Version
    run: str  # of the control process
    written: float
    alarms: dict[str, StoredAlarm]  # the latest to come or go is last


class AlarmStore:
    """It also raises `ChangesDropped`, once for each start of the control process that dropped something."""

    def __init__(self, alarms: Alarms, greeting: Greeting) -> None:
        self._alarms, self._run, folder = alarms, greeting.run, greeting.state_dir
        self._file = folder and BackgroundFile(folder / FILE_NAME)
        found_in = folder or greeting.others_dir
        self._lost: list[str] = []
        self.is_new_run = not found_in or self._restore(found_in / FILE_NAME) != greeting.run
        self._dropped = greeting.dropped if self.is_new_run else ()

    def _restore(self, path: Path) -> str:
        """Returns the run that wrote it."""
        if not is_there(path):
            return ""
        try:
            stored = load_json(AlarmsFile, path)
        except BadInput as error:
            log.error("a stored file cannot be understood", file=str(path), why=str(error).splitlines()[0])
            self._lost.append(f"the list of alarms, as {FILE_NAME} was damaged")
            return ""
        away = max(time.time() - stored.written, 0.0)  # a clock that was set back must not lengthen a shelving
        for name, it in stored.alarms.items():
            if name in self._alarms.all:
                shelved_for = None if it.shelved_for is None else it.shelved_for - away
                self._alarms.restore(name, {key: getattr(it, key) for key in _AS_THEY_ARE}, shelved_for)
            elif not it.acknowledged:
                self._lost.append(f"the alarm “{it.message}”, as the file no longer has {name}")
        return stored.run

    def begin(self) -> None:
        """The alarm is on the disk on return, since the changes that it names are about to be written over."""
        self._alarms.listeners.append(self._write)
        alarm, news = self._alarms.all["ChangesDropped"], [*self._dropped, *self._lost]
        if news := [it for it in news if not (alarm.active and it in alarm.message)]:
            more = f"; and {len(news) - _MOST_NAMED} more, named in the log" if len(news) > _MOST_NAMED else ""
            message = f"Dropped at the start: {'; '.join(news[:_MOST_NAMED])}{more}. Enter again what is still wanted"
            earlier = f". {alarm.message[:2000]}" if alarm.active else ""
            self._alarms.set(alarm.name, "")
            self._alarms.set(alarm.name, message + earlier)
        self._write()
        if news and self._file:
            self._file.flush()

    def end(self) -> None:
        """That the control process has ended is no news to the next one."""
        self._file = None

    def _write(self, _changed: Alarm | None = None) -> None:
        if self._file:
            kept = sorted((it for it in self._alarms.all.values() if it.shown or it.shelved), key=lambda it: it.order)
            alarms = {
                it.name: {key: getattr(it, key) for key in _AS_THEY_ARE}
                | {"shelved_for": it.shelved_for() if it.shelved else None}
                for it in kept
            }
            tree = {"version": 1, "run": self._run, "written": time.time(), "alarms": alarms}
            self._file.write(json.dumps(tree, indent=1).encode())
