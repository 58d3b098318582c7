"""Applies operators' changes to the unit, and remembers those that must survive a restart."""

import asyncio
import dataclasses
import fcntl
import time
from pathlib import Path
from typing import Any

import structlog

from controller.laws.base import Law
from controller.laws.registry import build_law
from controller.laws.situations import Present
from controller.model.process import Model
from controller.model.stepping import SampledPlant
from controller.service.stops import StopKeeper
from controller.settings.laws import LawSettings
from controller.settings.tuning import Tunable, retuned, tunables
from controller.station.store import FILE_NAME, read_store
from controller.support.errors import BadInput, LoopwrightError
from controller.support.storage import make_file, make_folder, set_aside
from controller.tuning.stability import OutOfTime, makes_unstable
from controller.unit.messages import Refused, Stored
from controller.unit.unit import Unit

log = structlog.get_logger()
# From a value's arrival, since it may have to queue. The station waits 20 s for the answer.
_CHECK_S, _LAPSE_S = 9.0, 16.0


class Changes:
    """Keys are `law`, `tuning.LAW.KEY`, and `setpoint`, `low_limit`, `high_limit` or `in_service` with `.NAME`.

    `folder` is None if nothing can be kept there.
    """

    def __init__(self, unit: Unit, folder: Path) -> None:
        self._unit, settings = unit, unit.design.settings
        self._laws = dict(settings.laws)
        self._in_file: dict[str, Any] = {f"tuning.{key}": it.value for key, it in self.tuning().items()}
        self._in_file["law"] = settings.law
        for name in unit.design.model.controlled_names:
            if not settings.measurements[name].setpoint_node:
                self._in_file[f"setpoint.{name}"] = settings.measurements[name].setpoint
        for name, (low, high) in unit.steering.limits.widest.items():
            self._in_file |= {f"low_limit.{name}": low, f"high_limit.{name}": high}
        self._in_file |= {f"in_service.{name}": None for name in unit.steering.availability.parts}
        self.kept: dict[str, Stored] = {}
        self.folder: Path | None = None
        self.problem = ""
        self._one_at_a_time = asyncio.Lock()
        self._restore(self._open(folder))
        self.stops = self.folder and StopKeeper(unit, self.folder)

    def _open(self, folder: Path) -> dict[str, Stored]:
        stored: dict[str, Stored] = {}
        try:
            make_folder(folder)
            self._lock = make_file(folder / "lock").open("a")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            try:
                stored = read_store(folder)
            except BadInput as error:
                why = str(error).splitlines()[0]
                self.problem = f"{set_aside(folder / FILE_NAME)} was set aside, and the file's values rule: {why}"
            self.folder = folder
        except BlockingIOError:
            self.problem = f"another controller uses {folder}; give this one its own with --state-dir"
        except OSError as error:
            self.problem = f"{folder} cannot be used ({error.strerror}); name another with --state-dir"
        if self.problem:
            log.error("stored changes are not restored", why=self.problem)
        return stored

    def _restore(self, stored: dict[str, Stored]) -> None:
        waiting = dict[str, Any]()
        for key, change in stored.items():
            if self._in_file.get(key, ()) == change.file:
                waiting[key] = change.value
            else:
                log.warning("the file has changed and wins", key=key, stored=change.value, file=self._in_file.get(key))
        refusals = self._restore_law_and_setpoints(waiting)
        for key, value in waiting.items():
            subject, _, name = key.partition(".")
            try:
                if subject == "tuning":
                    self._install(name, value, *self._build(name, value))
                elif subject == "in_service":
                    self._unit.steering.set_in_service(name, bool(value), whatever_the_law=True)
                elif subject.endswith("_limit"):
                    self.apply(subject, name, value)
            except (LoopwrightError, TypeError) as error:
                refusals[key] = str(error)
            if key in refusals:
                why = refusals[key]
                log.warning("a stored change no longer fits, and the file wins", key=key, stored=value, why=why)
            else:
                self._keep(key, value)
                log.info("a stored change is restored", key=key, value=value)

    def _restore_law_and_setpoints(self, stored: dict[str, Any]) -> dict[str, str]:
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

    def tuning(self) -> dict[str, Tunable]:
        return {f"{law}.{key}": it for law, settings in self._laws.items() for key, it in tunables(settings).items()}

    def _keep(self, key: str, value: Any) -> None:
        if key in self._in_file:
            self.kept[key] = Stored(value, self._in_file[key])

    def apply(self, subject: str, name: str, value: Any) -> None:
        match subject:
            case "setpoint":
                self._unit.set_setpoint(name, value)
            case "manual":
                self._unit.set_manual(name, value)
            case "mode":
                self._unit.set_target(value)
            case "law":
                self._unit.set_law(value)
            case "low_limit" | "high_limit":
                self._unit.steering.set_limit(name, subject == "high_limit", value)
            case "in_service":
                self._unit.steering.set_in_service(name, value)
                value = float(value)
        self._keep(f"{subject}.{name}".rstrip("."), value)

    async def retune(self, name: str, value: float, insisted: bool = False) -> None:
        """A value that makes the law unstable on its model is refused unless it is insisted on."""
        arrived = time.monotonic()
        async with self._one_at_a_time:
            settings, built = await asyncio.to_thread(self._build, name, value)
            if not insisted:
                now = self._present(name.partition(".")[0])
                await asyncio.to_thread(self._check, name, value, settings, now, arrived + _CHECK_S)
            if time.monotonic() > arrived + _LAPSE_S:
                raise Refused("unavailable", "the control process was too busy, and the change has lapsed")
            self._install(name, value, settings, built)

    def _present(self, law: str) -> Present:
        """A law that is not in use is judged at the nearest setpoints that it would accept."""
        design, snapshot = self._unit.design, self._unit.snapshot()
        setpoints = list(snapshot.setpoints)
        for output, name in zip(design.model.controlled, design.model.controlled_names):
            low, high = design.setpoint_range(name, law)
            setpoints[output] = min(max(setpoints[output], low), high)
        return Present(setpoints, list(snapshot.valves))

    def _check(self, name: str, value: float, settings: LawSettings, now: Present, until: float) -> None:
        law, _, key = name.partition(".")
        try:
            unstable = makes_unstable(
                self._laws[law], settings, key, self._own_plant(), now, lambda: until - time.monotonic()
            )
        except OutOfTime:
            raise Refused("must_insist", f"{key} = {value:g} could not be checked in time") from None
        except (BadInput, ArithmeticError, ValueError) as error:
            raise Refused("must_insist", f"{key} = {value:g} could not be checked ({error})") from None
        if unstable:
            raise Refused("must_insist", f"{key} = {value:g} makes law {law} unstable on the model")

    def _own_plant(self) -> SampledPlant:
        """For another thread, since the running laws' compiled functions serve one thread at a time."""
        plant = self._unit.design.plant
        return dataclasses.replace(plant, model=Model(plant.model.file))

    def _build(self, name: str, value: float) -> tuple[LawSettings, Law]:
        law, _, key = name.partition(".")
        try:
            settings = retuned(self._laws[law], key, value, self._in_file[f"tuning.{name}"])
            return settings, build_law(settings, self._own_plant())
        except (BadInput, ArithmeticError, ValueError) as error:
            raise Refused("out_of_range", str(error)) from None

    def _install(self, name: str, value: float, settings: LawSettings, built: Law) -> None:
        law = name.partition(".")[0]
        self._laws[law] = settings
        self._unit.replace_law(law, built)
        self._keep(f"tuning.{name}", value)
