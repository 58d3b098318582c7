"""The station's OPC UA server."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

import structlog
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole

from controller.opcua.pki import Pki, expiry_warning
from controller.opcua.server.nodes import Value, Writer
from controller.opcua.server.options import ServerOptions
from controller.opcua.server.server import GuardedServer
from controller.opcua.server.session import GuardedSession
from controller.station.commands import OPC_UA, Commands, role_for
from controller.station.conditions import Conditions
from controller.station.history.opcua import VALUES_PER_REQUEST, read_raw
from controller.station.production_nodes import add_cost_and_profile, add_production_nodes
from controller.station.signal_status import SignalStatus, of_measurement, of_valve
from controller.station.users import ANONYMOUS, Login
from controller.unit.messages import Mode, Quantity, Snapshot, Subject

log = structlog.get_logger()
NAMESPACE = "urn:loopwright"
Codes, Types = ua.StatusCodes, ua.VariantType
_LEARNT = (
    ("Noise", Types.Double, "noise", "Standard deviation of a reading, as learnt."),
    ("RefreshInterval", Types.Double, "refresh_interval", "Seconds between new readings, as learnt."),
    ("WildReadings", Types.UInt64, "wild_readings", "Readings set aside since the start."),
)
_LIMITS: tuple[tuple[str, Subject, int], ...] = ("LowLimit", "low_limit", 0), ("HighLimit", "high_limit", 1)


@dataclass
class StationUser(User):
    login: Login = Login(ANONYMOUS)  # noqa: RUF009


class StationServer(GuardedServer):
    history_values_per_request = VALUES_PER_REQUEST

    def __init__(self, commands: Commands) -> None:
        self._commands, self._control = commands, commands.control
        greeting = commands.control.greeting
        self._unit, settings, pki = greeting.description, greeting.settings, Pki(greeting.pki)
        limits = {key: value for key, value in settings if key.startswith("max_")}
        options = ServerOptions(settings.endpoint, settings.listen_address, settings.least_security, pki, **limits)
        super().__init__(f"Loopwright {self._unit.name}", options)
        self.conditions = Conditions(self, commands)
        self.tokens = (ua.UserNameIdentityToken, *([ua.AnonymousIdentityToken] * (settings.anonymous != "none")))

    async def build(self) -> None:
        await self.prepare("urn:loopwright:station")
        self.live.namespace = await self.register_namespace(NAMESPACE)
        # First, so that a signal with such a name as Cost has its nodes under that one.
        await add_cost_and_profile(self.add, self._commands)
        for index, measurement in enumerate(self._unit.measurements):
            await self._add_measurement(index, measurement)
        for index, valve in enumerate(self._unit.valves):
            await self._add_analog(f"{valve.name}.Output", valve, partial(self._series, "valves", index))
            manual = partial(self._series, "manual", index)
            await self._add_analog(f"{valve.name}.Manual", valve, manual, self._writer("manual", valve.name))
            await self._add_analog(f"{valve.name}.Advice", valve, partial(self._expected, "next_valves", index))
            await self._add_steering(valve, "steady_valves", index, of_valve)
            if valve.name in self._unit.sensed:
                await self._add_analog(f"{valve.name}.Position", valve, partial(self._position, index))
        for index, estimate in enumerate(self._unit.estimates):
            name = f"Estimates.{estimate.description}.{estimate.name}"
            await self._add_analog(name, estimate, partial(self._series, "estimates", index))
        await self._add_modes()
        await self.add("Cycle.Period", Types.Double, lambda _: self._control.greeting.period)
        await self.conditions.build()
        await self._add_insisting()
        for key, it in self._control.greeting.tuning.items():
            get, about = partial(self._tuned, key), f"{it.description} In seconds." if it.unit else it.description
            await self.add(f"Tuning.{key}", Types.Double, get, self._writer("tuning", key), description=about)
        for leaf, kind, field in (
            ("Count", Types.UInt64, "cycles"),
            ("Skipped", Types.UInt64, "skipped"),
            ("LatenessP99", Types.Double, "lateness_p99"),
            ("DurationP99", Types.Double, "duration_p99"),
        ):
            await self.add(f"Cycle.{leaf}", kind, partial(lambda key, _: getattr(self._control.health, key), field))
        # Last, so that one with a name such as Law does not take that node's id for its folder.
        for index, disturbance in enumerate(self._unit.disturbances):
            await self._add_analog(f"{disturbance.name}.PV", disturbance, partial(self._reading, "disturbances", index))
        await add_production_nodes(self._add_if_free, self._commands)

    async def _add_if_free(self, name: str, *args: Any, **more: Any) -> None:
        """A signal named Profile or Prices keeps its own nodes, such as `Profile.Status`."""
        if self.live.node_id(f"{self._unit.name}.{name}") in self.iserver.aspace:
            log.warning("a node is left out, as a signal has its id; rename that signal to have both", node=name)
        else:
            await self.add(name, *args, **more)

    async def add(
        self, name: str, kind: Any, get: Callable[[Snapshot], Any], put: Writer | None = None, **more: Any
    ) -> None:
        def unless_stale() -> Any:
            return Value(None, Codes.BadNoCommunication) if self._control.stale else get(self._control.snapshot)

        has_history = name in self._commands.recorder.names
        await self.live.add(f"{self._unit.name}.{name}", kind, unless_stale, put, has_history=has_history, **more)

    def _writer(self, subject: Subject, name: str = "") -> Writer:
        return lambda value, user: self._commands.change(user.login, OPC_UA, subject, name, value)

    async def _add_analog(
        self, name: str, quantity: Quantity, get: Callable[[Snapshot], Any], put: Writer | None = None
    ) -> None:
        unit = ua.LocalizedText(quantity.unit)
        properties = {
            "EURange": ua.Range(*(quantity.allowed if put and quantity.allowed else quantity.range)),
            "EngineeringUnits": ua.EUInformation(NAMESPACE, -1, unit, unit),
        }
        definition = ua.ObjectIds.AnalogItemType
        await self.add(
            name, Types.Double, get, put, description=quantity.description, definition=definition, properties=properties
        )

    async def _add_insisting(self) -> None:
        async def insist(value: Any, user: Any) -> None:
            self._commands.insist(user.login, OPC_UA, value)

        about = "True lets your next tuning write, within a minute, pass without the check for stability."
        await self.add("Tuning.Insist", Types.Boolean, lambda _: self._commands.insists(), insist, description=about)
        about = "Why the last tuning write was refused; empty if it was taken."
        await self.add("Tuning.Refusal", Types.String, lambda _: self._commands.tuning_refusal, description=about)

    def _tuned(self, key: str, _: Snapshot) -> float:
        return self._control.tuning[key]

    def _series(self, field: str, index: int, snapshot: Snapshot) -> Any:
        value = getattr(snapshot, field)[index]
        return Value(None, Codes.BadNoCommunication) if value is None or math.isnan(value) else float(value)

    def _reading(self, field: str, index: int, snapshot: Snapshot) -> Value:
        return self._sampled(getattr(snapshot, field)[index], snapshot)

    def _predicted(self, index: int, snapshot: Snapshot) -> Value:
        return self._sampled(None if snapshot.measurements[index] is None else snapshot.predicted[index], snapshot)

    def _sampled(self, value: float | None, snapshot: Snapshot) -> Value:
        if value is None:
            status = snapshot.status
            if status.linked and status.plc_problem:
                return Value(None, Codes.BadDeviceFailure if status.plc_stopped else Codes.BadWaitingForInitialData)
            return Value(None, Codes.BadSensorFailure if status.linked else Codes.BadNoCommunication)
        return Value(float(value), 0, datetime.fromtimestamp(self._control.sampled_at, UTC))

    def _position(self, index: int, snapshot: Snapshot) -> Any:
        value = snapshot.positions[index]
        return self._sampled(None, snapshot) if value is None else float(value)

    def _learnt(self, field: str, index: int, snapshot: Snapshot) -> Any:
        return getattr(snapshot.sensors[index], field)

    async def _add_measurement(self, index: int, quantity: Quantity) -> None:
        name = quantity.name
        await self._add_analog(f"{name}.PV", quantity, partial(self._reading, "measurements", index))
        await self._add_analog(f"{name}.Predicted", quantity, partial(self._predicted, index))
        if quantity.allowed:
            setpoint = partial(self._series, "setpoints", index)
            await self._add_analog(f"{name}.Setpoint", quantity, setpoint, self._writer("setpoint", name))
        if name in self._unit.ramped:
            await self._add_analog(f"{name}.WorkingSetpoint", quantity, lambda now: now.working_setpoint(index))
        await self._add_steering(quantity, "steady_measurements", index, of_measurement)
        if name in self._unit.sensed:
            about = "In percent: 100 until a gain is shown to differ from the model's, and 50 at half or twice."
            health = Quantity(name, about, "%", (0.0, 100.0), None)
            await self._add_analog(f"{name}.ModelHealth", health, partial(self._expected, "model_health", index))
        for leaf, kind, field, about in _LEARNT if name in self._unit.sensed else ():
            await self.add(f"{name}.{leaf}", kind, partial(self._learnt, field, index), description=about)

    async def _add_steering(
        self, quantity: Quantity, steady: str, index: int, status: Callable[[Quantity, int, Snapshot], SignalStatus]
    ) -> None:
        """The nodes that measurements and valves have alike."""
        name, movable = quantity.name, quantity._replace(allowed=quantity.limits)
        for leaf, subject, end in _LIMITS:
            limit = partial(lambda end, now: float(now.status.limits[name][end]), end)
            await self._add_analog(f"{name}.{leaf}", movable, limit, self._writer(subject, name))
        await self._add_analog(f"{name}.SteadyTarget", quantity, partial(self._expected, steady, index))
        await self.add(f"{name}.Status", Types.String, lambda now: status(quantity, index, now).words)
        put = self._writer("in_service", name)
        await self.add(f"{name}.InService", Types.Boolean, lambda now: name not in now.status.out_of_service, put)

    def _expected(self, field: str, index: int, snapshot: Snapshot) -> Any:
        value = getattr(snapshot, field)[index]
        return Value(None, Codes.BadNoDataAvailable) if value is None else float(value)

    async def _add_modes(self) -> None:
        states: dict[str, Any] = {
            "definition": ua.ObjectIds.MultiStateDiscreteType,
            "properties": {"EnumStrings": [ua.LocalizedText(mode.name) for mode in Mode]},
        }
        await self.add("Mode.Target", Types.UInt32, lambda now: now.status.target, self._writer("mode"), **states)
        await self.add("Mode.Actual", Types.UInt32, lambda now: now.status.actual, **states)
        await self.add("Mode.Reason", Types.String, lambda now: now.status.explanation)
        await self.add("Law", Types.String, lambda now: now.status.law, self._writer("law"))
        await self.add("Laws", Types.String, lambda _: list(self._unit.pairs), is_array=True)

    def admit(self, channel: Any) -> None:
        """A station outlives a killed control process for a moment, and a new client must wait for the next one."""
        if self._control.pipe.closed.is_set():
            raise ServiceError(Codes.BadServerHalted)
        super().admit(channel)

    def get_user(self, _server: Any, username: str | None, password: str | None, certificate: Any) -> Any:
        login = self._commands.log_in(username, password, OPC_UA)
        return StationUser(UserRole.User, login.name, login) if login else None

    def read_one(self, item: Any, user: Any) -> Any:
        value = super().read_one(item, user)
        if item.AttributeId == ua.AttributeIds.UserAccessLevel and value.StatusCode.is_good():
            name, prices = self._own_name(item.NodeId), [f"Prices.{it.name}" for it in self._unit.prices]
            subject = "tuning" if name.startswith("Tuning.") else "price" if name in prices else ""
            writable = item.NodeId in self.live.nodes and self._commands.users.may(user.login, role_for(subject))
            return ua.DataValue(ua.Variant(value.Value.Value & (7 if writable else 5), Types.Byte))
        return value

    def certificate_warning(self) -> str:
        warning = self.iserver.certificate and expiry_warning(self.iserver.certificate)
        return f"This controller's certificate {warning}" if warning else ""

    def _own_name(self, node_id: Any) -> str:
        return node_id.Identifier.partition(".")[2] if node_id in self.live.nodes else ""

    async def call_one(self, request: Any, session: GuardedSession) -> int:
        return self.conditions.call(request, session)

    async def read_history(self, params: Any, node: Any) -> Any:
        if node.NodeId not in self.iserver.aspace:
            return ua.HistoryReadResult(ua.StatusCode(Codes.BadNodeIdUnknown))
        return await read_raw(self._commands.recorder, self._own_name(node.NodeId), params, node)
