"""The memory of a real station that is fed recorded cycles much faster than real time, while clients come and go.

Its history grows by a day in minutes, so that even a long trend soon reads as many rows as it ever will.
"""

import asyncio
import contextlib
import itertools
import logging
import os
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiohttp
import psutil

from benchmarks.long_service import Listener
from controller.service.clock import Clock
from controller.service.operators import Operators
from controller.support.logs import start_logging
from controller.support.process import run_loop
from controller.unit.messages import CycleHealth, Report, Snapshot
from plant_sim.rig import Rig
from tests.hil.harness import Peer, free_endpoint, free_port, until
from tests.support import cfstr, in_auto

CYCLES = int(os.environ.get("BENCH_CYCLES", 1_000_000))
_CYCLES_PER_VISIT, _PERIOD_S, _PARTS = 500, 0.1, 10
_SPANS_S = 300, 14_400, 86_400
_CROWD, _CROWD_EVERY = 12, 50  # pages that open at once, and visits between such times


def _recorded(rig: Rig) -> Iterator[Snapshot]:
    for _ in range(2000):
        rig.sample()
        yield rig.unit.snapshot()


async def _opcua_visit(endpoint: str, now: float, number: int) -> None:
    async with Peer(endpoint) as station:
        subscription = await station.client.create_subscription(100, Listener())
        await subscription.subscribe_data_change([station.node(f"R1.{name}.PV") for name in "CT"])
        await subscription.subscribe_events()
        await station.node("R1").get_children()
        end = datetime.fromtimestamp(now, UTC)
        await station.node("R1.C.PV").read_raw_history(end - timedelta(seconds=90), end - timedelta(seconds=80))
        if number % 5 == 0:
            # On a starved machine a visit may last so long that the station takes the feed for dead.
            assert await station.write("R1.C.Setpoint", 0.16 if number % 10 else 0.15) in ("Good", "BadNoCommunication")
        if number % 2:  # without a goodbye
            station.client.uaclient.protocol.transport.abort()


async def _page_visit(address: str, now: float, span: int) -> None:
    async with aiohttp.ClientSession(f"http://{address}", raise_for_status=True) as web:
        for route in "", "api/unit", "api/state", f"api/trend?span={span}&end={now}", "api/events", "metrics":
            await (await web.get(f"/{route}")).read()


async def _listens(endpoint: str) -> bool:
    with contextlib.suppress(OSError):
        async with Peer(endpoint):
            return True
    return False


async def _feed(operators: Operators, snapshots: Iterator[Snapshot], endpoint: str, address: str) -> None:
    job, start = asyncio.create_task(operators.station.maintain()), time.time() - CYCLES * _PERIOD_S
    try:
        await until(lambda: _listens(endpoint))
        (station,) = psutil.Process().children()  # it raises once ended, so a new station cannot hide a leak
        for visit, done in enumerate(range(_CYCLES_PER_VISIT, CYCLES + 1, _CYCLES_PER_VISIT), start=1):
            samples = [(start + cycle * _PERIOD_S, next(snapshots)) for cycle in range(done - _CYCLES_PER_VISIT, done)]
            operators.station.send(Report(samples, CycleHealth(done, 0, 0.0, 0.0)))
            now, span = samples[-1][0], _SPANS_S[visit % len(_SPANS_S)]
            pages = (_page_visit(address, now, span) for _ in range(1 if visit % _CROWD_EVERY else _CROWD))
            await asyncio.gather(_opcua_visit(endpoint, now, visit), *pages)
            if done % (CYCLES // _PARTS) < _CYCLES_PER_VISIT:
                size = f"{station.memory_info().rss / 1e6:.1f} MB in {station.num_threads()} threads"
                print(f"{done:9,} cycles, {done * _PERIOD_S / 3600:4.1f} h, {visit:5,} visits: {size}", flush=True)
    finally:
        job.cancel()
        await operators.station.stop()


def main() -> None:
    start_logging("benchmark", logging.WARNING)
    endpoint, address = free_endpoint(), f"127.0.0.1:{free_port()}"
    rig = in_auto(*cfstr([f"station.endpoint={endpoint}", f"station.http={address}"]))
    snapshots = itertools.cycle(list(_recorded(rig)))
    with tempfile.TemporaryDirectory() as state:
        run_loop(_feed(Operators(rig.unit, Clock(_PERIOD_S), Path(state), logging.ERROR), snapshots, endpoint, address))
