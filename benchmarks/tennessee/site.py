"""The plant behind its PLC, and the commands that an engineer would type beside it."""

import asyncio
import contextlib
import os
import shlex
import shutil
import sys
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from asyncua import Client, ua

from benchmarks.tennessee.process import SCAN_S, Tennessee
from controller.support.process import free_port
from plant_sim import load_scenario
from plant_sim.server import Simulator

EXAMPLE = Path(__file__).parents[2] / "examples/tennessee"
_PLANT = Path(__file__).with_name("plant.toml")
AUTO = 2
_LOAD = 0.4  # of a core, for the process
_SLOWEST, _FASTEST = 4800.0, 7200.0  # the whole run in under 25 minutes; a cycle every 250 ms


class Failed(Exception):
    pass


def _speed() -> float:
    scenario = load_scenario(_PLANT)
    process, began = scenario.new_process(), time.process_time()
    for _ in range(200):
        process.advance(scenario.point.values)
    return min(max(round(_LOAD * 200 * SCAN_S / (time.process_time() - began), -2), _SLOWEST), _FASTEST)


class Site:
    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.speed = folder, _speed()
        plc, self._station = (f"opc.tcp://127.0.0.1:{free_port(0)}" for _ in range(2))
        self._environment = os.environ | {
            "LOOPWRIGHT__plc__endpoint": plc,
            "LOOPWRIGHT__plc__timeout": "4 s",  # the PLC shares a core with its plant
            "LOOPWRIGHT__station__endpoint": self._station,
        }
        scenario = load_scenario(_PLANT, [f'endpoint="{plc}"', f"start.seed={seed}"])
        self.simulator = Simulator(scenario, self.speed)
        self.simulator.most_scans_at_once = 15  # on a busy machine the plant slows down, and the link stays up
        self.process: Tennessee = self.simulator.plant.process.instance
        self.plc, self.valve_names = self.simulator.plant.plc, scenario.model.input_names
        self.ranges = scenario.model.input_ranges
        self._operator: Any = None
        self._starts = 0
        for name in "model.toml", "controller.toml":
            shutil.copyfile(EXAMPLE / name, folder / name)

    async def _start(self, *words: str) -> asyncio.subprocess.Process:
        print("$ loopwright", shlex.join(words), flush=True)
        with (self.folder / f"{words[0]}.log").open("a") as log:
            return await asyncio.create_subprocess_exec(
                sys.executable,
                "-m",
                "controller",
                *words,
                cwd=self.folder,
                env=self._environment,
                stdout=log,
                stderr=log,
            )

    async def command(self, *words: str) -> None:
        process = await self._start(*words)
        try:
            if await process.wait():
                raise Failed(f"{words[0]} failed; see {self.folder / words[0]}.log")
        finally:
            await _end(process)

    @contextlib.asynccontextmanager
    async def controller(self, *flags: str) -> AsyncIterator[None]:
        """Each start has a fresh state folder, so that no setpoint of an earlier run lives on."""
        self._starts += 1
        flags += "--speed", f"{self.speed:g}", "--state-dir", f"state-{self._starts}"
        process = await self._start("run", "controller.toml", *flags)
        try:
            async with asyncio.timeout(60):
                while not await self._log_in():
                    if process.returncode is not None:
                        raise Failed(f"run failed; see {self.folder / 'run.log'}")
                    await asyncio.sleep(0.2)
            yield
        finally:
            with contextlib.suppress(Exception):
                await self._operator.disconnect()
            await _end(process)

    async def _log_in(self) -> bool:
        self._operator = Client(self._station, timeout=20)
        try:
            await self._operator.connect()
            await self.node("Mode.Actual").read_value()
        except (OSError, ua.UaError):
            with contextlib.suppress(Exception):
                await self._operator.disconnect()
            return False
        return True

    def node(self, name: str) -> Any:
        return self._operator.get_node(f"ns=2;s=TE.{name}")

    async def select_auto(self) -> None:
        await self.node("Mode.Target").write_value(ua.Variant(AUTO, ua.VariantType.UInt32))
        async with asyncio.timeout(30):
            while await self.node("Mode.Actual").read_value() != AUTO:
                await asyncio.sleep(0.1)

    async def stay_in_auto(self, hours: float) -> None:
        """The controller never goes back to Auto unasked, so a look now and then misses no hand-back."""
        until = self.process.hours + hours
        while True:
            if self.process.shutdown:
                raise Failed(f"the plant shut down: {self.process.shutdown}")
            if await self.node("Mode.Actual").read_value() != AUTO:
                raise Failed(f"the valves were handed back: {await self.node('Mode.Reason').read_value()}")
            if self.process.hours >= until:
                return
            await asyncio.sleep(0.2)


async def _end(process: asyncio.subprocess.Process) -> None:
    if process.returncode is None:
        process.terminate()
        await process.wait()
