"""The simulator's OPC UA nodes: the PLC's tags, and the test rig's under `Sim`."""

import math
import struct
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from asyncua import ua

from controller.opcua.server.nodes import LiveNodes, Value
from controller.settings.files import validate
from controller.support.errors import BadInput
from controller.unit.messages import Refused
from plant_sim import upsets
from plant_sim.plant import Plant
from plant_sim.plc import Channel
from plant_sim.settings import PlcBehaviour, SensorSettings, ValveSettings

Types = ua.VariantType
_TAG_TYPES = {"float": Types.Float, "double": Types.Double, "int16": Types.Int16}
_DURATIONS = {"delay", "lag", "report_every", "reply_delay", "wander_time", "poll_time", "device_timeout"}
_MAX_REAL = 3.4e38
_Cells = list[float] | dict[str, float]


class Scale:
    """Between model units and what a tag holds."""

    def __init__(self, kind: Any, span: tuple[float, float], raw: tuple[float, float]) -> None:
        self.kind, self._gain = kind, (raw[1] - raw[0]) / (span[1] - span[0])
        self._offset = raw[0] - self._gain * span[0]

    def to_tag(self, value: float) -> float:
        raw = self._offset + self._gain * value
        if self.kind == Types.Int16:
            return round(min(max(raw, -32768), 32767)) if math.isfinite(raw) else 32767
        if self.kind == Types.Float:
            return struct.unpack("f", struct.pack("f", raw * math.inf if abs(raw) > _MAX_REAL else raw))[0]
        return raw

    def from_tag(self, raw: float) -> float:
        return (raw - self._offset) / self._gain


class Tags:
    def __init__(self, plant: Plant, nodes: LiveNodes, time_of_scan: Callable[[int], datetime]) -> None:
        self._plant, self._plc, self._nodes, self._time_of_scan = plant, plant.plc, nodes, time_of_scan
        self._held: dict[str, Value] = {}
        self._sample_times: dict[str, tuple[int, datetime]] = {}  # each with its scan

    def _scale(self, span: tuple[float, float], usual: tuple[float, float]) -> Scale:
        kind = _TAG_TYPES[self._plc.settings.tag_type]
        return Scale(kind, span, self._plc.settings.raw_range if kind == Types.Int16 else usual)

    def _valve_scale(self, span: tuple[float, float]) -> Scale:
        return self._scale(span, (0.0, 100.0) if self._plc.settings.valves_in_percent else span)

    def _reading(self, name: str, scale: Scale) -> Value:
        sensor = self._plant.sensors[name]
        if self._plc.settings.running or name not in self._held:
            value = scale.to_tag(sensor.read(self._plant.scans))
            status = ua.StatusCodes.BadSensorFailure if sensor.settings.fault == "bad" else 0
            self._held[name] = Value(value, status, self._time_of_scan(sensor.taken_at))
        return self._held[name]

    def _position(self, name: str, scale: Scale) -> Value:
        valve, key = self._plant.valves[name], f"{name}.Position"
        if self._plc.settings.running or key not in self._held:
            status = ua.StatusCodes.BadSensorFailure if valve.settings.position_fault == "bad" else 0
            scan = self._plant.scans
            self._held[key] = Value(scale.to_tag(valve.read(scan)), status, self._time_of_scan(scan))
        return self._held[key]

    def _sample_time(self, name: str) -> datetime:
        """It changes only with the sample, since a client takes any change for a new result."""
        scan, known = self._plant.sensors[name].sampled_at(self._plant.scans), self._sample_times.get(name)
        if known is None or (known[0] != scan and self._plc.settings.running):
            known = self._sample_times[name] = scan, self._time_of_scan(scan)
        return known[1]

    def _price(self, name: str) -> Value:
        price = self._plc.prices.get(name)
        return Value(price, ua.StatusCodes.BadWaitingForInitialData if price is None else 0)

    async def _set_price(self, name: str, value: float | None, _user: Any) -> None:
        if value is None:
            raise Refused("wrong_type", "write a number")
        self._plant.change("prices", name, "", float(value))

    async def _add_cell(self, name: str, cells: _Cells, key: Any, scale: Scale, writable: bool) -> None:
        async def put(raw: float, _user: Any) -> None:
            is_command = name.endswith(".Command")
            if is_command and self._plc.settings.refuse_writes:
                raise Refused("not_permitted", "commands are refused")
            if not (is_command and self._plc.settings.ignore_writes):
                cells[key] = scale.from_tag(raw)

        writer = put if writable else None
        await self._nodes.add(name, scale.kind, lambda: scale.to_tag(cells[key]), writer, exact_type=True)

    async def add_plc_tags(self) -> None:
        plc, file = self._plc, self._plant.scenario.model.file
        for name, signal in (*file.outputs.items(), *file.disturbances.items()):
            scale = self._scale(signal.range, signal.range)  # type: ignore[attr-defined]
            await self._nodes.add(f"{name}.PV", scale.kind, partial(self._reading, name, scale))
            if name in plc.setpoints:
                await self._add_cell(f"{name}.SP", plc.setpoints, name, scale, writable=True)
        for prefix, channel in zip(("", "B."), plc.channels):
            for index, (name, valve) in enumerate(file.inputs.items()):
                scale = self._valve_scale(valve.range)
                await self._add_cell(f"{prefix}{name}.Command", channel.commands, index, scale, writable=True)
                await self._add_cell(f"{prefix}{name}.Applied", plc.applied, index, scale, writable=False)
            await self._add_handshake(f"{prefix}Handshake", channel)
        await self._add_setting("Handshake.Permit", PlcBehaviour, "plc", "", "permit")
        for name, valve in file.inputs.items():
            scale = self._valve_scale(valve.range)
            await self._nodes.add(f"{name}.Position", scale.kind, partial(self._position, name, scale))
            for leaf, upward in (("CannotLower", False), ("CannotRaise", True)):
                await self._nodes.add(
                    f"{name}.{leaf}", Types.Boolean, partial(self._plant.valves[name].is_limited, upward)
                )
        settings = self._plant.scenario.settings
        for name in dict.fromkeys([*settings.prices, *(it for event in settings.events for it in event.prices)]):
            await self._nodes.add(
                f"Prices.{name}", Types.Double, partial(self._price, name), partial(self._set_price, name)
            )
        for name in file.outputs:
            await self._nodes.add(f"{name}.SampleTime", Types.DateTime, partial(self._sample_time, name))
        for table, names in (("sensors", file.outputs), ("valves", file.inputs)):
            for name in names:
                await self._nodes.add(f"{name}.Local", Types.Boolean, partial(self._plant.get, table, name, "local"))

    async def _add_handshake(self, folder: str, channel: Channel) -> None:
        async def put(key: str, value: int, _user: Any) -> None:
            setattr(channel, key, value)

        for key in ("request", "heartbeat", "mode"):
            get = partial(getattr, channel, key)
            await self._nodes.add(f"{folder}.{key.title()}", Types.Int16, get, partial(put, key), exact_type=True)
        await self._nodes.add(f"{folder}.State", Types.Int16, lambda: int(self._plc.state(channel)))
        await self._nodes.add(f"{folder}.PlcHeartbeat", Types.Int16, lambda: self._plc.heartbeat)

    async def add_rig_nodes(self, speed: float) -> None:
        plant, model = self._plant, self._plant.scenario.model
        await self._nodes.add("Sim.Time", Types.Double, lambda: plant.time)
        await self._nodes.add("Sim.Speed", Types.Double, lambda: speed)
        for name, words in (("Upsets", upsets.in_force), ("Scripted", upsets.scripted)):
            await self._nodes.add(f"Sim.{name}", Types.String, partial(words, plant), is_array=True)
        for index, name in enumerate(model.output_names):
            await self._nodes.add(f"Sim.True.{name}", Types.Double, partial(lambda i: plant.outputs[i], index))
        for name in model.value_names[len(model.input_names) :]:
            put = partial(self._set_parameter, name)
            await self._nodes.add(f"Sim.Parameters.{name}", Types.Double, partial(plant.get, "set", name), put)
        for table, schema, names in (
            ("sensors", SensorSettings, list(plant.sensors)),
            ("valves", ValveSettings, list(plant.valves)),
            ("plc", PlcBehaviour, [""]),
        ):
            for name in names:
                for key in [key for key in schema.model_fields if key != "delay_range"]:
                    path = ("Sim", table.title(), name, key.title().replace("_", ""))
                    await self._add_setting(".".join(filter(None, path)), schema, table, name, key)

    async def _set_parameter(self, name: str, value: float | None, _user: Any) -> None:
        if value is None or not math.isfinite(value):
            raise Refused("wrong_type" if value is None else "out_of_range", "write a finite number")
        self._plant.change("set", name, "", float(value))

    async def _add_setting(self, node: str, schema: Any, table: str, name: str, key: str) -> None:
        def get() -> Any:
            value = self._plant.get(table, name, key)
            return 0.0 if value is None else value

        async def put(value: Any, _user: Any) -> None:
            if value is None:
                raise Refused("wrong_type", "it has another type")
            try:
                checked = validate(schema, {key: f"{value} s" if key in _DURATIONS else value})
                self._plant.change(table, name, key, getattr(checked, key))
            except BadInput as error:
                raise Refused("out_of_range", str(error)) from None

        kind = {bool: Types.Boolean, int: Types.Int32, str: Types.String}.get(type(get()), Types.Double)
        await self._nodes.add(node, kind, get, put, description=schema.model_fields[key].description)
