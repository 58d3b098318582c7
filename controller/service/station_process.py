"""The control process's hold on the station: starts it, feeds it, restarts it, and never waits for it."""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import structlog

from controller.service.realtime import keep_off_our_cores
from controller.support.pipe import Pipe

log = structlog.get_logger()
_MAX_UNREAD_BYTES = 8_000_000
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.2, 10.0
# glibc would give each thread a heap of its own, which stays as large as that thread's largest query made it.
_ONE_HEAP = {"MALLOC_ARENA_MAX": "1"}
_OOM_HANDICAP, _OOM_MOST = 500, 1000  # in thousandths of the memory that there is


def _offer_to_oom_killer(pid: int) -> None:
    """When memory runs out, Linux should end the station rather than the process that has the valves."""
    with contextlib.suppress(OSError):
        score = Path(f"/proc/{pid}/oom_score_adj")
        score.write_text(str(min(int(score.read_text()) + _OOM_HANDICAP, _OOM_MOST)))


class StationProcess:
    def __init__(self, greeting: Callable[[], Any], on_message: Callable[[Any], None]) -> None:
        self._greeting, self._on_message = greeting, on_message
        self._pipe: Pipe | None = None
        self._child: subprocess.Popen[bytes] | None = None

    def send(self, message: Any) -> None:
        pipe = self._pipe
        if pipe is None or pipe.closed.is_set():
            return
        pipe.send(message)
        if pipe.transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
            log.error("the station has stopped reading")
            pipe.transport.abort()

    async def maintain(self) -> None:
        pause = _FIRST_RETRY_S
        while True:
            began = time.monotonic()
            try:
                await (await self._start()).closed.wait()
                log.error("the station has ended and will be started again; control goes on")
            except OSError as error:
                log.error("the station cannot be started; control goes on", why=error.strerror)
            await self.stop(patience=0.5)
            pause = _FIRST_RETRY_S if time.monotonic() - began > 30 else min(2 * pause, _LONGEST_RETRY_S)
            await asyncio.sleep(pause)

    async def _start(self) -> Pipe:
        ours, theirs = socket.socketpair()
        with theirs:
            # -P, so that a folder named `controller` where the user stands is not mistaken for this package.
            command = sys.executable, "-P", "-m", "controller.station"
            # A group of its own, so that a signal to ours stops only this process, which ends the station last.
            # Not a session, since Linux may then give it an equal share of the processor, however nice it is.
            self._child = subprocess.Popen(command, stdin=theirs.fileno(), env=_ONE_HEAP | os.environ, process_group=0)
        keep_off_our_cores(self._child.pid)
        _offer_to_oom_killer(self._child.pid)
        _, pipe = await asyncio.get_running_loop().create_connection(lambda: Pipe(self._on_message), sock=ours)
        pipe.send(self._greeting())
        self._pipe = pipe
        log.info("station started", pid=self._child.pid)
        return pipe

    async def stop(self, patience: float = 3.0) -> None:
        pipe, self._pipe, child = self._pipe, None, self._child
        if pipe:
            pipe.transport.close()
        give_up_at = time.monotonic() + patience
        while child and child.poll() is None:
            if time.monotonic() > give_up_at:
                child.kill()
            await asyncio.sleep(0.02)
