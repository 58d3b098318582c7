"""Processes and clients on free loopback ports."""

import asyncio
import contextlib
import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from asyncua import Client, ua

from controller import load_design
from controller.service.service import Service
from plant_sim.testing.ports import free_endpoint as free_endpoint
from plant_sim.testing.ports import free_port as free_port
from tests.support import CFSTR

PATIENCE_S = int(os.environ.get("HIL_PATIENCE", 90))
# A test machine can be starved for longer than a plant's; tests of the timeouts set their own.
PATIENT_CONTROLLER = ['plc.timeout="10 s"', 'plc.handshake.timeout="20 s"']
PATIENT_PLANT = ['handshake_timeout="20 s"']


def sets(assignments):
    return [part for assignment in assignments for part in ("--set", assignment)]


async def until(condition, patience=PATIENCE_S):
    give_up_at = time.monotonic() + patience
    while True:
        result = condition()
        if result := (await result if inspect.isawaitable(result) else result):
            return result
        assert time.monotonic() < give_up_at, "the condition never held"
        await asyncio.sleep(0.02)


class Program:
    def __init__(self, *arguments, **options):
        self._log = Path(tempfile.mkdtemp(prefix="loopwright-test-")) / "log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, arguments)), stdout=log, stderr=log, stdin=subprocess.DEVNULL, **options
            )

    def text(self):
        return self._log.read_text()

    def events(self, name):
        lines = [json.loads(line) for line in self.text().split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line["event"] == name]

    def wait_for(self, text, count=1, pause=0.05):
        give_up_at = time.monotonic() + PATIENCE_S
        while self.text().count(text) < count:
            assert self.process.poll() is None and time.monotonic() < give_up_at, self.text()
            time.sleep(pause)
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(psutil.NoSuchProcess):
            # The parent first, or it could start a child anew.
            for process in (self.process, *psutil.Process(self.process.pid).children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()
        if "PYTEST_CURRENT_TEST" in os.environ:
            print(self.text()[-6000:])
        self._log.unlink()
        self._log.parent.rmdir()


def simulator(endpoint, assignments=(), plant=CFSTR / "plant.toml", speed=1, flags=(), **options):
    return Program(
        sys.executable,
        "-m",
        "plant_sim",
        "serve",
        plant,
        "--speed",
        speed,
        *sets([f"endpoint={endpoint}", *assignments]),
        *flags,
        **options,
    )


def controller(plc, station, state_dir, assignments=(), file=CFSTR / "controller.toml", speed=1):
    addresses = f"plc.endpoint={plc}", f"station.endpoint={station}"
    flags = "--speed", speed, "--state-dir", state_dir, *sets([*addresses, *assignments])
    return Program(sys.executable, "-m", "controller", "run", file, *flags)


@contextlib.asynccontextmanager
async def service(plc, assignments=(), file=CFSTR / "controller.toml", speed=1.0):
    """The control process's service in this process, without a station."""
    running = Service(load_design(file, [f"plc.endpoint={plc}", *assignments]), speed)
    task = asyncio.create_task(running.run())
    try:
        yield running
    finally:
        running.clock.stop()
        await task


async def cycles(running, count):
    end = running.clock.cycles + count
    await until(lambda: running.clock.cycles >= end)


@contextlib.asynccontextmanager
async def between_cycles(running):
    """The service neither reads nor writes meanwhile."""
    cycle, running._cycle = running._cycle, lambda _: asyncio.sleep(0)
    try:
        await cycles(running, 1)
        yield
    finally:
        running._cycle = cycle


class Peer:
    """An asyncua client that knows nodes by their string ids."""

    def __init__(self, endpoint, user=None, password=None):
        self.client = Client(endpoint, timeout=30, watchdog_intervall=3600)
        self.client.session_timeout = 600_000
        if user:
            self.client.set_user(user)
            self.client.set_password(password)

    async def __aenter__(self):
        try:
            await self.client.connect()
        except BaseException:
            self.client.disconnect_socket()
            raise
        self.namespace = len(await self.client.get_namespace_array()) - 1
        return self

    async def __aexit__(self, *_):
        with contextlib.suppress(Exception):
            await self.client.disconnect()

    def node(self, name):
        return self.client.get_node(ua.NodeId(name, self.namespace))

    async def read(self, name):
        return await self.node(name).read_value()

    async def read_all(self, *names):
        return await self.client.read_values([self.node(name) for name in names])

    async def status(self, name):
        return (await self.node(name).read_data_value(raise_on_bad_status=False)).StatusCode.name

    async def write(self, name, value, kind=None):
        """The name of the status that the server answers."""
        data = value if isinstance(value, ua.DataValue) else ua.DataValue(ua.Variant(value, kind), StatusCode=None)
        item = ua.WriteValue(self.node(name).nodeid, ua.AttributeIds.Value, Value=data)
        return (await self.client.uaclient.write(ua.WriteParameters([item])))[0].name

    async def set(self, name, value, kind=None):
        assert await self.write(name, value, kind) == "Good"

    async def until(self, name, wanted):
        async def holds():
            value = (await self.node(name).read_data_value(raise_on_bad_status=False)).Value.Value
            return value is not None and (wanted(value) if callable(wanted) else value == wanted)

        await until(holds)

    async def pass_plant_time(self, seconds):
        end = await self.read("Sim.Time") + seconds
        await self.until("Sim.Time", lambda now: now >= end)
