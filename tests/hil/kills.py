"""Kills a controller in the middle of a stream of changes."""

import asyncio
import contextlib
import os
import signal

from tests.hil.harness import Peer, controller, free_endpoint


async def kill_at_random(state_dir, random, count):
    """For each kill, whether the restart brought back the last acknowledged setpoint, or the one under way."""
    allowed, outcomes = None, []
    for _ in range(count + 1):
        endpoint = free_endpoint()
        with controller(free_endpoint(), endpoint, state_dir) as control:
            control.wait_for("station is listening")
            async with Peer(endpoint) as station:
                found = await station.read("R1.C.Setpoint")
                outcomes += [found in allowed] if allowed else []
                allowed, pids = [found], (control.process.pid, control.events("station started")[0]["pid"])
                for pid in random.sample(pids, 2):
                    asyncio.get_running_loop().call_later(random.uniform(0.05, 0.3), _kill, pid)
                with contextlib.suppress(Exception):
                    while True:
                        allowed.append(random.uniform(0.12, 0.2))
                        await station.set("R1.C.Setpoint", allowed[-1])
                        del allowed[:-1]
                await asyncio.sleep(0.3)
    return outcomes


def _kill(pid):
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)
