"""Applies operators' changes to the unit, and remembers those that must survive a restart."""

import asyncio
import dataclasses
import time
from typing import Any

from controller.laws.base import Law
from controller.laws.registry import build_law
from controller.laws.situations import Present
from controller.model.process import Model
from controller.model.stepping import SampledPlant
from controller.service.meanings import meaning_of
from controller.settings.laws import LawSettings
from controller.settings.tuning import Tunable, retuned, tunables
from controller.support.errors import BadInput
from controller.tuning.stability import OutOfTime, makes_unstable
from controller.unit.messages import Mode, Refused, Stored
from controller.unit.unit import Unit

# From a value's arrival, since it may have to queue. The station waits 20 s for the answer.
CHECK_S, _LAPSE_S = 9.0, 16.0


class Changes:
    """Keys are `mode`, `law`, `profile`, `profile_time`, `tuning.LAW.KEY`, and with `.NAME`: `setpoint`, `low_limit`,
    `high_limit`, `in_service`, `price`, `lab_bias` and `lab_bias_before`, which a withdrawal goes back to.

    `in_file` has what the file says for each, which may be nothing, and `defaults` the values that follow from that.
    """

    def __init__(self, unit: Unit) -> None:
        self._unit, design, settings = unit, unit.design, unit.design.settings
        self.laws = dict(settings.laws)
        self.defaults: dict[str, Any] = {f"tuning.{key}": it.value for key, it in self.tuning().items()}
        self.defaults["law"] = settings.law
        for name, (low, high) in unit.steering.limits.widest.items():
            self.defaults |= {f"low_limit.{name}": low, f"high_limit.{name}": high}
        self.in_file = self.defaults | {"mode": "standby" if settings.standby else settings.start_mode}
        for output, name in zip(design.model.controlled, design.model.controlled_names):
            if not settings.measurements[name].setpoint_node:
                self.in_file[f"setpoint.{name}"] = settings.measurements[name].setpoint
                self.defaults[f"setpoint.{name}"] = float(design.setpoints[output])
        self.in_file |= {f"in_service.{name}": None for name in unit.steering.availability.parts}
        for name, price in settings.prices.items():
            if not price.node:
                self.in_file[f"price.{name}"] = self.defaults[f"price.{name}"] = price.value
        for name in unit.labs:
            self.in_file |= {f"lab_bias.{name}": None, f"lab_bias_before.{name}": None}
            self.defaults[f"lab_bias.{name}"] = 0.0
        self.in_file |= {"profile": None, "profile_time": None} if settings.profiles else {}
        self._programmed: set[str] = set()  # the setpoints that a profile had at the last look
        self.kept: dict[str, Stored] = {}
        self._one_at_a_time = asyncio.Lock()

    def tuning(self) -> dict[str, Tunable]:
        return {f"{law}.{key}": it for law, settings in self.laws.items() for key, it in tunables(settings).items()}

    def keep(self, key: str, value: Any, even_if_the_files: bool = False) -> None:
        """A value that an operator puts back to the file's follows the file again."""
        is_the_files = value == self.defaults.get(key) or (key.startswith("in_service.") and value)
        if key in self.in_file and (even_if_the_files or not is_the_files):
            file = None if is_the_files else self.in_file[key]
            self.kept[key] = Stored(value, file, meaning_of(key, self._unit.design, value))
        else:
            self.kept.pop(key, None)

    def apply(self, subject: str, name: str, value: Any) -> None:
        match subject:
            case "setpoint":
                self._unit.set_setpoint(name, value)
            case "manual":
                self._unit.set_manual(name, value)
                if self._unit.target == Mode.Manual:
                    self.keep("mode", Mode.Manual.name)
            case "mode":
                self._unit.set_target(value)
                value = Mode(int(value)).name
            case "law":
                self._unit.set_law(value)
            case "low_limit" | "high_limit":
                self._unit.steering.set_limit(name, subject == "high_limit", value)
            case "in_service":
                self._unit.steering.set_in_service(name, value)
                value = float(value)
            case "price":
                self._unit.prices.change(name, value)
            case "profile":
                self._unit.set_profile(value)
            case "profile_hold":
                self._unit.ramps.programmer.hold(value)
            case "lab" | "lab_confirm" | "lab_withdraw":
                self._unit.tell_lab(subject, name, value)
        self.keep(f"{subject}.{name}".rstrip("."), value)
        self.catch_up()

    def catch_up(self) -> bool:
        """With what changes by itself: a profile's progress, and the results that a tag brings. Whether any has."""
        unit, before, programmer = self._unit, dict(self.kept), self._unit.ramps.programmer
        for name in self._programmed | unit.setpoints.programmed.keys():
            self.keep(f"setpoint.{name}", unit.setpoints.values[unit.design.model.output_names.index(name)])
        self._programmed = set(unit.setpoints.programmed)
        self.keep("profile", programmer.status.name or None)
        self.keep("profile_time", programmer.elapsed if programmer.lines else None)
        for name, lab in unit.labs.items():
            self.keep(f"lab_bias.{name}", lab.aim)
            self.keep(f"lab_bias_before.{name}", lab.aim_before)
        return self.kept != before

    def retune_unchecked(self, name: str, value: float) -> None:
        self._install(name, value, *self._build(name, value))

    async def retune(self, name: str, value: float, insisted: bool = False) -> None:
        """A value that makes the law unstable on its model is refused unless it is insisted on."""
        arrived = time.monotonic()
        async with self._one_at_a_time:
            settings, built = await asyncio.to_thread(self._build, name, value)
            if not insisted:
                now = self.present(name.partition(".")[0])
                await asyncio.to_thread(self._check, name, value, settings, now, arrived + CHECK_S)
            if time.monotonic() > arrived + _LAPSE_S:
                raise Refused("unavailable", "the control process was too busy, and the change has lapsed")
            self._install(name, value, settings, built)

    def present(self, law: str) -> Present:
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
                self.laws[law], settings, key, self._own_plant(), now, lambda: until - time.monotonic()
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
            settings = retuned(self.laws[law], key, value, self.defaults[f"tuning.{name}"])
            return settings, build_law(settings, self._own_plant())
        except (BadInput, ArithmeticError, ValueError) as error:
            raise Refused("out_of_range", str(error)) from None

    def _install(self, name: str, value: float, settings: LawSettings, built: Law) -> None:
        law = name.partition(".")[0]
        self.laws[law] = settings
        self._unit.replace_law(law, built)
        self.keep(f"tuning.{name}", value)
