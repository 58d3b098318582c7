"""The simulator on the clock, behind an OPC UA server that can misbehave like a PLC's."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import structlog
from asyncua import ua

from controller.opcua.server.options import ServerOptions
from controller.opcua.server.server import GuardedServer
from controller.service.clock import stretched_timeout
from controller.support.process import require_free_port
from controller.unit.messages import Refused
from plant_sim.gateway import Gateway
from plant_sim.integrator import Diverged
from plant_sim.plant import Plant
from plant_sim.scenario import Scenario
from plant_sim.settings import ScenarioEvent
from plant_sim.tags import Tags

log = structlog.get_logger()
NAMESPACE = "urn:plant-sim"
_PACE_S = 0.05
_HEALTH = (
    (ua.ObjectIds.Server_ServiceLevel, "service_level", ua.VariantType.Byte),
    (ua.ObjectIds.Server_ServerStatus_State, "server_state", ua.VariantType.Int32),
)


class Simulator(GuardedServer):
    most_scans_at_once = 5000  # if it is further behind the clock, it gives up that time and answers

    def __init__(self, scenario: Scenario, speed: float = 1.0) -> None:
        settings = scenario.settings
        options = ServerOptions(settings.endpoint, settings.bind or settings.endpoint)
        super().__init__("Loopwright plant simulator", options)
        self.speed = speed
        self.plant = Plant(scenario, stretched_timeout(settings.handshake_timeout, speed))
        self.plant.on_event = self._on_event
        self.listeners: list[Callable[[ScenarioEvent], None]] = []
        self.reads = 0  # requests that have read a tag
        self.live: Gateway = Gateway(self, self.plant)
        self._tags = Tags(self.plant, self.live, self._time_of_scan)
        self._stalled_until = self._write_stall = 0.0
        self._failure: Diverged | None = None
        self._ended = False
        self._holder: Any = None
        self._restarting: asyncio.Task[None] | None = None
        self._start_clock()

    def _start_clock(self) -> None:
        self._started, self._started_at = time.monotonic(), datetime.now(UTC)

    def _time_of_scan(self, scan: int) -> datetime:
        return self.time_of_day(scan * self.plant.scan_time)

    def time_of_day(self, plant_time: float) -> datetime:
        return self._started_at + timedelta(seconds=plant_time / self.speed)

    async def run(self, stop: asyncio.Event) -> None:
        try:
            await self._serve(stop)
        finally:
            self._ended = True
            self.plant.process.close()

    async def _serve(self, stop: asyncio.Event) -> None:
        key = "bind" if self.plant.scenario.settings.bind else "endpoint"
        require_free_port(self.options.listen_address, f"{self.plant.scenario.path}: {key}")
        await self.prepare("urn:plant-sim:server")
        for node, key, kind in _HEALTH:
            self.set_attribute_value_callback(ua.NodeId(node), partial(self._health, key, kind))
        await self._boot()
        self._start_clock()
        log.info("simulator is listening", endpoint=self.options.endpoint, speed=self.speed)
        try:
            while not stop.is_set():
                self._catch_up()
                if self._failure:
                    raise self._failure
                await self.live.poll()
                await self.live.notify()
                await asyncio.sleep(_PACE_S)
        finally:
            self.stop_listening()

    def _health(self, key: str, kind: Any, *_: Any) -> Any:
        return ua.DataValue(ua.Variant(getattr(self.plant.plc.settings, key), kind))

    async def _boot(self) -> None:
        behaviour = self.plant.plc.settings
        self.options.max_sessions = behaviour.max_sessions
        self.options.max_nodes_per_request = behaviour.max_nodes_per_request
        self.live.clear()
        spaces = (await self.get_namespace_array())[:2] + [f"urn:unused:{n}" for n in range(behaviour.namespace_shift)]
        await self.nodes.namespace_array.write_value([*spaces, NAMESPACE])
        self.live.namespace = len(spaces)
        await self._tags.add_plc_tags()
        await self._tags.add_rig_nodes(self.speed)
        await self.live.add("Sim.Sessions", ua.VariantType.Int32, lambda: len(self.sessions()))
        for name, key in (("Stall", "stall"), ("Restart", "restart"), ("DropConnections", "drop_connections")):
            await self.live.add(f"Sim.Plc.{name}", ua.VariantType.Double, lambda: 0.0, partial(self._order, key))
        await self.listen()

    async def _order(self, key: str, seconds: float | None, _user: Any) -> None:
        if seconds is None or not 0 < seconds < 1e6:
            raise Refused("out_of_range", "write a number of seconds above zero")
        event = ScenarioEvent.model_construct(at=self.plant.time).model_copy(update={key: seconds})
        asyncio.get_running_loop().call_soon(self._on_event, event)  # after the answer has gone out

    def _on_event(self, event: ScenarioEvent) -> None:
        for listener in self.listeners:
            listener(event)
        if event.stall:
            self._stalled_until = time.monotonic() + event.stall / self.speed
        self._write_stall = event.late_write or self._write_stall
        if event.drop_connections:
            self.drop_connections()
        if event.restart and (self._restarting is None or self._restarting.done()):
            self.stop_listening()
            self._restarting = asyncio.create_task(self._restart(event.restart / self.speed))

    async def _restart(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        try:
            await self._boot()
        except OSError as error:
            self._failure = Diverged(f"the server cannot listen again ({error.strerror})")

    def _catch_up(self) -> None:
        if self._ended or self._failure:  # a late request must not step a process that is closed or has failed
            return
        plant = self.plant
        due = (time.monotonic() - self._started) * self.speed
        most = plant.time + self.most_scans_at_once * plant.scan_time
        if due > most:
            self._started += (given_up := (due - most) / self.speed)
            self._started_at += timedelta(seconds=given_up)  # or a fresh lab sample would seem that much older
            log.warning("the simulator cannot keep up with the clock; lower the speed or lengthen scan_time")
        try:
            plant.run_until(min(due, most))
        except Diverged as error:
            self._failure = error
        if plant.plc.holder is not self._holder:
            self._holder = plant.plc.holder
            who = "AB"[plant.plc.channels.index(self._holder)] if self._holder else "PLC"
            log.info("the valves have changed hands", holder=who, plant_time=round(plant.time, 3))

    async def before_access(self, items: list[Any]) -> None:
        if self._write_stall and any(isinstance(item, ua.WriteValue) for item in items):
            self._stalled_until, self._write_stall = time.monotonic() + self._write_stall / self.speed, 0.0
        self.reads += any(isinstance(item, ua.ReadValueId) and item.NodeId in self.live.nodes for item in items)
        delay = self.plant.plc.settings.reply_delay + self.live.delay_for(items)
        pause = max(self._stalled_until - time.monotonic(), delay / self.speed)
        if pause > 0:
            with contextlib.suppress(asyncio.CancelledError):  # as on a PLC, a write may land after its sender has left
                await asyncio.sleep(pause)
        self._catch_up()

    async def write_one(self, item: Any, user: Any) -> int:
        if self.plant.plc.settings.refuse_timestamps and (item.Value.SourceTimestamp or item.Value.ServerTimestamp):
            return ua.StatusCodes.BadWriteNotSupported
        return await super().write_one(item, user)
