"""At start: gives the unit back what operators had said. What cannot be given back is named, never passed over."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import structlog

from controller.service.changes import Changes
from controller.service.meanings import how_it_changed, meaning_of
from controller.service.state_folder import StateFolder
from controller.service.stops import StopKeeper
from controller.settings.files import is_there
from controller.station.store import FILE_NAME, read_store, salvage_store, write_store
from controller.support.errors import BadInput, LoopwrightError
from controller.support.storage import set_aside
from controller.support.wording import change_name
from controller.unit.messages import Mode, Refused, Stored
from controller.unit.unit import Unit

log = structlog.get_logger()
_COMPANIONS = "profile_time", "lab_bias_before"  # they stand or fall with another key
_MOST_BIAS = 3.0  # ranges, which is how far two valid readings can differ
_LIMITS = "low_limit", "high_limit"
_BINDING = "setpoint", *_LIMITS, "in_service", "lab_bias"  # without one, Auto could move a valve against an operator


class Restored:
    """`dropped` lists the stored values that no longer apply, and `problem` says what is wrong with the folder."""

    def __init__(self, unit: Unit, folder: Path, claim: bool = True) -> None:
        """Without `claim`, nothing is written."""
        self._unit, self.changes = unit, Changes(unit)
        self.folder, self.stops = StateFolder(folder, claim), StopKeeper(unit, folder)
        self.problem, self._doubts = self.folder.problem, [self.folder.doubt]
        self.dropped: list[str] = []
        self.damage: dict[Path, str] = {}
        stored, stops = self._read_changes(), self.stops.read()
        self.dropped += self.stops.dropped
        if self.stops.damage:
            self.damage[self.stops.path] = self.stops.damage
        self._doubts += [f"{path.name} was damaged" for path in self.damage]
        if stops.duty and stops.duty.mode == Mode.Manual and not is_there(folder / FILE_NAME):
            stored["mode"] = Stored(Mode.Manual.name, None)
        selected = self._restore_mode(stored.pop("mode", None))
        self._restore({key: it.value for key, it in stored.items() if self._still_stands(key, it)})
        self._doubts += [
            f"law {unit.law} does not enforce the operators' limit on {name}"
            for name in stops.enforced
            if name not in unit.manager.enforced and any(f"{end}.{name}" in self.changes.kept for end in _LIMITS)
        ]
        unknown = "; ".join(filter(None, self._doubts))
        unit.restore(stops._replace(unknown=unknown or stops.unknown), selected)
        if self.folder.own:
            self._write_back()

    def log(self) -> None:
        for key, it in self.changes.kept.items():
            log.info("a stored change is restored", key=key, value=it.value)
        for words in self.dropped:
            log.warning("a stored change is dropped", what=words)
        for path, why in self.damage.items():
            log.error("a stored file cannot be understood", file=str(path), why=why)
        if self.problem:
            log.error("the state folder has a fault", why=self.problem)

    def _read_changes(self) -> dict[str, Stored]:
        try:
            return read_store(self.folder.path)
        except BadInput as error:
            self.damage[self.folder.path / FILE_NAME] = str(error).splitlines()[0]
            return salvage_store(self.folder.path)

    def _write_back(self) -> None:
        """The stops first: they hold the doubt that a damaged or dropped change leaves."""
        with contextlib.suppress(OSError):
            self._set_aside(self.stops.path)
        with contextlib.suppress(OSError):
            self.stops.keep()
            self.folder.forget_unstored()
            if self._set_aside(self.folder.path / FILE_NAME):
                write_store(self.folder.path, self.changes.kept)

    def _set_aside(self, path: Path) -> bool:
        if path in self.damage:
            words = f"{set_aside(path)} was set aside, and what it held may be missing: {self.damage[path]}"
            self.problem = f"{self.problem}; {words}" if self.problem else words
        return path in self.damage

    def _restore_mode(self, stored: Stored | None) -> Mode | None:
        """A `start_mode` that has been raised since an operator's Tracking wins. Nothing in the file undoes Manual."""
        if stored is None:
            return None
        if stored.value not in Mode.__members__:
            self._drop("mode", stored.value, "there is no such mode", binds=True)
            return None
        mode = Mode[str(stored.value)]
        then, now = stored.file, self.changes.in_file["mode"]
        if mode == Mode.Tracking and now not in (then, "tracking") and (then, now) != ("auto", "manual"):
            return None
        self.changes.keep("mode", stored.value)
        return mode

    def _drop(self, key: str, value: Any, why: str, binds: bool) -> None:
        what = change_name(key) + ("" if key.startswith("in_service.") else f" ({_figure(value)})")
        self.dropped.append(f"{what}, as {why}")
        if binds:
            self._doubts.append(f"{what} no longer applies")

    def _still_stands(self, key: str, stored: Stored) -> bool:
        (subject, _, name), (value, then, meaning) = key.partition("."), stored
        design, now = self._unit.design, self.changes.in_file.get(key)
        if value == then or (subject == "in_service" and value):  # it says no more than the file
            return False
        if subject in _COMPANIONS:
            return key in self.changes.in_file
        if subject == "setpoint" and name in design.model.controlled_names and key not in self.changes.in_file:
            self._drop(key, value, "a tag in the PLC holds it now", binds=False)
        elif key not in self.changes.in_file:
            self._drop(key, value, "the file no longer allows it", binds=subject in _BINDING)
        elif meaning is not None and meaning != (its_meaning := meaning_of(key, design, value)):
            self._drop(key, value, how_it_changed(meaning, its_meaning), binds=subject in _BINDING)
        elif then == now:
            return True
        elif subject in _LIMITS and isinstance(value, float) and isinstance(now, float):
            if value <= now if subject == "high_limit" else value >= now:
                return True
            self._drop(key, value, f"the file's new limit of {now:g} is tighter", binds=False)
        elif value != now:
            self._drop(key, value, f"the file has changed it to {_figure(self.changes.defaults.get(key))}", binds=False)
        return False

    def _restore(self, waiting: Mapping[str, Any]) -> None:
        refusals = self._restore_law_and_setpoints(waiting)
        for key, value in waiting.items():
            subject, _, name = key.partition(".")
            try:
                if subject == "tuning":
                    self.changes.retune_unchecked(name, value)
                elif subject == "in_service":
                    self._unit.steering.set_in_service(name, False, whatever_the_law=True)
                elif subject in (*_LIMITS, "price"):
                    self.changes.apply(subject, name, value)
                elif subject == "profile":
                    self._restore_profile(value, waiting.get("profile_time"))
                elif subject == "lab_bias":
                    self._restore_bias(name, value, waiting.get(f"lab_bias_before.{name}"))
            except (LoopwrightError, TypeError) as error:
                refusals[key] = str(error)
            if key in refusals:
                self._drop(key, value, refusals[key], binds=subject in _BINDING)
            else:
                self.changes.keep(key, value, even_if_the_files=subject in _LIMITS)
        self.changes.catch_up()

    def _restore_profile(self, name: Any, elapsed: Any) -> None:
        if name not in self._unit.design.settings.profiles or not (isinstance(elapsed, float) and elapsed >= 0):
            raise BadInput("it is not known how far it had come")
        self._unit.ramps.programmer.restore(name, elapsed)

    def _restore_bias(self, name: str, bias: Any, before: Any) -> None:
        span = self._unit.design.model.output_spans[self._unit.design.model.output_names.index(name)]
        if not (isinstance(bias, float) and abs(bias) <= _MOST_BIAS * span):
            raise BadInput("it is no bias that a result could have given")
        self._unit.labs[name].restore(bias, before if isinstance(before, float) else None)

    def _restore_law_and_setpoints(self, stored: Mapping[str, Any]) -> dict[str, str]:
        """Together, since they may fit each other though neither fits the file's. Returns why some do not fit."""
        unit, setpoints, refusals = self._unit, self._unit.setpoints, {}
        before = list(setpoints.values)
        for law in (stored.get("law", unit.law), unit.law):
            setpoints.values[:], misfits = before, {}
            if law not in unit.laws:
                refusals["law"] = f"there is no law {law!r:.70}"
                continue
            for key in (key for key in stored if key.startswith("setpoint.")):
                try:
                    setpoints.change(key.partition(".")[2], stored[key], law, linked=False)
                except (Refused, TypeError) as error:
                    misfits[key] = str(error)
            try:
                setpoints.check_law(law)
            except Refused as error:
                refusals["law"] = str(error)
            else:
                unit.law = law
                break
        return refusals | misfits


def _figure(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else f"{value!s:.70}"
