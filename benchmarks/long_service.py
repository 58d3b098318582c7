"""The memory of `loopwright run` through many cycles against the simulator, while clients come and go."""

import asyncio
import contextlib
import itertools
import os
import tempfile
import time
from datetime import UTC, datetime, timedelta

import aiohttp
import psutil

from benchmarks.cycle import IN_AUTO
from controller.support.process import run_loop
from controller.unit.messages import Mode
from tests.hil.harness import Peer, controller, free_endpoint, free_port, simulator

SPEED = float(os.environ.get("BENCH_SPEED", 50))  # a cycle every 2 ms; a slower machine skips some, and takes longer
_PATIENCE = f'"{20 * SPEED:g} s"'
_WARM_UP_SHARE, _PARTS = 0.05, 5
_VISIT_S = 1.0
_PAGE = "", "page.js", "api/unit", "api/trend?span=300", "api/trend?span=14400", "api/events", "api/plan", "metrics"


class Listener:
    def datachange_notification(self, *_: object) -> None: ...

    def event_notification(self, *_: object) -> None: ...


async def opcua_visit(endpoint: str, number: int) -> None:
    """It subscribes, browses, reads history and moves a setpoint. Every other one leaves without a goodbye."""
    async with Peer(endpoint) as station:
        subscription = await station.client.create_subscription(100, Listener())
        await subscription.subscribe_data_change([station.node(f"R1.{name}.PV") for name in "CT"])
        await subscription.subscribe_events()
        await station.node("R1").get_children()
        await asyncio.sleep(_VISIT_S)
        now = datetime.now(UTC)
        await station.node("R1.C.PV").read_raw_history(now - timedelta(seconds=_VISIT_S), now)
        if number % 5 == 0:
            await station.set("R1.C.Setpoint", 0.16 if number % 10 else 0.15)
        if number % 2:
            station.client.uaclient.protocol.transport.abort()


async def page_visit(address: str) -> None:
    """The requests of a page that is opened and soon closed. No browser draws them."""
    async with aiohttp.ClientSession(f"http://{address}", raise_for_status=True) as web:
        for route in (*_PAGE, *["api/state"] * 4):
            await (await web.get(f"/{route}")).read()
            await asyncio.sleep(_VISIT_S / 12)


async def watch(endpoint: str, address: str, processes: list[psutil.Process], cycles: int) -> None:
    marks = [cycles * (_WARM_UP_SHARE + (1 - _WARM_UP_SHARE) * part / _PARTS) for part in range(_PARTS + 1)]
    sizes, began = list[list[float]](), time.monotonic()
    async with Peer(endpoint) as station:
        await station.until("R1.Mode.Actual", Mode.Auto)
        for visits in itertools.count(1):
            await asyncio.gather(opcua_visit(endpoint, visits), page_visit(address))
            done, skipped, mode = await station.read_all("R1.Cycle.Count", "R1.Cycle.Skipped", "R1.Mode.Actual")
            assert mode == Mode.Auto, await station.read("R1.Mode.Reason")
            if done >= marks[len(sizes)]:  # a process that has ended raises here, so a new station cannot hide a leak
                sizes.append([process.memory_info().rss / 1e6 for process in processes])
                control, serving = sizes[-1]
                print(f"{done:9,} cycles, {visits:5,} visits: control {control:.2f} MB, station {serving:.2f} MB")
                if len(sizes) == len(marks):
                    break
    control, serving = (last - warm for last, warm in zip(sizes[-1], sizes[0]))
    print(f"The whole service's growth after warm-up: control {control:+.2f} MB, station {serving:+.2f} MB")
    print(f"It took {(time.monotonic() - began) / 60:.1f} min in Auto; {skipped:,} skipped cycles are not counted\n")


def measure(cycles: int, plant: list[str]) -> None:
    plc, endpoint, address = free_endpoint(), free_endpoint(), f"127.0.0.1:{free_port()}"
    settings = [*IN_AUTO, f"plc.timeout={_PATIENCE}", f"plc.handshake.timeout={_PATIENCE}", f"station.http={address}"]
    with contextlib.ExitStack() as stack:
        state = stack.enter_context(tempfile.TemporaryDirectory())
        server = stack.enter_context(simulator(plc, [*plant, f"handshake_timeout={_PATIENCE}"], speed=SPEED))
        server.wait_for("is listening")
        control = stack.enter_context(controller(plc, endpoint, state, settings, speed=SPEED))
        control.wait_for("station is listening")
        pids = control.process.pid, control.events("station started")[0]["pid"]
        run_loop(watch(endpoint, address, list(map(psutil.Process, pids)), cycles))
