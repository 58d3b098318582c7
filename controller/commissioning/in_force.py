"""What `run` would take from the state folder, and whether the laws are stable with it."""

import time
from collections.abc import Callable
from pathlib import Path

from controller.service import stops
from controller.service.changes import CHECK_S
from controller.service.restoring import Restored
from controller.settings.files import is_there
from controller.station import store
from controller.support.errors import BadInput
from controller.support.wording import cell_text, change_name
from controller.tuning.stability import OutOfTime, is_unstable
from controller.unit.design import Design
from controller.unit.unit import Unit


class InForce:
    def __init__(self, design: Design, folder: Path) -> None:
        self._design, self._folder = design, folder
        self.laws = dict(design.settings.laws)
        self.warnings: list[str] = []
        self._restored: Restored | None = None
        if any(is_there(folder / name) for name in (store.FILE_NAME, stops.FILE_NAME)):
            try:
                unit = Unit(design)
            except BadInput:  # which the laws' own inspection reports
                return
            self._describe(unit, Restored(unit, folder, claim=False))

    def _describe(self, unit: Unit, restored: Restored) -> None:
        self._restored, changes, record = restored, restored.changes, unit.stops.now
        self.laws = changes.laws
        said = [f"{path.name} cannot be understood: {why}" for path, why in restored.damage.items()]
        for key, it in changes.kept.items():
            if key.startswith("in_service."):
                said.append(f"an operator has taken {key.partition('.')[2]} out of service")
            elif key == "profile":
                said.append(f"profile {it.value} is under way, and will wait where it was")
            elif key in changes.defaults and it.value != changes.defaults[key]:
                file = cell_text(changes.defaults[key])
                said.append(f"{change_name(key)} is {cell_text(it.value)} as stored, and {file} in the file")
        said += [f"the next start drops {words}" for words in restored.dropped]
        said += [f"{name} is out of service: {why}" for name, why in record.retired.items()]
        status, settings = unit.snapshot().status, self._design.settings
        said += [status.fallback_reason] if status.fallback_reason else []
        if record.final or record.unknown:
            said.append(f"Auto waits for an operator: {record.final.why if record.final else record.unknown}")
        elif status.target < ("tracking", "manual", "auto").index(settings.start_mode):
            said.append(f"start_mode gives way to the operators' last mode, {changes.kept['mode'].value}")
        self.warnings = [f"{self._folder}: {words}" for words in said]

    def retuned_keys(self, law: str) -> list[str]:
        kept = self._restored.changes.kept if self._restored else ()
        return [key.removeprefix("tuning.") for key in kept if key.startswith(f"tuning.{law}.")]

    def is_unstable(self, law: str) -> bool | None:
        """On the model, at the setpoints in force. None if that cannot be told."""
        now = self._restored.changes.present(law) if self._restored else None
        try:
            return is_unstable(self.laws[law], self._design.plant, now, _countdown(CHECK_S))
        except (OutOfTime, BadInput, ArithmeticError, ValueError):
            return None


def _countdown(seconds: float) -> Callable[[], bool]:
    until = time.monotonic() + seconds
    return lambda: time.monotonic() < until
