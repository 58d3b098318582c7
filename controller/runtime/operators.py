"""The control process's dealings with the station: reports out, changes in."""

import time
from pathlib import Path

from controller.errors import within
from controller.messages import Answer, Change, Description, Greeting, Quantity, Refused, Report, Snapshot
from controller.opcua.pki import Pki
from controller.process import require_free_port
from controller.runtime.clock import Clock
from controller.runtime.station_process import StationProcess
from controller.runtime.unit import Unit
from controller.settings.controller import ControllerFile
from controller.station.users import read_users

_REPORT_EVERY_S = 0.045  # faster cycles are sent in batches, so that the station wakes less often


def check_station_files(settings: ControllerFile) -> None:
    """What would stop the station, found where it can be reported."""
    read_users(settings.station.users)
    pki = Pki(settings.pki)
    if settings.station.least_security != "none" or pki.certificate_path.exists():
        with within("station"):
            pki.identity()


def describe(unit: Unit) -> Description:
    design, file = unit.design, unit.design.model.file
    outputs, inputs = design.model.output_names, design.model.input_names
    return Description(
        name=design.settings.name,
        title=file.name,
        sample_time=design.settings.sample_time,
        measurements=[
            Quantity(name, it.description, it.unit, it.range, design.setpoint_range(name) if it.controlled else None)
            for name, it in file.outputs.items()
        ],
        valves=[
            Quantity(name, it.description, it.unit, it.range, limits)
            for (name, it), limits in zip(file.inputs.items(), design.plant.limits)
        ],
        pairs={name: {outputs[y]: inputs[u] for y, u in law.pairs} for name, law in unit.laws.items()},
        estimates=[
            Quantity(what, name, its_unit, (0.0, 0.0), None)
            for name, law in unit.laws.items()
            for what, its_unit in law.estimated.items()
        ],
    )


class Operators:
    def __init__(self, unit: Unit, clock: Clock, state_dir: Path, log_level: int) -> None:
        self._unit, self._clock, self._state_dir, self._log_level = unit, clock, state_dir, log_level
        settings = unit.design.settings
        check_station_files(settings)
        key = "bind" if settings.station.bind else "endpoint"
        require_free_port(settings.station.listen_address, f"{unit.design.path}: station.{key}")
        self.station = StationProcess(self._greeting, self._change)
        self._unsent: list[tuple[float, Snapshot]] = []
        self._sent_at = 0.0

    def _greeting(self) -> Greeting:
        settings = self._unit.design.settings
        return Greeting(
            description=describe(self._unit),
            settings=settings.station,
            pki=settings.pki,
            state_dir=self._state_dir,
            period=self._clock.period,
            log_level=self._log_level,
            snapshot=self._unit.snapshot(),
        )

    def report(self, snapshot: Snapshot, at_once: bool = False) -> None:
        self._unsent.append((time.time(), snapshot))
        if at_once or self._clock.woke_at - self._sent_at >= _REPORT_EVERY_S:
            self._flush()

    def _flush(self) -> None:
        if self._unsent:
            self.station.send(Report(self._unsent, self._clock.health()))
        self._unsent, self._sent_at = [], self._clock.woke_at

    def _change(self, change: Change) -> None:
        unit = self._unit
        try:
            if time.monotonic() > change.lapses_at:
                raise Refused("unavailable", "the control process was stalled, and the change has lapsed")
            match change.subject:
                case "setpoint":
                    unit.set_setpoint(change.name, change.value)
                case "manual":
                    unit.set_manual(change.name, change.value)
                case "mode":
                    unit.set_target(change.value)
                case "law":
                    unit.set_law(change.value)
        except Refused as refusal:
            self._answer(change, refusal)
        else:
            self._answer(change)

    def _answer(self, change: Change, refusal: Refused | None = None) -> None:
        self._flush()  # older snapshots must not arrive after the one that shows the change
        self.station.send(Answer(change.number, refusal.kind if refusal else None, str(refusal), self._unit.snapshot()))
