"""The station process. The control process starts it, with their socket pair as its standard input."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import structlog

from controller.station.commands import Commands
from controller.station.control import Control
from controller.support.errors import LoopwrightError
from controller.support.logs import start_logging
from controller.support.process import run_loop

log = structlog.get_logger()
_LAST_WORDS_S = 0.15  # for subscribers to hear that the values are no longer good
_WORKERS = 6  # for history queries and logins, which each take megabytes; the default grows with the cores, to 32


async def serve() -> int:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_WORKERS))
    control = Control()
    if not await control.connect(socket.socket(fileno=0)):
        return 0
    start_logging("station", control.greeting.log_level)
    commands = Commands(control)
    try:
        await _attend(commands)
    except (LoopwrightError, OSError) as error:
        log.error("the station cannot start", why=str(error))
        return 1
    finally:
        commands.recorder.close()
    return 0


async def _attend(commands: Commands) -> None:
    from controller.station.server import StationServer

    control, server, settings = commands.control, StationServer(commands), commands.control.greeting.settings
    await server.build()
    if settings.http:
        from controller.station.web.site import Site

        await Site(commands, settings.http).listen()
    await server.listen()
    log.info("station is listening", endpoint=server.options.endpoint, page=settings.page)
    os.nice(8)  # only now, or a busy machine would keep operators waiting for the start
    ended = False
    while not ended:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.25):
                await control.news.wait()
        control.news.clear()
        ended = control.pipe.closed.is_set()
        commands.review()
        commands.alarms.set("CertificateExpiring", server.certificate_warning())
        await server.live.notify()
    server.flush()
    await asyncio.sleep(_LAST_WORDS_S)
    server.stop_listening()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it is for the control process, which then ends this one
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # so that it may log to a terminal from the background
    os.nice(2)
    sys.exit(run_loop(serve()))
