"""One turn of one contender against the simulator, in a process of its own. Prints its timings as JSON.

Usage: contender.py KIND SECONDS [--example=NAME_OR_FOLDER] [--speed=FACTOR] [KEY=VALUE]...
"""

import argparse
import asyncio
import json
import logging
import socket
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Any

from benchmarks.floors import bare_asyncua, polled, written
from controller import load_design
from controller.service.clock import Clock
from controller.service.operators import Operators
from controller.service.service import Service
from controller.support.addresses import split_address
from controller.support.logs import start_logging
from controller.support.process import run_loop
from controller.unit.design import Design
from plant_sim import load_scenario
from tests.hil.harness import until
from tests.support import CONFIG, in_auto

SETTLING_S, _BRIEF_SETTLING_S = 20.0, 1.0  # once the station listens: for its pages to open, and without pages
_REPLAYED_S = 30.0


def _listens(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(split_address(address)) == 0


async def loopwright(design: Design, seconds: float, speed: float) -> dict[str, Any]:
    service = Service(design, speed)
    clock, settling = service.clock, SETTLING_S if design.settings.station.http else _BRIEF_SETTLING_S
    with tempfile.TemporaryDirectory() as state:
        running = asyncio.create_task(service.run(Operators(service.unit, clock, Path(state), logging.INFO)))
        await until(lambda: service.unit.actual and _listens(design.settings.station.listen_address))
        await asyncio.sleep(settling)
        clock.lateness, clock.durations, skipped = deque(), deque(), clock.skipped
        clock._percentiles_at = float("inf")  # they would be sorted over the whole turn, not the usual window
        await asyncio.sleep(seconds)
        assert service.unit.actual, service.unit.reason
        result = {
            "lateness": list(clock.lateness),
            "durations": list(clock.durations),
            "skipped": clock.skipped - skipped,
        }
        clock.stop()
        await running
    return result


async def feeder(design: Design, seconds: float, speed: float) -> dict[str, Any]:
    """Keeps a station as busy as ours is, with values from a plant in this process, while the floor has its turn."""
    scenario = load_scenario(design.path.with_name("plant.toml"), ["events=[]"])
    rig, clock = in_auto(design, scenario, ["mpc"]), Clock(design.settings.sample_time / speed)
    with tempfile.TemporaryDirectory() as state:
        operators, snapshots = Operators(rig.unit, clock, Path(state), logging.INFO), []
        for _ in range(round(_REPLAYED_S / clock.period)):
            rig.sample()
            snapshots.append(rig.unit.snapshot())
        station = asyncio.create_task(operators.station.maintain())
        while await clock.wait() and clock.cycles * clock.period < seconds:
            operators.report(snapshots[clock.cycles % len(snapshots)])
        station.cancel()
    return {}


def peer(design: Design, seconds: float) -> dict[str, Any]:
    """do-mpc's client asks for one tag at a time. Its `writeData` takes arrays alone, so its inner client writes."""
    from benchmarks.peer import Mpc, do_mpc
    from controller.model.sample import Sample

    client = do_mpc.opcua.RTClient(do_mpc.opcua.ClientOpts("peer", design.settings.plc.endpoint, 0), None)
    client.connect()
    law, tags, durations, end = Mpc(design), polled(design), [], time.monotonic() + seconds
    while (woke := time.monotonic()) < end:
        readings = [client.readData(tag) for tag in tags]
        law.step(Sample(design.setpoints, readings[:2], [10, 5], design.plant.point.values[2:4]))
        for tag, value in written(design, len(durations)).items():
            client.opcua_client.get_node(tag).set_value(value)
        durations.append(time.monotonic() - woke)
        time.sleep(design.settings.sample_time)
    client.disconnect()
    return {"durations": durations}


ON_THE_LOOP: dict[str, Any] = {"loopwright": loopwright, "floor": bare_asyncua, "feeder": feeder}

if __name__ == "__main__":
    start_logging("control")
    parser = argparse.ArgumentParser()
    parser.add_argument("kind")
    parser.add_argument("seconds", type=float)
    parser.add_argument("assignments", nargs="*")
    parser.add_argument("--example", default="cfstr")
    parser.add_argument("--speed", type=float, default=1.0)
    asked = parser.parse_intermixed_args()
    kind, length = asked.kind, asked.seconds
    plan = load_design(CONFIG / asked.example / "controller.toml", asked.assignments)
    timings = peer(plan, length) if kind == "do-mpc" else run_loop(ON_THE_LOOP[kind](plan, length, asked.speed))
    print(json.dumps(timings))
