"""A station's server in this process, on a clock that only the tests move."""

import asyncio
import dataclasses
import logging

import pytest_asyncio
from asyncua import ua

from controller.opcua.server.nodes import Value
from controller.service.clock import Clock
from controller.service.operators import Operators
from controller.station.commands import Commands
from controller.station.control import Control
from controller.station.server import StationServer
from tests.hil.harness import free_endpoint
from tests.opcua.raw import Raw
from tests.support import QUIET, cfstr, in_auto

_STEP_MS = 10


class SteadyControl(Control):
    stale = False


class Station:
    """With one more tag, `Level`, whose range is 100 to 300."""

    def __init__(self, greeting):
        control = SteadyControl()
        control._receive(greeting)
        self.commands, self.level, self.reads, self._now_ms = Commands(control), 0.0, 0, 1_000_000
        self.server = StationServer(self.commands)

    async def start(self):
        asyncio.get_running_loop().time = lambda: self._now_ms / 1000
        await self.server.build()
        await self.server.live.add(
            "Level", ua.VariantType.Double, self._get, properties={"EURange": ua.Range(100, 300)}
        )
        await self.server.listen()

    def _get(self):
        self.reads += 1
        return self.level() if callable(self.level) else self.level

    def connect(self):
        return Raw(self.server.options.endpoint)

    async def show(self, *levels):
        for level in levels:
            self.level = Value(None, ua.StatusCodes.BadSensorFailure) if level is None else level
            await self.server.live.notify()

    async def wait(self, milliseconds):
        for _ in range(milliseconds // _STEP_MS):
            self._now_ms += _STEP_MS
            for _ in range(2):
                await asyncio.sleep(0)

    async def next_message(self, client, *acknowledged):
        publish = client.publish(*acknowledged)
        await client.outcome(publish)
        await self.wait(1010)
        return await client.outcome(publish)


@pytest_asyncio.fixture(scope="session", loop_scope="session")
async def built(tmp_path_factory):
    rig = in_auto(*cfstr([f"station.endpoint={free_endpoint()}", "law=pid"], QUIET), ["pid"])
    greeting = Operators(rig.unit, Clock(0.1), tmp_path_factory.mktemp("state"), logging.INFO)._greeting()
    station = Station(dataclasses.replace(greeting, state_dir=None))
    await station.start()
    yield station
    station.server.stop_listening()


@pytest_asyncio.fixture(loop_scope="session")
async def station(built):
    built.level = 0.0
    for alarm in built.commands.alarms.all.values():
        if alarm.shown:
            built.commands.alarms.set(alarm.name, "")
            built.commands.alarms.acknowledge(alarm, "", "")
    return built


@pytest_asyncio.fixture(loop_scope="session")
async def client(station):
    async with station.connect() as client:
        yield client


@pytest_asyncio.fixture(loop_scope="session")
async def other(station):
    async with station.connect() as client:
        yield client
