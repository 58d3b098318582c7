"""The tags that a controller.toml names, and what the PLC says about each."""

import base64
import math
import struct
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from asyncua import ua

from controller.plc.age import Age
from controller.plc.ancestry import builtin_types
from controller.plc.session import Session, good_value
from controller.settings.controller import ControllerFile
from controller.settings.plc import NODE_ID, Scaled
from controller.unit.design import Design

Types = ua.VariantType
FORMATS = {
    Types.SByte: "b", Types.Byte: "B", Types.Int16: "h", Types.UInt16: "H", Types.Int32: "i", Types.UInt32: "I",
    Types.Int64: "q", Types.UInt64: "Q", Types.Float: "f", Types.Double: "d",
}  # fmt: skip
_MAX_REAL = 3.4e38


def _capacity(kind: Any) -> tuple[float, float]:
    if kind in (Types.Float, Types.Double):
        return (-_MAX_REAL, _MAX_REAL) if kind == Types.Float else (-math.inf, math.inf)
    count = 256 ** struct.calcsize(f"<{FORMATS[kind]}")
    return (0, count - 1) if FORMATS[kind].isupper() else (-count // 2, count // 2 - 1)


def _real_towards(value: float, direction: int) -> float:
    """The nearest REAL that is not on the other side of `value`."""
    rounded = struct.unpack("f", struct.pack("f", value))[0]
    if (rounded - value) * direction >= 0:
        return float(rounded)
    return float(struct.unpack("f", struct.pack("f", value + direction * abs(value) * 1.2e-7))[0])


class Facts(NamedTuple):
    """What a server says of a node without asking its device."""

    status: Any
    declared: Any  # the built-in type; None if it is abstract, or the server does not tell
    rank: int
    access: int


@dataclass
class Tag:
    """value = offset + gain · raw"""

    key: str
    node: str
    limits: tuple[float, float] | None = None  # of what is written, in model units; None if it is only read
    gain: float = 1.0
    offset: float = 0.0
    unit: str = ""
    max_age: float | None = None
    optional: bool = False  # the unit runs without it
    flag: bool = False  # it may be a Boolean
    stamp: bool = False  # it may be a DateTime, which is read as seconds since 1970
    node_id: Any = None
    kind: Any = None
    access: str = ""
    problem: str = ""
    raw_limits: tuple[float, float] = (0.0, 0.0)
    ages: dict[str, Age] = field(default_factory=dict)  # for each endpoint

    @property
    def whole(self) -> bool:
        return self.kind not in (Types.Float, Types.Double)

    def to_raw(self, value: float) -> float:
        """Rounding never takes it past a limit."""
        if not math.isfinite(value):
            raise ValueError(f"{self.key}: {value} must never be written")
        raw = min(max((value - self.offset) / self.gain, self.raw_limits[0]), self.raw_limits[1])
        return round(raw) if self.whole else raw

    def learn(self, facts: Facts, value: Any) -> None:
        """Sets `problem` if it cannot be used."""
        if not facts.status.is_good():
            unknown = facts.status.name in ("BadNodeIdUnknown", "BadNodeIdInvalid")
            found = "there is no such tag" if unknown else f"it is not a readable variable ({facts.status.name})"
            self.problem = f"{found}; find its id with `loopwright browse`"
            return
        held = value.Value if value.Value.Value is not None else None
        self.kind, level = facts.declared or (held and held.VariantType), facts.access
        self.access = describe_access(level)
        # Some servers give rank 0, "one or more dimensions", to their scalars.
        if facts.rank > 0 or (held and isinstance(held.Value, list)):
            self.problem = "it is an array; expose the element as a tag of its own"
        elif self.kind is None and self.limits:
            self.problem = "its type shows only in its value, and it has none yet; give it an initial value in the PLC"
        elif self.kind is None:
            return
        elif self.kind not in FORMATS and not {Types.Boolean: self.flag, Types.DateTime: self.stamp}.get(self.kind):
            self.problem = f"its type is {self.kind.name}; use a REAL, LREAL or integer tag"
        elif not level & 1 or (self.limits and not level & 2):
            self.problem = f"it may not be {'written' if level & 1 else 'read'}; allow that in the PLC, for this user"
        elif self.limits:
            self._fit_limits(self.limits)

    def _fit_limits(self, limits: tuple[float, float]) -> None:
        low, high = sorted((end - self.offset) / self.gain for end in limits)
        least, most = _capacity(self.kind)
        if self.whole:
            low, high = math.ceil(low - 1e-9), math.floor(high + 1e-9)
        if not least <= low < high <= most:
            self.problem = f"its type {self.kind.name} cannot hold values from {low:g} to {high:g}; set raw_range"
        elif self.kind == Types.Float:
            low, high = _real_towards(low, 1), _real_towards(high, -1)
        self.raw_limits = low, high


def describe_access(level: int) -> str:
    return ("none", "read", "write", "read, write")[level & 3]


def parse_node_id(text: str, namespaces: Sequence[str]) -> Any:
    match = NODE_ID.fullmatch(text)
    assert match is not None  # the settings have checked it
    uri, (kind, name) = match["uri"], match["id"].split("=", 1)
    if uri and uri not in namespaces and (uri := uri.replace("%3B", ";").replace("%25", "%")) not in namespaces:
        raise ValueError(f"the PLC has no namespace {uri}; it has {', '.join(namespaces[1:])}")
    index = namespaces.index(uri) if uri else int(match["index"] or 0)
    readers: dict[str, Any] = {"s": str, "i": int, "g": uuid.UUID, "b": base64.b64decode}
    return ua.NodeId(readers[kind](name), index)


def _attribute(answer: Any, otherwise: Any) -> Any:
    return told if isinstance(told := good_value(answer), type(otherwise)) else otherwise


async def describe(session: Session, nodes: Sequence[Any]) -> list[Facts]:
    names = ua.AttributeIds
    types, ranks, levels = [
        await session.read(nodes, it) for it in (names.DataType, names.ValueRank, names.UserAccessLevel)
    ]
    declared = await builtin_types(session, [_attribute(answer, ua.NodeId()) for answer in types])
    return [
        Facts(answer.StatusCode, kind, _attribute(rank, -1), _attribute(level, 3))
        for answer, kind, rank, level in zip(types, declared, ranks, levels)
    ]


class TagSet:
    def __init__(self, design: Design) -> None:
        settings, file = design.settings, design.model.file
        self.signals: dict[str, Tag] = {}
        self.setpoints: dict[str, Tag] = {}
        self.commands: list[Tag] = []
        self.readbacks: list[Tag] = []
        self.positions: dict[str, Tag] = {}
        for name, sensor in settings.measurements.items():
            scale = _scale(sensor, file.outputs[name].range, file.outputs[name].unit)
            if sensor.node:
                self.signals[name] = Tag(f"measurements.{name}.node", sensor.node, None, *scale, sensor.max_age)
            if sensor.setpoint_node:
                key = f"measurements.{name}.setpoint_node"
                self.setpoints[name] = Tag(key, sensor.setpoint_node, design.setpoint_range(name), *scale)
        for name, load in settings.disturbances.items():
            scale = _scale(load, file.disturbances[name].range, file.disturbances[name].unit)
            self.signals[name] = Tag(f"disturbances.{name}.node", load.node, None, *scale, load.max_age)
        for (name, signal), limits in zip(file.inputs.items(), design.plant.limits):
            valve = settings.valves[name]
            scale = _scale(valve, signal.range, signal.unit)
            self.commands.append(Tag(f"valves.{name}.node", valve.node, limits, *scale))
            self.readbacks.append(
                Tag(f"valves.{name}.readback", valve.readback or valve.node, None, *scale, valve.max_age)
            )
            if valve.position:
                own = valve.model_copy(update={"raw_range": valve.position_raw_range or valve.raw_range})
                scale = _scale(own, signal.range, signal.unit)
                self.positions[name] = Tag(f"valves.{name}.position", valve.position, None, *scale, optional=True)
        self.local = {
            name: Tag(f"{table}.{name}.local", it.local, flag=True)
            for table in ("measurements", "valves")
            for name, it in getattr(settings, table).items()
            if it.local
        }
        self.others = {tag.key: tag for tag in _other_tags(settings)}
        written = {"request": (0.0, 1.0), "heartbeat": (0.0, 32767.0), "state": None, "plc_heartbeat": None}
        tags = settings.plc.handshake
        self.handshake = [Tag(f"plc.handshake.{k}", getattr(tags, k), limits) for k, limits in written.items() if tags]
        self.mode = [Tag("plc.handshake.mode", tags.mode, (0.0, 2.0))] if tags and tags.mode else []
        self.other_mode = [Tag("plc.handshake.other_mode", tags.other_mode)] if tags and tags.other_mode else []
        # The handshake comes last, so that it is the newest news when the Read has to be split.
        self.polled = [
            *self.signals.values(),
            *self.readbacks,
            *self.positions.values(),
            *self.setpoints.values(),
            *self.local.values(),
            *self.others.values(),
            *self.other_mode,
            *self.handshake,
        ]
        self.everything = [*self.mode, *self.commands, *self.polled]

    def locate(self, session: Session) -> list[Tag]:
        """On every connection, since indexes change when a PLC is reloaded. Returns the tags that have an id."""
        owners: dict[Any, str] = {}
        for tag in self.everything:
            tag.problem, tag.kind = "", None
            try:
                tag.node_id = parse_node_id(tag.node, session.namespaces)
            except ValueError as error:
                tag.problem = str(error)
            else:
                if tag.limits and owners.setdefault(tag.node_id, tag.key) != tag.key:
                    tag.problem = f"it is the same tag as {owners[tag.node_id]}; give each its own"
        return [tag for tag in self.everything if not tag.problem]

    async def resolve(self, session: Session) -> list[Tag]:
        """Returns the unusable tags."""
        named = self.locate(session)
        nodes = [tag.node_id for tag in named]
        for tag, facts, value in zip(named, await describe(session, nodes), await session.read(nodes)):
            tag.learn(facts, value)
        return [tag for tag in self.everything if tag.problem]


def _other_tags(settings: ControllerFile) -> Iterator[Tag]:
    for name, valve in settings.valves.items():
        for key, node in (("cannot_raise", valve.cannot_raise), ("cannot_lower", valve.cannot_lower)):
            if node:
                yield Tag(f"valves.{name}.{key}", node, flag=True)
    for name, price in settings.prices.items():
        if price.node:
            yield Tag(f"prices.{name}.node", price.node, None, *_scale(price, (0.0, 1.0), price.unit))
    for name, sensor in settings.measurements.items():
        if sensor.lab and sensor.lab.node:
            yield Tag(f"measurements.{name}.lab.node", sensor.lab.node)
        if sensor.lab and sensor.lab.time_node:
            yield Tag(f"measurements.{name}.lab.time_node", sensor.lab.time_node, stamp=True)


def _scale(settings: Scaled, whole_range: tuple[float, float], unit: str) -> tuple[float, float, str]:
    if settings.raw_range is None:
        return 1.0, 0.0, unit
    (low, high), (raw_low, raw_high) = settings.range or whole_range, settings.raw_range
    gain = (high - low) / (raw_high - raw_low)
    return gain, low - gain * raw_low, unit
