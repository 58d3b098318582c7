"""Keeps on disk what was stopped and which mode the unit had, so that a restart neither starts nor ends one unseen."""

import hashlib
import json
from pathlib import Path
from typing import Literal

from controller.settings.fields import SecondVersion, Section
from controller.settings.files import is_there, load_json
from controller.support.background import BackgroundFile
from controller.support.errors import BadInput
from controller.support.storage import write_atomically
from controller.unit.messages import Mode
from controller.unit.stops import Duty, Stop, Stops
from controller.unit.unit import Unit

FILE_NAME = "stops.json"


class StoredStop(Section):
    why: str
    law: str = ""
    suspects: list[str] = []
    law_in_file: str = ""  # a digest of its table


class StoredDuty(Section):
    mode: Literal["Manual", "Auto"]
    manual: dict[str, float] = {}
    lost: str = ""


class StopsFile(Section):
    version: SecondVersion
    replaced: StoredStop | None = None
    final: StoredStop | None = None
    retired: dict[str, str] = {}
    unknown: str = ""  # version 1 ends before this
    duty: StoredDuty | None = None
    enforced: list[str] = []


class StopKeeper:
    """The control process writes this file itself, since a law may be stopped while the station is down."""

    def __init__(self, unit: Unit, folder: Path) -> None:
        self._record, self._laws, self.path = unit.stops, unit.design.settings.laws, folder / FILE_NAME
        self._file = BackgroundFile(self.path)
        self.damage = ""
        self.dropped: list[str] = []

    def _digest(self, law: str) -> str:
        if law not in self._laws:
            return ""
        return hashlib.sha256(self._laws[law].model_dump_json(exclude_defaults=True).encode()).hexdigest()[:16]

    def read(self) -> Stops:
        if not is_there(self.path):
            return Stops()
        try:
            stored = load_json(StopsFile, self.path)
        except BadInput as error:
            self.damage = str(error).splitlines()[0]
            return Stops()
        duty = Duty(Mode[stored.duty.mode], stored.duty.manual, stored.duty.lost) if stored.duty else None
        return Stops(
            self._standing(stored.replaced),
            self._standing(stored.final),
            stored.retired,
            stored.unknown,
            duty,
            stored.enforced,
        )

    def _standing(self, stop: StoredStop | None) -> Stop | None:
        if stop and stop.law_in_file != self._digest(stop.law):
            self.dropped.append(f"the stop of law {stop.law}, as the file has changed that law")
            return None
        return Stop(stop.why, stop.law, tuple(stop.suspects)) if stop else None

    def _text(self, stops: Stops) -> bytes:
        laws = {"replaced": stops.replaced, "final": stops.final}
        tree = {key: it and it._asdict() | {"law_in_file": self._digest(it.law)} for key, it in laws.items()}
        duty = stops.duty and stops.duty._asdict() | {"mode": stops.duty.mode.name}
        rest = {"retired": stops.retired, "unknown": stops.unknown, "duty": duty, "enforced": stops.enforced}
        return json.dumps({"version": 2, **tree, **rest}, indent=1).encode()

    def keep(self) -> None:
        """Writes the record before it returns, or raises. Either way the disk is kept up to date from then on."""
        self._record.on_change = lambda stops: self._file.write(self._text(stops))
        try:
            write_atomically(self.path, self._text(self._record.now))
        except OSError:
            self._record.on_change(self._record.now)
            raise

    def flush(self) -> None:
        self._file.flush()
