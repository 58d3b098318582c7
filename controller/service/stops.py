"""Keeps on disk which laws were stopped, so that a restart does not start them unasked."""

import hashlib
import json
from pathlib import Path

import structlog

from controller.settings.fields import Section, Version
from controller.settings.files import load_json
from controller.support.background import BackgroundFile
from controller.support.errors import BadInput
from controller.support.storage import set_aside
from controller.unit.stops import Stop, Stops
from controller.unit.unit import Unit

log = structlog.get_logger()
FILE_NAME = "stops.json"


class StoredStop(Section):
    why: str
    law: str = ""
    suspects: list[str] = []
    law_in_file: str = ""  # a digest of its table


class StopsFile(Section):
    version: Version
    replaced: StoredStop | None = None
    final: StoredStop | None = None
    retired: dict[str, str] = {}


class StopKeeper:
    """The control process writes this file itself, since a law may be stopped while the station is down."""

    def __init__(self, unit: Unit, folder: Path) -> None:
        self._laws, self._file = unit.design.settings.laws, BackgroundFile(folder / FILE_NAME)
        stops = self._read(folder / FILE_NAME)
        unit.restore(stops)
        unit.stops.on_change = self._write
        if (folder / FILE_NAME).exists() or any(stops):
            self._write(unit.stops.now)

    def _digest(self, law: str) -> str:
        if law not in self._laws:
            return ""
        return hashlib.sha256(self._laws[law].model_dump_json(exclude_defaults=True).encode()).hexdigest()[:16]

    def _read(self, path: Path) -> Stops:
        if not path.exists():
            return Stops()
        try:
            stored = load_json(StopsFile, path)
        except BadInput as error:
            log.error("the record of stopped laws cannot be understood", why=str(error), kept=str(set_aside(path)))
            return Stops(final=Stop(f"{FILE_NAME} was damaged, so a law may have been stopped"))
        return Stops(self._standing(stored.replaced), self._standing(stored.final), stored.retired)

    def _standing(self, stop: StoredStop | None) -> Stop | None:
        if stop and stop.law_in_file != self._digest(stop.law):
            log.warning("a law that was stopped has changed in the file, and may run again", law=stop.law)
            return None
        return Stop(stop.why, stop.law, tuple(stop.suspects)) if stop else None

    def _write(self, stops: Stops) -> None:
        laws = {"replaced": stops.replaced, "final": stops.final}
        tree = {key: it and it._asdict() | {"law_in_file": self._digest(it.law)} for key, it in laws.items()}
        self._file.write(json.dumps({"version": 1, **tree, "retired": stops.retired}, indent=1).encode())

    def flush(self) -> None:
        self._file.flush()
