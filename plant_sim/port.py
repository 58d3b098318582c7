"""The simulated PLC as a controller's cycle sees it, on virtual time and without a socket."""

from collections.abc import Coroutine
from typing import Any

from controller.signals.validation import Reading, Readings
from controller.support.errors import Late, LinkDown
from controller.unit.cycle import NewConnection
from controller.unit.design import Design
from controller.unit.messages import Mode
from controller.unit.unit import Writes
from plant_sim.plant import Plant
from plant_sim.settings import ScenarioEvent

_BAD = "its status is BadSensorFailure"
_LATE = "the PLC did not answer in time"


def at_once(cycle: Coroutine[Any, Any, None]) -> None:
    """Runs a cycle on a `SimulatedPort`, which never waits, so it needs no event loop."""
    for _ in cycle.__await__():
        raise RuntimeError("a cycle on virtual time has waited")


class SimulatedPort:
    def __init__(self, design: Design, plant: Plant, channel: int = 0) -> None:
        settings = self._settings = design.settings
        self._plant, self._plc = plant, plant.plc
        self._channel, self._other = plant.plc.channels[channel], plant.plc.channels[1 - channel]
        signals = {**settings.measurements, **settings.disturbances}
        self._sensors = {name: plant.sensors[name] for name, it in signals.items() if it.node}
        self._valve_names = design.model.input_names
        self._valves = [plant.scenario.model.input_names.index(name) for name in self._valve_names]
        self._positions = {name: plant.valves[name] for name, it in settings.valves.items() if it.position}
        tables, instruments = {**settings.measurements, **settings.valves}, {**plant.sensors, **plant.valves}
        self._local = {name: instruments[name] for name, it in tables.items() if it.local}
        self._setpoints = [name for name, it in settings.measurements.items() if it.setpoint_node]
        flags = (it.cannot_lower or it.cannot_raise for it in settings.valves.values())
        self._has_others = any(flags) or any(it.lab for it in settings.measurements.values()) or bool(settings.prices)
        self._reads_other_mode = bool(settings.plc.handshake and settings.plc.handshake.other_mode)
        self._inputs: tuple[dict[str, Reading], dict[str, Reading]] | None = None
        self._unreachable_until = self._stalled_until = self._write_stall = 0.0
        self._held_write: tuple[Writes, bool] | None = None
        self.written = Writes(None, None, None)  # in the last cycle

    def upset(self, event: ScenarioEvent) -> None:
        now = self._plant.time - 1e-9
        if event.stall:
            self._stalled_until = now + event.stall
        if outage := max(event.restart, self._settings.sample_time * event.drop_connections):
            self._unreachable_until = now + outage
        self._write_stall = event.late_write or self._write_stall

    def new_connection_since(self) -> NewConnection | None:
        return None

    async def read(self) -> Readings:
        plant, plc, channel = self._plant, self._plc, self._channel
        self.written = Writes(None, None, None)
        if self._held_write and plant.time >= self._stalled_until:
            self._store(*self._held_write)
            self._held_write = None
        if plant.time < self._unreachable_until:
            raise LinkDown("the link to the PLC is down")
        if plant.time < self._stalled_until:
            raise Late(_LATE)
        if plc.settings.running or self._inputs is None:  # a stopped CPU leaves its tags as they are
            self._inputs = self._scan_inputs()
        return Readings(
            signals=self._inputs[0],
            valves=[plc.applied[valve] for valve in self._valves],
            handshake=(channel.request, channel.heartbeat, plc.state(channel), plc.heartbeat),
            setpoints={name: plc.setpoints[name] for name in self._setpoints},
            other_mode=self._other.mode if self._reads_other_mode else None,
            positions=self._inputs[1],
            local={name: it.settings.local for name, it in self._local.items()},
            others=self._other_tags() if self._has_others else {},
        )

    def _other_tags(self) -> dict[str, Reading]:
        """A lab's tags are those of the sensor that has the measurement's name."""
        plant, settings, found = self._plant, self._settings, dict[str, Reading]()
        for name in settings.valves:
            found[f"valves.{name}.cannot_lower"] = plant.valves[name].is_limited(False)
            found[f"valves.{name}.cannot_raise"] = plant.valves[name].is_limited(True)
        for name in settings.prices:
            found[f"prices.{name}.node"] = self._plc.prices.get(name, "its status is BadWaitingForInitialData")
        for name, measurement in settings.measurements.items():
            if measurement.lab and measurement.lab.node:
                key, sensor = f"measurements.{name}.lab", plant.sensors[name]
                found[f"{key}.node"] = _BAD if sensor.settings.fault == "bad" else sensor.read(plant.scans)
                if measurement.lab.time_node:
                    found[f"{key}.time_node"] = drawn = sensor.sampled_at(plant.scans) * plant.scan_time
                    found[f"{key}.age"] = plant.time - drawn
        return found

    def _scan_inputs(self) -> tuple[dict[str, Reading], dict[str, Reading]]:
        scan, positions = self._plant.scans, self._positions.items()
        return (
            {name: _BAD if it.settings.fault == "bad" else it.read(scan) for name, it in self._sensors.items()},
            {name: _BAD if it.settings.position_fault == "bad" else it.read(scan) for name, it in positions},
        )

    async def write(self, writes: Writes, in_auto: bool = False) -> str:
        self.written = writes
        if self._write_stall and writes != (None, None, None):
            self._stalled_until, self._write_stall = self._plant.time + self._write_stall - 1e-9, 0.0
            self._held_write = writes, in_auto
            raise Late(_LATE)
        return self._store(writes, in_auto)

    def _store(self, writes: Writes, in_auto: bool) -> str:
        channel, behaviour = self._channel, self._plc.settings
        if writes.request is not None:
            channel.request = writes.request
        if writes.heartbeat is not None:
            channel.heartbeat = writes.heartbeat
        if writes.valves is None:
            return ""
        channel.mode = Mode.Auto if in_auto else Mode.Manual
        if behaviour.refuse_writes:
            return f"the PLC refused the write to valves.{self._valve_names[0]}.node (BadUserAccessDenied)"
        if not behaviour.ignore_writes:
            for valve, command in zip(self._valves, writes.valves):
                channel.commands[valve] = command
        return ""

    async def write_setpoint(self, name: str, value: float) -> str:
        self._plc.setpoints[name] = value
        return ""
