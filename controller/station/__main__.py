"""The station process. The control process starts it, with their socket pair as its standard input."""

import asyncio
import contextlib
import os
import signal
import socket
import sys

import structlog

from controller.errors import LoopwrightError
from controller.logs import start_logging
from controller.process import run_loop
from controller.station.control import Control
from controller.station.desk import Desk

log = structlog.get_logger()
_LAST_WORDS_S = 0.15  # for subscribers to hear that the values are no longer good


async def serve() -> int:
    control = Control()
    if not await control.connect(socket.socket(fileno=0)):
        return 0
    start_logging("station", control.greeting.log_level)
    from controller.station.server import StationServer

    try:
        server = StationServer(Desk(control))
        await server.build()
        await server.listen()
    except (LoopwrightError, OSError) as error:
        log.error("the station cannot start", why=str(error))
        return 1
    log.info("station is listening", endpoint=server.gate.endpoint)
    while not control.pipe.closed.is_set():
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(control.news.wait(), 0.25)
        control.news.clear()
        await server.live.notify()
    await server.live.notify()
    await asyncio.sleep(_LAST_WORDS_S)
    server.stop_listening()
    return 0


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the control process, which then ends this one
    os.nice(10)
    sys.exit(run_loop(serve()))
