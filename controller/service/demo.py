"""The service together with a simulator, which runs as a child process."""

import asyncio
import contextlib
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import structlog

from controller.service.operators import Operators
from controller.service.service import Service
from controller.settings.files import read_tree
from controller.station.injector import survey
from controller.support.addresses import is_loopback, split_address
from controller.support.errors import BadInput, LoopwrightError, within
from controller.support.process import free_port, on_stop_signal, require_free_port
from controller.unit.design import load_design
from controller.unit.messages import Load, Playground, Refused

log = structlog.get_logger()
_START_TIMEOUT_S = 120.0
_PAGE_PORT = 8080


class Demo:
    def __init__(
        self,
        folder: Path,
        assignments: Sequence[str],
        speed: float | None,
        state_dir: Path,
        log_level: int,
        forgetful: bool,
    ) -> None:
        self.forgetful = forgetful
        self._plant, self._log_level = folder / "plant.toml", log_level
        assignments = ["start_mode=auto", "auto_resume=true", *assignments]
        design = load_design(folder / "controller.toml", assignments)
        if design.settings.station.http is None:
            design = load_design(design.path, [*assignments, f"station.http=127.0.0.1:{free_port(_PAGE_PORT)}"])
        self._endpoint, *partners = design.settings.plc.endpoints
        # The demo starts in Auto, so it must only ever reach the simulator that it has started itself.
        if partners or not is_loopback(self._endpoint):
            raise BadInput(f"{design.path}: plc.endpoint: the demo runs its own simulator; --set a loopback address")
        require_free_port(self._endpoint, f"{design.path}: plc.endpoint")
        with within(self._plant):
            self.speed = speed or read_tree(self._plant, "PLANT_SIM").get("demo_speed", 1.0)
            if type(self.speed) not in (int, float) or not 0.01 <= self.speed <= 1e5:
                raise BadInput("demo_speed: write a number from 0.01 to 100000")
        self.service = Service(design, self.speed)
        self._operators = Operators(self.service.unit, self.service.clock, state_dir, log_level)
        self.addresses = {
            "Page": design.settings.station.page,
            "Operators": design.settings.station.endpoint,
            "Simulator": self._endpoint,
        }

    async def run(self) -> None:
        clock = self.service.clock
        on_stop_signal(clock.stop)
        host, port = split_address(self._endpoint)
        simulator = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "plant_sim", "serve", str(self._plant), "--speed", str(self.speed)),
            *("--set", f"endpoint={self._endpoint}", "--child-log-level", str(self._log_level)),
            stdin=asyncio.subprocess.PIPE,
            start_new_session=True,  # Ctrl-C must reach the controller first, so that it can give the valves back
        )
        ended = asyncio.create_task(simulator.wait())
        ended.add_done_callback(lambda _: clock.stop())
        try:
            give_up_at = time.monotonic() + _START_TIMEOUT_S
            while not clock.stopped and time.monotonic() < give_up_at and not await _listening(host, port):
                await asyncio.sleep(0.05)
            if not clock.stopped:
                self._operators.playground = (await self._survey())._replace(forgetful=self.forgetful)
            if not clock.stopped:
                log.info("demo", **{label.lower(): address for label, address in self.addresses.items()})
                await self.service.run(self._operators)
            if ended.done():
                raise (BadInput if ended.result() == 2 else LoopwrightError)("the simulator has ended")
        finally:
            with contextlib.suppress(ProcessLookupError):
                simulator.terminate()
            await ended

    async def _survey(self) -> Playground:
        design = self.service.unit.design
        loads = [
            Load(name, it.description, it.unit, it.nominal, it.range)
            for name, it in design.model.file.disturbances.items()
        ]
        sensors = [name for name, sensor in design.settings.measurements.items() if sensor.node]
        try:
            return await survey(self._endpoint, loads, sensors, design.model.input_names)
        except Refused as refusal:
            log.warning("nothing can be injected into this demo", why=str(refusal))
            return Playground(self._endpoint, [], [], [], {})


async def _listening(host: str, port: int) -> bool:
    try:
        (await asyncio.open_connection(host, port))[1].close()
    except OSError:
        return False
    return True
