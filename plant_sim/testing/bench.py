"""What the fixture `loopwright` gives: the two ways to get a pair, and the cleaning up after them."""

import math
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

import pytest

from controller.settings.fields import check_endpoint
from controller.support.errors import BadInput, require_known
from plant_sim.testing.child import Child
from plant_sim.testing.overrides import Overrides
from plant_sim.testing.pair import MODES, Pair
from plant_sim.testing.ports import free_endpoint
from plant_sim.testing.session import Session
from plant_sim.testing.wiring import require_wired

_ADDRESSES = "HIL_STATION", "HIL_PLC"
_LINK_S = 20.0  # then selecting the mode fails, with the controller's own reason


def _sets(assignments: Sequence[str]) -> list[str]:
    return [part for assignment in assignments for part in ("--set", assignment)]


class Bench:
    def __init__(self, folder: Path) -> None:
        """Files are looked for in `folder`."""
        self._folder, self._stack = folder, ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(
        self,
        controller: Path | str = "controller.toml",
        plant: Path | str = "plant.toml",
        *,
        speed: float = 1.0,
        mode: str = "auto",
        patient: bool = False,
        set_controller: Sequence[str] = (),
        set_plant: Sequence[str] = (),
    ) -> Pair:
        """A simulator and a controller of this test's own, in `mode`; or the pair that HIL_STATION and HIL_PLC name.

        `patient` lengthens the link's timeouts, for a busy machine. The `set_` lists hold `KEY=VALUE`, as for `--set`.
        """
        __tracebackhide__ = True
        require_known(mode, MODES, "mode")
        if isinstance(set_controller, str) or isinstance(set_plant, str):
            raise BadInput('set_controller and set_plant take lists; write ["KEY=VALUE"]')
        station, plc = (os.environ.get(name) for name in _ADDRESSES)
        if station and plc:
            if set_controller or set_plant:
                pytest.skip("it overrides keys of the files, which a running pair cannot take")
            pair = self.connect(station, plc)
        elif station or plc:
            raise BadInput("a running pair needs both HIL_STATION and HIL_PLC; set the other, or neither")
        else:
            files = self._folder / controller, self._folder / plant
            overrides = Overrides(files[0], set_controller, files[1], set_plant)
            if patient:
                overrides.be_patient(speed)
            pair = self._launch(*files, overrides, speed)
        pair.set_mode(mode)
        return pair

    def connect(self, station: str, plc: str, *, user: str | None = None, password: str | None = None) -> Pair:
        """A running pair, once its station is shown to control that simulator. The test's changes are undone."""
        __tracebackhide__ = True
        for address in (station, plc):
            try:
                check_endpoint(address)
            except ValueError as error:
                raise BadInput(str(error)) from None
        user, password = user or os.environ.get("HIL_USER"), password or os.environ.get("LOOPWRIGHT_PASSWORD", "")
        operators, simulator = self._sessions(station, plc, user, password)
        proven = None

        def prove() -> None:
            """A station that has been away may have come back with another PLC."""
            nonlocal proven
            __tracebackhide__ = True
            if proven != operators.connections:
                _wait_for_link(operators)
                require_wired(operators, simulator)
                proven = operators.connections

        prove()
        pair = Pair(operators, simulator, before_write=prove)
        self._stack.callback(pair._undo)
        return pair

    def _sessions(self, station: str, plc: str, user: str | None = None, password: str = "") -> tuple[Session, Session]:
        __tracebackhide__ = True
        simulator = self._stack.enter_context(closing(Session("plant-sim", plc, "urn:plant-sim")))
        simulator.read("Sim.Time")  # a PLC may copy the simulator's tags, but has no need of this one
        operators = self._stack.enter_context(closing(Session("station", station, "urn:loopwright", user, password)))
        (mode,) = (name for name in operators.names() if name.endswith(".Mode.Actual"))
        operators.prefix = mode.removesuffix("Mode.Actual")
        return operators, simulator

    def _launch(self, controller: Path, plant: Path, overrides: Overrides, speed: float) -> Pair:
        __tracebackhide__ = True
        temporary = tempfile.TemporaryDirectory(prefix="loopwright-test-", ignore_cleanup_errors=True)
        folder, station, plc = Path(self._stack.enter_context(temporary)), free_endpoint(), free_endpoint()
        own = overrides.for_controller(plc, station, folder)
        serve = "plant_sim", "serve", plant, *_sets(overrides.for_plant(plc))
        run = "controller", "run", controller, "--state-dir", folder / "state", *_sets(own)
        children = []
        # One after the other: until the simulator has the port, some other server could.
        for name, command, server in (("simulator", serve, "simulator"), ("controller", run, "station")):
            children.append(child := Child(name, [*command, "--speed", speed], folder))
            self._stack.callback(child.stop)
            child.wait_for(f"{server} is listening")

        def check() -> None:
            __tracebackhide__ = True
            for child in children:
                child.require_running()

        operators, simulator = self._sessions(station, plc)
        _wait_for_link(operators, check)
        return Pair(operators, simulator, require_running=check)


def _wait_for_link(station: Session, check: Callable[[], None] = lambda: None) -> None:
    """A mode that is selected earlier could be given up before the first reading has come."""
    __tracebackhide__ = True
    readings = [name for name in station.names() if name.endswith(".PV")]
    give_up_at = time.monotonic() + _LINK_S + 5 * station.read("Cycle.Period")
    while all(math.isnan(station.read(name)) for name in readings) and time.monotonic() < give_up_at:
        check()
        time.sleep(0.02)
