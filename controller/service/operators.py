"""The control process's dealings with the station: reports out, changes in."""

import asyncio
import secrets
import time
from pathlib import Path
from typing import Any

from controller.opcua.pki import Pki
from controller.service.clock import Clock
from controller.service.restoring import Restored
from controller.service.station_process import StationProcess
from controller.settings.controller import ControllerFile
from controller.settings.model import Input, Output
from controller.station.captions import captions
from controller.station.users import read_users
from controller.station.web.tls import tls_context
from controller.support.errors import within
from controller.support.process import keep_until_done, require_free_port
from controller.unit.messages import (
    Answer,
    Change,
    Description,
    Greeting,
    Plan,
    Playground,
    Quantity,
    Refused,
    Report,
    Snapshot,
    Stored,
)
from controller.unit.prices import ANY_PRICE
from controller.unit.unit import Unit

_REPORT_EVERY_S = 0.045  # faster cycles are sent in batches, so that the station wakes less often
_PLAN_EVERY_S, _KEEP_EVERY_S = 0.5, 1.0


def check_station_files(settings: ControllerFile) -> None:
    read_users(settings.station.users)
    _check_certificates(settings)


def _check_certificates(settings: ControllerFile) -> None:
    """What would stop the station, found where it can be reported. A bad users file only raises an alarm there."""
    pki = Pki(settings.pki)
    if settings.station.least_security != "none" or pki.certificate_path.exists():
        with within("station"):
            pki.identity()
    with within("station.http"):
        tls_context(settings.station, pki)


def describe(unit: Unit) -> Description:
    design, file = unit.design, unit.design.model.file
    outputs, inputs = design.model.output_names, design.model.input_names

    def quantity(name: str, signal: Input | Output, allowed: tuple[float, float] | None) -> Quantity:
        limits = unit.steering.limits.widest[name] if name in (*inputs, *design.settings.measurements) else None
        critical = name not in unit.steering.availability.parts
        return Quantity(name, signal.description, signal.unit, signal.range, allowed, limits, critical)

    return Description(
        name=design.settings.name,
        title=file.name,
        sample_time=design.settings.sample_time,
        measurements=[
            quantity(name, it, design.setpoint_range(name) if it.controlled else None)
            for name, it in file.outputs.items()
        ],
        valves=[quantity(name, it, limits) for (name, it), limits in zip(file.inputs.items(), design.plant.limits)],
        pairs={name: {outputs[y]: inputs[u] for y, u in law.structure.pairs} for name, law in unit.laws.items()},
        estimates=[
            Quantity(what, name, its_unit, (0.0, 0.0), None)
            for name, law in unit.laws.items()
            for what, its_unit in law.structure.estimated.items()
        ],
        sensed=[
            *(name for name, sensor in design.settings.measurements.items() if sensor.node),
            *(name for name, valve in design.settings.valves.items() if valve.position),
        ],
        enforced={name: [outputs[output] for output in law.structure.enforced] for name, law in unit.laws.items()},
        disturbances=[quantity(name, file.disturbances[name], None) for name in design.settings.disturbances],
        ramped=unit.ramps.names,
        profiles={name: max(it[-1][0] for it in lines.values()) for name, lines in design.settings.profiles.items()},
        labs=list(unit.labs),
        prices=[
            Quantity(name, "", it.unit, it.valid_range or (0.0, 0.0), None if it.node else it.valid_range or ANY_PRICE)
            for name, it in design.settings.prices.items()
        ],
        cost=cost.text if (cost := unit.manager.cost) else "",
        cost_is_gain=bool(cost and cost.is_gain),
    )


class Operators:
    def __init__(self, unit: Unit, clock: Clock, state_dir: Path, log_level: int) -> None:
        self._unit, self._clock, self._log_level = unit, clock, log_level
        settings = unit.design.settings
        _check_certificates(settings)
        key = "bind" if settings.station.bind else "endpoint"
        require_free_port(settings.station.listen_address, f"{unit.design.path}: station.{key}")
        if settings.station.http:
            require_free_port(settings.station.http, f"{unit.design.path}: station.http")
        self._restored, self._run = Restored(unit, state_dir), secrets.token_hex(8)
        self._restored.log()
        self._changes, self.folder = self._restored.changes, self._restored.folder
        self.station = StationProcess(self._greeting, self._change)
        self._unsent: list[tuple[float, Snapshot]] = []
        self._sent_at = self._planned_at = self._kept_at = 0.0
        self.playground: Playground | None = None  # no file or variable can set it: only the demo does

    def _greeting(self) -> Greeting:
        settings, model = self._unit.design.settings, self._unit.design.model.file
        units = {
            name: it.unit for table in (model.inputs, model.disturbances, model.outputs) for name, it in table.items()
        }
        return Greeting(
            description=describe(self._unit),
            settings=settings.station,
            pki=settings.pki,
            alarms=settings.alarms,
            state_dir=self.folder.own,
            state_problem=self._restored.problem,
            kept=self._changes.kept,
            tuning=self._changes.tuning(),
            period=self._clock.period,
            log_level=self._log_level,
            snapshot=self._unit.snapshot(),
            captions=captions(settings.laws, units),
            playground=self.playground,
            defaults=self._changes.defaults,
            dropped=self._restored.dropped,
            others_dir=None if self.folder.own else self.folder.path,
            run=self._run,
        )

    def report(self, snapshot: Snapshot, is_last: bool = False) -> None:
        self._unsent.append((time.time(), snapshot))
        if is_last or self._clock.woke_at - self._sent_at >= _REPORT_EVERY_S:
            self._flush(is_last)

    def _flush(self, is_last: bool = False) -> None:
        if self._unsent:
            news = self._fresh_plan(), is_last, self._fresh_progress(is_last)
            self.station.send(Report(self._unsent, self._clock.health(), *news))
        self._unsent, self._sent_at = [], self._clock.woke_at

    def _fresh_progress(self, is_last: bool) -> dict[str, Stored] | None:
        if self._clock.woke_at - self._kept_at < _KEEP_EVERY_S and not is_last:
            return None
        self._kept_at = self._clock.woke_at
        return self._changes.kept if self._changes.catch_up() else None

    def _fresh_plan(self) -> Plan | None:
        if self._clock.woke_at - self._planned_at < _PLAN_EVERY_S:
            return None
        self._planned_at = self._clock.woke_at
        return self._unit.plan() or Plan([], {}, [], {})

    def _change(self, change: Change) -> None:
        try:
            if time.monotonic() > change.lapses_at:
                raise Refused("unavailable", "the control process was stalled, and the change has lapsed")
            if change.subject == "tuning":
                keep_until_done(asyncio.create_task(self._retune(change)))
                return
            self._changes.apply(change.subject, change.name, self._in_plant_time(change))
        except Refused as refusal:
            self._answer(change, refusal)
        else:
            self._answer(change)

    def _in_plant_time(self, change: Change) -> Any:
        """A lab result comes with its sample's time of day, and the unit knows only ages."""
        if change.subject != "lab":
            return change.value
        speed = self._unit.design.settings.sample_time / self._clock.period
        return change.value[0], (time.time() - change.value[1]) * speed

    async def _retune(self, change: Change) -> None:
        try:
            await self._changes.retune(change.name, change.value, change.insisted)
        except Refused as refusal:
            self._answer(change, refusal)
        else:
            self._answer(change)

    def _answer(self, change: Change, refusal: Refused | None = None) -> None:
        self._flush()  # older snapshots must not arrive after the one that shows the change
        kind = refusal.kind if refusal else None
        if not refusal:
            self.folder.note_change()
        self.station.send(Answer(change.number, kind, str(refusal), self._unit.snapshot(), self._changes.kept))
